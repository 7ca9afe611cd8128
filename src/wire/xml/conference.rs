//! The conference-info body, which lists the participants of a group call (RFC 4575).

use quick_xml::escape::escape;

use super::{DECLARATION, XmlError, find, text_in};
use crate::wire::Part;
use crate::wire::identity::Identity;

pub const CONTENT_TYPE: &str = "application/conference-info+xml";
pub const EVENT: &str = "conference";
const NAMESPACE: &str = "urn:ietf:params:xml:ns:conference-info";

/// The users that a conference-info body lists.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Roster {
    /// Whether the roster is the full state. A partial roster lists only changes.
    pub is_full: bool,
    pub users: Vec<RosterEntry>,
}

/// One `<user>` element.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RosterEntry {
    pub user: Identity,
    /// Whether the user is in the call.
    pub is_present: bool,
}

/// A roster that is serialised once, and then sent to every subscriber with that subscriber's version number.
pub struct SerialisedRoster {
    before_version: String,
    after_version: String,
}

impl Roster {
    pub fn parse(bytes: &[u8]) -> Result<Self, XmlError> {
        let document = super::parse(bytes, "conference-info", NAMESPACE)?;
        let users = find(document.root(), "user").filter_map(|user| {
            let mut statuses = find(user, "status").map(text_in).peekable();
            let is_present = user.attribute("state") != Some("deleted")
                && (statuses.peek().is_none() || statuses.any(|status| status == "connected"));
            Some(RosterEntry { user: Identity::parse_loosely(user.attribute("entity")?).ok()?, is_present })
        });
        Ok(Self { is_full: document.root_element().attribute("state") != Some("partial"), users: users.collect() })
    }

    pub fn write(&self, group: &Identity) -> SerialisedRoster {
        let state = if self.is_full { "full" } else { "partial" };
        let before_version = format!(
            "{DECLARATION}<conference-info xmlns=\"{NAMESPACE}\" entity=\"{}\" state=\"{state}\" version=\"",
            escape(group.as_str())
        );
        let user = |entry: &RosterEntry| match (escape(entry.user.as_str()), entry.is_present) {
            (user, true) => format!(
                "<user entity=\"{user}\"><endpoint entity=\"{user}\"><status>connected</status></endpoint></user>"
            ),
            (user, false) => format!("<user entity=\"{user}\" state=\"deleted\"/>"),
        };
        let users: String = self.users.iter().map(user).collect();
        let after_version = format!("\"><users state=\"{state}\">{users}</users></conference-info>");
        SerialisedRoster { before_version, after_version }
    }
}

impl SerialisedRoster {
    pub fn to_part(&self, version: u32) -> Part {
        Part::new(CONTENT_TYPE, [&*self.before_version, &version.to_string(), &self.after_version].concat())
    }
}
