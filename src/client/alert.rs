//! The public types for emergency alerts: the options of an outgoing alert, and a received alert.

use super::call_options::{CallOptions, Target};
use crate::wire::{EmergencyScope, Identity, Location, Service};

/// The recipients and options of an emergency alert.
///
/// Pass the options to [`Client::alert`](crate::Client::alert) to raise an alert, or to
/// [`Client::cancel_alert`](crate::Client::cancel_alert) to cancel an alert.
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
    pub(super) scope: EmergencyScope,
    pub(super) target: Target,
    pub(super) alias: Option<Identity>,
    pub(super) originated_by: Option<Identity>,
    pub(crate) cancels_emergency: bool,
}

impl AlertOptions {
    /// An alert to the affiliated members of a group.
    pub fn to_group(service: Service, group: Identity) -> Self {
        Self::to(service, EmergencyScope::Group, Target::One(group))
    }

    /// A private alert to one user.
    pub fn to_user(service: Service, user: Identity) -> Self {
        Self::to(service, EmergencyScope::Private, Target::One(user))
    }

    /// An ad hoc alert to these users. The server makes an ad hoc group of the users, and names the group in its
    /// receipt (see [`Alert::group`]).
    pub fn adhoc(service: Service, users: impl IntoIterator<Item = Identity>) -> Self {
        Self::to(service, EmergencyScope::Adhoc, Target::List(users.into_iter().collect()))
    }

    /// An ad hoc alert to all users who meet the criteria. [`CallOptions::adhoc_by_criteria`] has an example.
    pub fn adhoc_by_criteria(service: Service, criteria: impl Into<String>) -> Self {
        Self::to(service, EmergencyScope::Adhoc, Target::Criteria(criteria.into()))
    }

    /// Names the ad hoc group of an earlier alert, in order to cancel that alert.
    pub fn to_adhoc_group(service: Service, group: Identity) -> Self {
        Self::to(service, EmergencyScope::Adhoc, Target::One(group))
    }

    /// Shows this functional alias to the recipients, provided that the alias is active for our user.
    pub fn as_alias(self, alias: Identity) -> Self {
        Self { alias: Some(alias), ..self }
    }

    /// For a cancellation: cancels the alert of this other user instead of our own alert.
    pub fn originated_by(self, user: Identity) -> Self {
        Self { originated_by: Some(user), ..self }
    }

    /// For a cancellation: also cancels the emergency of the group, or the emergency between the two users.
    pub fn and_emergency(self) -> Self {
        Self { cancels_emergency: true, ..self }
    }

    /// An alert to the users whom the call would reach.
    pub(crate) fn for_call(call: &CallOptions) -> Self {
        Self::to(call.service, call.kind.scope(), call.target.clone())
    }

    pub(super) fn to(service: Service, scope: EmergencyScope, target: Target) -> Self {
        Self { service, scope, target, alias: None, originated_by: None, cancels_emergency: false }
    }
}

/// A notification that an emergency alert has been raised or cancelled.
///
/// The server's receipt for one of our own alerts also arrives as an `Alert`, with [`Alert::is_receipt`] set.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Alert {
    /// MCVideo or MCPTT.
    pub service: Service,
    /// The user who is in danger.
    pub user: Identity,
    /// The group that was alerted. `None` for a private alert to one user.
    pub group: Option<Identity>,
    /// Whether `group` is an ad hoc group. To call an ad hoc group, use [`CallOptions::to_alert_group`].
    pub is_adhoc: bool,
    /// Whether this is the server's receipt for our [`Client::alert`](super::Client::alert) or for our cancellation. At
    /// each log-on the server also repeats our user's outstanding alerts. Those repetitions are not receipts.
    pub is_receipt: bool,
    /// The user who cancelled the alert. `None` while the alert is outstanding.
    pub cancelled_by: Option<Identity>,
    /// The functional alias of the user who is in danger.
    pub alias: Option<Identity>,
    /// The organisation of the user who is in danger.
    pub organisation: Option<String>,
    /// The location of the user who is in danger.
    pub location: Option<Location>,
    /// In the receipt of a cancellation: there was no outstanding alert to cancel.
    pub(crate) had_no_alert: bool,
    /// Whether the group or the private call is in an emergency, according to the server's latest statement.
    pub(crate) is_emergency_in_progress: bool,
    /// For our own alert: whether the server will report when the alert has reached another user.
    pub(crate) reports_delivery: bool,
}
