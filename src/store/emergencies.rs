//! The stored form of the emergencies, imminent perils and alerts that a user has raised.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::error::Decoded;
use crate::directory::Directory;
use crate::snapshot::{Clocks, UnixMillis};
use crate::state::{END_CHECK_INTERVAL, EmergencyEnd, EmergencyProgress, EmergencyState, RuntimeState};
use crate::wire::xml::RequestId;
use crate::wire::{EmergencyKind, EmergencyScope, Identity, LocationCodes, Service};

const KINDS: [(EmergencyKind, &str); 3] = [
    (EmergencyKind::Alert, "alert"),
    (EmergencyKind::ImminentPeril, "imminent-peril"),
    (EmergencyKind::Emergency, "emergency"),
];
const SCOPES: [(EmergencyScope, &str); 3] =
    [(EmergencyScope::Private, "private"), (EmergencyScope::Group, "group"), (EmergencyScope::Adhoc, "adhoc")];

/// One emergency state as JSON. The field names are part of the stored format.
#[derive(Serialize, Deserialize)]
struct StoredEmergency {
    service: String,
    #[serde(rename = "alarm")]
    kind: String,
    scope: String,
    target: String,
    since: UnixMillis,
    #[serde(rename = "lapses")]
    expires: Option<UnixMillis>,
    /// The latitude and the longitude, coded as in TS 23.032.
    location: Option<[u32; 2]>,
    audience: Vec<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    request: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    renewed: Option<UnixMillis>,
    /// Set only if the emergency has ended. The record stays because some devices may not know of the end yet.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    ended: Option<UnixMillis>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    ended_by: Option<Identity>,
}

/// Encodes the emergency states of one user as JSON. Returns `None` if the user has none.
pub fn encode(emergencies: &[Arc<EmergencyState>], clocks: Clocks) -> Option<String> {
    let stored = Vec::from_iter(emergencies.iter().map(|emergency| StoredEmergency::of(emergency, clocks)));
    (!stored.is_empty()).then(|| serde_json::to_string(&stored).expect("it has no map and no number that JSON lacks"))
}

/// Decodes the JSON that [`encode`] has made for `user`.
pub fn decode(user: &str, json: &str, clocks: Clocks) -> Decoded<Vec<EmergencyState>> {
    let stored: Vec<StoredEmergency> = serde_json::from_str(json)?;
    let emergencies = stored.into_iter().map(|stored| stored.into_state(user, clocks));
    Ok(emergencies.collect::<Option<_>>().ok_or("a value is not of its kind")?)
}

/// Puts a stored emergency state into memory, unless its target no longer exists. Returns whether the state was
/// restored.
///
/// The state is restored even if the user who raised it has left the configuration, because the users who were alerted
/// must still be able to cancel it.
pub fn restore(emergency: EmergencyState, directory: &Directory, state: &RuntimeState) -> bool {
    let has_target = emergency.scope == EmergencyScope::Adhoc
        || directory.group(&emergency.target).is_some()
        || directory.local_or_partner_user(&emergency.target).is_some();
    if has_target {
        let emergency = state.emergencies.raise(emergency);
        if emergency.is_outstanding() {
            tracing::warn!("the {emergency} is outstanding");
        }
    }
    has_target
}

impl StoredEmergency {
    fn of(emergency: &EmergencyState, clocks: Clocks) -> Self {
        let end = emergency.progress.end.as_ref();
        Self {
            service: emergency.service.names().prefix.into(),
            kind: name_of(KINDS, emergency.kind),
            scope: name_of(SCOPES, emergency.scope),
            target: emergency.target.to_string(),
            since: UnixMillis::from_unix_time(emergency.since),
            expires: emergency.expires_at.map(|at| clocks.to_unix_millis(at)),
            location: emergency.location.map(LocationCodes::of).map(|codes| [codes.latitude, codes.longitude]),
            audience: emergency.audience.iter().map(Identity::to_string).collect(),
            request: emergency.request_id().map(|id| id.0),
            renewed: emergency.renewed_at().map(UnixMillis::from_unix_time),
            ended: end.map(|end| UnixMillis::from_unix_time(end.at)),
            ended_by: end.and_then(|end| end.by.clone()),
        }
    }

    fn into_state(self, user: &str, clocks: Clocks) -> Option<EmergencyState> {
        let end = self.ended.map(|at| EmergencyEnd { at: at.unix_time(), by: self.ended_by });
        // The store does not say which devices know of the end. So all devices are notified again before the record can
        // expire.
        let expires_at = match &end {
            Some(_) => Some(clocks.now + END_CHECK_INTERVAL),
            None => self.expires.map(|stamp| clocks.to_moment(stamp)),
        };
        let emergency = EmergencyState {
            service: Service::from_name(&self.service)?,
            kind: value_named(KINDS, &self.kind)?,
            scope: value_named(SCOPES, &self.scope)?,
            user: user.parse().ok()?,
            target: self.target.parse().ok()?,
            since: self.since.unix_time(),
            expires_at,
            location: self
                .location
                .and_then(|[latitude, longitude]| LocationCodes { latitude, longitude }.to_location()),
            audience: self.audience.iter().map(|id| id.parse().ok()).collect::<Option<_>>()?,
            progress: EmergencyProgress::from_store(end),
        };
        emergency.set_request_id(self.request.map(RequestId));
        self.renewed.into_iter().for_each(|at| emergency.renew(at.unix_time()));
        Some(emergency)
    }
}

fn name_of<T: PartialEq>(names: [(T, &str); 3], value: T) -> String {
    names.into_iter().filter(|(known, _)| *known == value).map(|(_, name)| name).collect()
}

fn value_named<T>(names: [(T, &str); 3], name: &str) -> Option<T> {
    names.into_iter().find(|(_, known)| *known == name).map(|(value, _)| value)
}
