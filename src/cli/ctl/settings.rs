//! `KEY=VALUE` on the command line, as the JSON of a user or a group.

use std::str::FromStr;

use serde_json::{Map, Value};

use crate::cli::Failure;
use crate::cli::device::identity;
use crate::wire::identity::Identity;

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

#[derive(Clone)]
pub struct Setting {
    key: String,
    value: String,
}

impl FromStr for Setting {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (key, value) = text.split_once('=').ok_or("write it like profile=responder")?;
        Ok(Self { key: key.trim().into(), value: value.into() })
    }
}

/// `group_domain` is given for a group, and completes its members' names. A user's values are all text.
pub fn definition(id: &Identity, settings: &[Setting], group_domain: Option<&str>) -> Result<Value, Failure> {
    let mut definition = Map::from_iter([("id".into(), id.as_str().into())]);
    for Setting { key, value } in settings {
        let value = match (key.as_str(), value.as_str(), group_domain) {
            (_, "", _) => Value::Null,
            ("password", "-", _) => {
                std::io::stdin().lines().next().ok_or("no password came on standard input")??.into()
            }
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
