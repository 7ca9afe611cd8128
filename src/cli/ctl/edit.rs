//! The subcommands that show, add, change and remove a user or a group. `KEY=VALUE` arguments become the JSON body.

use std::io::stdin;

use clap::Subcommand;
use serde_json::{Map, Value, json};
use ureq::http::Method;

use super::connection::{Connection, percent_encoded};
use crate::cli::{Failure, identity};
use crate::wire::Identity;

const LISTS_OF_USERS: [&str; 8] = [
    "members",
    "initiators",
    "joiners",
    "watchers",
    "required-members",
    "alerters",
    "imminent-peril-callers",
    "emergency-callers",
];

#[derive(Subcommand)]
pub enum Edit {
    /// Shows the user or group
    Show(Name),
    /// Adds a user or group, which the server keeps in its store
    Add(Change),
    /// Changes a user or group that was added through the API
    Change(Change),
    /// Removes a user or group that was added through the API, and ends its part in running calls
    Remove(Name),
}

#[derive(clap::Args)]
pub struct Name {
    /// The ID, or the name before the @
    pub name: String,
}

#[derive(clap::Args)]
pub struct Change {
    #[command(flatten)]
    name: Name,
    /// Keys of the configuration, such as profile=responder or members=alice,bob. KEY= removes a key, and password=-
    /// reads the password from standard input
    #[arg(value_name = "KEY=VALUE", value_parser = parse_setting)]
    settings: Vec<Setting>,
}

impl Edit {
    pub fn run(&self, api: &Connection, collection: &str) -> Result<Value, Failure> {
        let (Self::Show(Name { name })
        | Self::Remove(Name { name })
        | Self::Add(Change { name: Name { name }, .. })
        | Self::Change(Change { name: Name { name }, .. })) = self;
        let status = api.get("status")?;
        let domain = status["domain"].as_str().unwrap_or_default();
        let id = identity(name, domain)?;
        let path = format!("{collection}/{}", percent_encoded(id.as_str()));
        let body = |change: &Change| definition(&id, &change.settings, (collection == "groups").then_some(domain));
        match self {
            Self::Show(_) => api.get(&path),
            Self::Add(change) => api.request(Method::POST, collection, Some(&body(change)?)),
            Self::Change(change) => api.request(Method::PATCH, &path, Some(&body(change)?)),
            Self::Remove(_) => api.request(Method::DELETE, &path, None).map(|_| json!({ "removed": id.as_str() })),
        }
    }
}

/// One `KEY=VALUE` argument.
#[derive(Clone)]
struct Setting {
    key: String,
    value: String,
}

fn parse_setting(text: &str) -> Result<Setting, &'static str> {
    let (key, value) = text.split_once('=').ok_or("write it like profile=responder")?;
    Ok(Setting { key: key.trim().into(), value: value.into() })
}

/// Builds the JSON definition of a user or a group. For a group, `group_domain` completes the members' names. For a
/// user, `group_domain` is `None`, and all values are text.
fn definition(id: &Identity, settings: &[Setting], group_domain: Option<&str>) -> Result<Value, Failure> {
    let mut definition = Map::from_iter([("id".into(), id.as_str().into())]);
    for Setting { key, value } in settings {
        let value = match (key.as_str(), value.as_str(), group_domain) {
            (_, "", _) => Value::Null,
            ("password", "-", _) => stdin().lines().next().ok_or("no password came on standard input")??.into(),
            (_, names, Some(domain)) if LISTS_OF_USERS.contains(&key.as_str()) => {
                let names = names.split(',').map(str::trim).filter(|name| !name.is_empty());
                names.map(|name| Ok(identity(name, domain)?.to_string())).collect::<Result<_, Failure>>()?
            }
            (_, text, Some(_)) => {
                text.parse().ok().filter(|it: &Value| it.is_number() || it.is_boolean()).unwrap_or(text.into())
            }
            (_, text, None) => text.into(),
        };
        if definition.insert(key.clone(), value).is_some() {
            return Err(format!("{key} is given twice").into());
        }
    }
    Ok(definition.into())
}
