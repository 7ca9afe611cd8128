use std::sync::Arc;
use std::time::Duration;

use rand::rngs::StdRng;

use super::sender::Sender;
use crate::directory::Directory;
use crate::procedure::pre_established::SessionHandles;
use crate::security::hop::HopKey;
use crate::security::mikey::Fingerprint;
use crate::settings::Settings;
use crate::time::Moment;
use crate::wire::identity::Identity;

pub struct RequestContext<'a> {
    pub now: Moment,
    pub unix_time: Duration,
    pub random: &'a mut StdRng,
    pub directory: &'a Directory,
    pub session_handles: &'a SessionHandles,
    pub settings: &'a Settings,
    /// The user whose password the request has shown.
    pub proven: Option<Identity>,
    /// The sender of a request that is admitted again, since its group's node is silent. A nonce counts only once.
    pub readmitted: Option<Sender>,
    /// The keys that it has brought.
    pub uploads: Vec<Uploaded>,
    pub device_scope: DeviceScope,
}

/// The devices that a procedure may reach.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DeviceScope {
    Cluster,
    /// Those that this node holds. It acts for another node, which sees to the rest and counts the call.
    Node,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Capacity {
    Available,
    /// Only an emergency or an imminent peril may try.
    Exhausted,
}

/// A key that is not yet any binding's.
pub struct Uploaded {
    pub user: Identity,
    pub key: Arc<HopKey>,
    pub fingerprint: Fingerprint,
}
