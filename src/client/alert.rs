//! An emergency alert, as a user sends it and as the others get it.

use super::options::{CallOptions, Target};
use crate::wire::identity::Identity;
use crate::wire::location::Location;
use crate::wire::rights::Scope;
use crate::wire::service::Service;

/// Whom an alert is for, or was for.
///
/// ```
/// # use callout::{AlertOptions, Client, Service};
/// # async fn run(client: Client) -> Result<(), Box<dyn std::error::Error>> {
/// let options = AlertOptions::to_group(Service::McPtt, "sip:fire-north@mc.example.org".parse()?);
/// client.alert(options.clone()).await?;
/// client.cancel_alert(options).await?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct AlertOptions {
    pub(super) service: Service,
    pub(super) scope: Scope,
    pub(super) target: Target,
    pub(super) alias: Option<Identity>,
    pub(super) originated_by: Option<Identity>,
    pub(crate) cancels_emergency: bool,
}

impl AlertOptions {
    /// For a group's affiliated members.
    pub fn to_group(service: Service, group: Identity) -> Self {
        Self::to(service, Scope::Group, Target::One(group))
    }

    /// For one user.
    pub fn to_user(service: Service, user: Identity) -> Self {
        Self::to(service, Scope::Private, Target::One(user))
    }

    /// For these users. The server makes an ad hoc group of them, which the receipt names.
    pub fn adhoc(service: Service, users: impl IntoIterator<Item = Identity>) -> Self {
        Self::to(service, Scope::Adhoc, Target::List(users.into_iter().collect()))
    }

    /// The same for whoever meets criteria.
    pub fn adhoc_by_criteria(service: Service, criteria: impl Into<String>) -> Self {
        Self::to(service, Scope::Adhoc, Target::Criteria(criteria.into()))
    }

    /// For the ad hoc group of an earlier alert, to cancel that.
    pub fn to_adhoc_group(service: Service, group: Identity) -> Self {
        Self::to(service, Scope::Adhoc, Target::One(group))
    }

    /// Shows the others this functional alias, if it is active for us.
    pub fn as_alias(self, alias: Identity) -> Self {
        Self { alias: Some(alias), ..self }
    }

    /// On cancelling: the alert is this user's, and not ours.
    pub fn originated_by(self, user: Identity) -> Self {
        Self { originated_by: Some(user), ..self }
    }

    /// On cancelling: the emergency of the group, or between the two users, ends too.
    pub fn and_emergency(self) -> Self {
        Self { cancels_emergency: true, ..self }
    }

    /// For those whom a call would reach.
    pub(crate) fn like(call: &CallOptions) -> Self {
        Self::to(call.service, call.kind.scope(), call.target.clone())
    }

    pub(super) fn to(service: Service, scope: Scope, target: Target) -> Self {
        Self { service, scope, target, alias: None, originated_by: None, cancels_emergency: false }
    }
}

/// An alert has been raised or cancelled. One of our own comes back as this too, when the server sends its receipt.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Alert {
    /// MCVideo or MCPTT.
    pub service: Service,
    /// Who is in danger.
    pub user: Identity,
    /// `None` for an alert to one user.
    pub group: Option<Identity>,
    /// Whether that is an ad hoc group, for [`CallOptions::to_alert_group`].
    pub is_adhoc: bool,
    /// Whether it answers [`Client::alert`](super::Client::alert) or a cancellation of ours. The user's earlier alerts
    /// that still stand come again at each log-on, and are no receipts.
    pub is_receipt: bool,
    /// `None` while it is outstanding.
    pub cancelled_by: Option<Identity>,
    /// The user's functional alias.
    pub alias: Option<Identity>,
    /// The user's organisation.
    pub organisation: Option<String>,
    /// Where the user is.
    pub location: Option<Location>,
    /// In the receipt of a cancellation: the alert did not stand.
    pub(crate) had_no_alert: bool,
    /// The group or the private call is in an emergency, by the server's latest statement.
    pub(crate) is_emergency_standing: bool,
    /// For an alert of ours: the server will say when the alert has reached somebody.
    pub(crate) reports_delivery: bool,
}
