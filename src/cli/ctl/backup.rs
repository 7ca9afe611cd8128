//! Writes the file of `callout ctl export`, and reads the file of `callout ctl import`.

use std::io::Write;
use std::path::Path;

use serde_json::{Value, json};
use tempfile::NamedTempFile;
use ureq::http::Method;

use super::connection::Connection;
use crate::cli::{Failure, file_error};
use crate::config::read_text;

/// Writes the export to `file`, and returns the counts of its contents. An earlier file is replaced only when the new
/// file is complete.
pub fn export(api: &Connection, file: &Path) -> Result<Value, Failure> {
    let backup = api.get("store")?;
    let write = || {
        let mut unfinished = NamedTempFile::new_in(std::path::absolute(file)?.parent().unwrap_or(file))?;
        unfinished.write_all(format!("{backup:#}\n").as_bytes())?;
        unfinished.as_file().sync_all()?;
        unfinished.persist(file).map_err(|failed| failed.error)
    };
    write().map_err(file_error(file))?;
    let [users, groups] = ["users", "groups"].map(|list| backup[list].as_array().map(Vec::len));
    let emergencies_by_user = backup["alarms"].as_object().into_iter().flat_map(|all| all.values());
    let emergencies: usize = emergencies_by_user.filter_map(|raised| Some(raised.as_array()?.len())).sum();
    let log_ons = backup["bindings"].as_object().map(|all| all.len());
    Ok(json!({ "users": users, "groups": groups, "log_ons": log_ons, "alarms": emergencies }))
}

pub fn import(api: &Connection, file: &Path) -> Result<Value, Failure> {
    let not_imported = |cause: &dyn std::fmt::Display| format!("{} has not been imported: {cause}", file.display());
    let backup = serde_json::from_str(&read_text(file)?)
        .map_err(|error| not_imported(&format_args!("it is not JSON: {error}")))?;
    Ok(api.request(Method::POST, "store", Some(&backup)).map_err(|error| not_imported(&error))?)
}
