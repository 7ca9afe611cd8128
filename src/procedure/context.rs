//! The context in which a procedure handles one request.

use std::sync::Arc;
use std::time::Duration;

use rand::rngs::StdRng;

use super::sender::Sender;
use crate::directory::Directory;
use crate::procedure::SessionHandles;
use crate::procedure_settings::Settings;
use crate::security::HopKey;
use crate::security::mikey::Fingerprint;
use crate::state::{Binding, Holdings, RuntimeState};
use crate::time::Moment;
use crate::wire::{Identity, Service};

/// The time, the configuration and the shared state that a procedure uses, and the facts that earlier stages have
/// learnt about the request.
pub struct RequestContext<'a> {
    pub now: Moment,
    pub unix_time: Duration,
    pub random: &'a mut StdRng,
    pub directory: &'a Directory,
    pub state: &'a RuntimeState,
    pub session_handles: &'a SessionHandles,
    pub settings: &'a Settings,
    /// The user whom the request has authenticated by digest.
    pub authenticated_user: Option<Identity>,
    /// The sender of a request that is admitted a second time, because the node of its group does not respond. The
    /// request cannot be authenticated again, since a digest is valid only once.
    pub readmitted_sender: Option<Sender>,
    /// The CSKs that the request has uploaded.
    pub uploads: Vec<UploadedCsk>,
    pub device_scope: DeviceScope,
}

impl<'a> RequestContext<'a> {
    pub fn holdings(&self) -> Holdings<'a> {
        Holdings { directory: self.directory, state: self.state, now: self.now }
    }

    /// The unexpired bindings of a user for one service.
    pub fn bindings_of(&self, user: &Identity, service: Service) -> Vec<Binding> {
        let mut bindings = self.state.bindings.of(user, self.now);
        bindings.retain(|binding| binding.service == service);
        bindings
    }
}

/// The devices that a procedure may reach.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DeviceScope {
    /// The devices at all nodes.
    Cluster,
    /// Only the devices of this node. This node acts for another node, which reaches the other devices and counts the
    /// call.
    Node,
}

/// Whether the server has the capacity for another call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Capacity {
    Available,
    /// Only an emergency or an imminent peril may try to start a call.
    Exhausted,
}

/// A CSK that has been uploaded and decrypted, but that no binding has yet.
pub struct UploadedCsk {
    pub user: Identity,
    pub key: Arc<HopKey>,
    pub fingerprint: Fingerprint,
}
