//! `callout ctl`: a command-line client of the admin API.

mod backup;
mod connection;
mod display;
mod edit;
mod interventions;
mod list;

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use clap::Subcommand;
use serde_json::Value;
use ureq::http::Method;

use self::connection::{Connection, NoResponse, ServerArguments, percent_encoded};
use self::display::items;
use self::edit::Edit;
use self::interventions::{AccessAction, ClearArguments, drop_participant};
use self::list::ListArguments;
use super::{CommandResult, Failure, print_line};
use crate::config::Config;
use crate::directory::{Contact, User};
use crate::sip::UriTarget;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    server: ServerArguments,
    /// Prints the API's JSON instead of tables
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    action: Action,
}

#[derive(Subcommand)]
enum Action {
    /// Shows the server's status
    Status,
    /// Lists the running calls, emergencies first
    Calls {
        /// Lists the latest refused calls instead
        #[arg(long, conflicts_with = "ended")]
        refused: bool,
        /// Lists the latest ended calls instead
        #[arg(long)]
        ended: bool,
        #[command(flatten)]
        list: ListArguments,
    },
    /// Shows a call or a refusal: its reason, its participants and its messages
    Show {
        /// The call's ID
        id: String,
    },
    /// Ends a call with BYE
    End {
        /// The call's ID
        id: String,
        /// Ends the call even if it is an emergency or an imminent peril call
        #[arg(long)]
        force: bool,
    },
    /// Removes one user from a call. The other participants of a group call continue
    Drop {
        /// The call's ID
        id: String,
        /// The user's ID, or the name before the @
        user: String,
        /// Removes the user even if the call is an emergency or an imminent peril call
        #[arg(long)]
        force: bool,
    },
    /// Lists the outstanding alerts, imminent perils and emergencies
    Alerts(ListArguments),
    /// Clears a user's alerts, imminent perils and emergencies, for everyone
    Clear(ClearArguments),
    /// Lists the devices that are logged on
    Bindings(ListArguments),
    /// Lists the users
    Users(ListArguments),
    /// Lists the groups
    Groups(ListArguments),
    /// Shows, adds, changes, removes, disables or enables a user, or logs a device off
    #[command(subcommand)]
    User(UserAction),
    /// Shows, adds, changes or removes a group
    #[command(subcommand)]
    Group(Edit),
    /// Makes the server read its users, profiles, groups, partners and certificates again
    Reload,
    /// Makes the server accept only emergencies, and exit when its calls have ended
    Drain,
    /// Makes the server save its calls for the next start, and waits until the server has exited
    Suspend,
    /// Exports the added users and groups, the disabled users, the log-ons, and the outstanding alerts and emergencies
    /// as JSON
    Export {
        /// The file to write. Only its owner can read the file [default: standard output]
        file: Option<PathBuf>,
    },
    /// Imports a file from export, either completely or not at all. Nothing is removed
    Import {
        /// The file that export wrote
        file: PathBuf,
    },
}

#[derive(Subcommand)]
enum UserAction {
    #[command(flatten)]
    Edit(Edit),
    #[command(flatten)]
    AccessAction(AccessAction),
}

pub fn run(Arguments { server, json, action }: Arguments) -> CommandResult {
    let api = Connection::to(server)?;
    let (response, display): (Value, fn(&Value) -> String) = match action {
        Action::Status => (api.get("status")?, display::fields),
        Action::Calls { refused: true, list, .. } => (list.fetch(&api, "calls?state=refused&")?, display::past_calls),
        Action::Calls { ended: true, list, .. } => (list.fetch(&api, "calls?state=ended&")?, display::past_calls),
        Action::Calls { list, .. } => (list.fetch(&api, "calls?")?, display::calls),
        Action::Show { id } => (api.get(&format!("calls/{}", percent_encoded(&id)))?, display::call),
        Action::End { id, force } => {
            let path = format!("calls/{}", percent_encoded(&id));
            interventions::delete(&api, &path, force)?;
            (api.get(&path)?, |_| "The call has ended.".into())
        }
        Action::Drop { id, user, force } => (drop_participant(&api, &id, &user, force)?, display::fields),
        Action::Clear(arguments) => (arguments.run(&api)?, display::cleared),
        Action::Alerts(list) => (list.fetch(&api, "alerts?")?, display::alerts),
        Action::Bindings(list) => (list.fetch(&api, "bindings?")?, display::bindings),
        Action::Users(list) => (list.fetch(&api, "users?")?, display::users),
        Action::Groups(list) => (list.fetch(&api, "groups?")?, display::groups),
        Action::User(UserAction::AccessAction(action)) => (action.run(&api)?, display::fields),
        Action::User(UserAction::Edit(edit)) => (edit.run(&api, "users")?, display::fields),
        Action::Group(edit) => (edit.run(&api, "groups")?, display::fields),
        Action::Reload => (api.request(Method::POST, "reload", None)?, display::reloaded),
        Action::Drain => (api.request(Method::POST, "drain", None)?, display::draining),
        Action::Suspend => (suspend(&api)?, display::suspending),
        Action::Export { file: None } => (api.get("store")?, |backup| format!("{backup:#}")),
        Action::Export { file: Some(file) } => (backup::export(&api, &file)?, display::fields),
        Action::Import { file } => (backup::import(&api, &file)?, display::fields),
    };
    print_line(if json { format!("{response:#}") } else { display(&response) });
    Ok(ExitCode::SUCCESS)
}

/// Suspends the server and waits until it has exited, so that the next server finds the ports and the store free.
fn suspend(api: &Connection) -> Result<Value, Failure> {
    const CHECK_PERIOD: Duration = Duration::from_millis(10);
    /// A tunnel to a server that has exited accepts every connection and then closes it, so the retries need a limit.
    const MAX_CLOSED_CONNECTIONS: u32 = 20;
    let (status, mut closed_connections) = (api.request(Method::POST, "suspend", None)?, 0);
    loop {
        let outcome = api.get("status");
        match outcome.as_ref().map_err(|error| error.downcast_ref().map(|NoResponse { cause, .. }| cause)) {
            Ok(now) if now["started"] == status["started"] => {}
            // Only a refused connection proves that nothing listens at the address.
            Err(Some(ureq::Error::Io(error))) if error.kind() == ErrorKind::ConnectionRefused => return Ok(status),
            Err(Some(ureq::Error::Timeout(_))) => {
                return Err("the server has stopped answering, but has not exited".into());
            }
            // An exiting server closes its connections before it closes its port.
            Err(Some(_)) if closed_connections < MAX_CLOSED_CONNECTIONS => closed_connections += 1,
            // Either the server is gone, or a service manager has already started the next server.
            _ => return Ok(status),
        }
        std::thread::sleep(CHECK_PERIOD);
    }
}

/// Fetches the users and groups that the API has added to the running server, and adds them to `config`. A user gets
/// only the fields that matter for issuing keys.
pub fn fetch_added_users_and_groups(file: &Path, config: &mut Config) -> Result<(), Failure> {
    let (api, all) = (Connection::to_server_of(file)?, ListArguments::all_matching(None));
    let [users, groups] = [all.fetch(&api, "users?")?, all.fetch(&api, "groups?")?];
    let is_added = |item: &&Value| item["source"] == "api";
    for user in items(&users["items"]).iter().filter(is_added) {
        let uri = user["contact"].as_str();
        let contact = uri.and_then(|uri| Some(Contact { uri: uri.into(), target: UriTarget::of(uri)? }));
        let bare = User::bare(user["id"].as_str().unwrap_or_default().parse()?, Default::default());
        config.users.push(User { contact, ..bare }.into());
    }
    for group in items(&groups["items"]).iter().filter(is_added) {
        config.groups.push(Config::read_group(&serde_json::from_value(group["definition"].clone())?)?);
    }
    Ok(())
}
