//! The subcommands with which an operator intervenes: disable a user, log a device off, remove a participant from a
//! call, and clear alerts.

use std::collections::BTreeSet;

use clap::Subcommand;
use serde_json::{Value, json};
use ureq::http::Method;

use super::connection::{Connection, percent_encoded};
use super::display::items;
use super::edit::Name;
use super::list::ListArguments;
use crate::cli::{Failure, identity};
use crate::wire::Identity;

#[derive(Subcommand)]
pub enum AccessAction {
    /// Removes a user from all calls, logs the user off, and refuses the user until enabled again. Also works for a
    /// user from a file
    Disable(Name),
    /// Lets a disabled user log on again
    Enable(Name),
    /// Logs one of a user's devices off, and removes that device from its calls. The password stays valid
    LogOff {
        #[command(flatten)]
        name: Name,
        /// The device, as `bindings` shows it under CLIENT [default: the user's only device]
        client: Option<String>,
    },
}

#[derive(clap::Args)]
pub struct ClearArguments {
    /// The user who raised the alerts or emergencies: the ID, or the name before the @
    user: String,
    /// Clears only those that were raised on this group, or to this user
    #[arg(long, value_name = "NAME")]
    target: Option<String>,
    /// Clears only those of this kind
    #[arg(long, value_parser = ["alert", "imminent-peril", "emergency"])]
    kind: Option<String>,
    /// Clears only those of this service
    #[arg(long, value_parser = ["mcptt", "mcvideo"])]
    service: Option<String>,
}

impl AccessAction {
    pub fn run(&self, api: &Connection) -> Result<Value, Failure> {
        let (Self::Disable(name) | Self::Enable(name) | Self::LogOff { name, .. }) = self;
        let user = identity_on_server(api, &name.name)?;
        let path = format!("users/{}", percent_encoded(user.as_str()));
        match self {
            Self::Disable(_) => api.request(Method::POST, &format!("{path}/disable"), None),
            Self::Enable(_) => api.request(Method::POST, &format!("{path}/enable"), None),
            Self::LogOff { client, .. } => {
                let client = client.clone().map_or_else(|| only_device_of(api, &user), Ok)?;
                api.request(Method::DELETE, &format!("{path}/devices/{}", percent_encoded(&client)), None)?;
                Ok(json!({ "logged_off": client, "user": user.as_str() }))
            }
        }
    }
}

impl ClearArguments {
    pub fn run(self, api: &Connection) -> Result<Value, Failure> {
        let id = |name: &str| identity_on_server(api, name).map(|id| id.to_string());
        let (user, target) = (Some(id(&self.user)?), self.target.as_deref().map(id).transpose()?);
        let filters = [("user", user), ("target", target), ("kind", self.kind), ("service", self.service)];
        let query = filters.into_iter().filter_map(|(key, value)| Some(format!("{key}={}", percent_encoded(&value?))));
        api.request(Method::DELETE, &format!("alerts?{}", Vec::from_iter(query).join("&")), None)
    }
}

pub fn drop_participant(api: &Connection, call: &str, user: &str, force: bool) -> Result<Value, Failure> {
    let user = identity_on_server(api, user)?;
    delete(api, &format!("calls/{}/participants/{}", percent_encoded(call), percent_encoded(user.as_str())), force)?;
    Ok(json!({ "call": call, "dropped": user.as_str() }))
}

/// Ends a call or removes a participant. If the call is urgent, the server requires `force`.
pub fn delete(api: &Connection, path: &str, force: bool) -> Result<Value, Failure> {
    let hint = |error: Failure| error.to_string().replace("only by force", "only with --force").into();
    api.request(Method::DELETE, &format!("{path}?force={force}"), None).map_err(hint)
}

/// Parses an MC ID, and completes a bare name with the server's domain.
fn identity_on_server(api: &Connection, name: &str) -> Result<Identity, Failure> {
    identity(name, api.get("status")?["domain"].as_str().unwrap_or_default())
}

fn only_device_of(api: &Connection, user: &Identity) -> Result<String, Failure> {
    let page = ListArguments::all_matching(Some(user.to_string())).fetch(api, "bindings?")?;
    let bindings = items(&page["items"]).iter().filter(|binding| binding["user"] == user.as_str());
    let clients = BTreeSet::from_iter(bindings.filter_map(|binding| binding["client_id"].as_str()));
    match (clients.first(), clients.len()) {
        (None, _) => Err(format!("{user} is not logged on").into()),
        (Some(only), 1) => Ok((*only).into()),
        (_, count) => {
            Err(format!("{user} has {count} devices, so name one: `callout ctl bindings {user}` lists them").into())
        }
    }
}
