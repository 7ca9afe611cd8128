//! Users and groups that the API adds while the server runs. A definition is JSON with the keys of `[[users]]` or
//! `[[groups]]`. The code that checks the configuration file also checks these definitions.

use std::path::Path;

use toml::de::DeTable;

use super::problem::Diagnostics;
use super::section::Section;
use super::{Config, groups, users};
use crate::directory::{Group, User};

/// The keys and values of one user or group.
pub type Definition = serde_json::Map<String, serde_json::Value>;

impl Config {
    pub(crate) fn read_user(&self, definition: &Definition) -> Result<User, String> {
        read(definition, |section| users::read_added_user(section, &self.settings, &self.profiles))
    }

    pub(crate) fn read_group(definition: &Definition) -> Result<Group, String> {
        read(definition, groups::read_group)
    }
}

/// Converts the definition to TOML, and passes the result to `read` as a section.
fn read<T>(definition: &Definition, read: impl FnOnce(&mut Section<'_>) -> Option<T>) -> Result<T, String> {
    let text = toml::to_string(definition).map_err(|_| "a list holds null, or a number is too large")?;
    let (diagnostics, table) = (Diagnostics::without_quotes(Path::new(""), &text), DeTable::parse(&text));
    let table = table.map_err(|error| error.message().to_owned())?;
    let mut section = Section::root(&diagnostics, table.get_ref());
    let value = read(&mut section);
    section.finish();
    diagnostics.finish().map_err(|error| error.summary())?;
    value.ok_or_else(|| "id is missing".into())
}
