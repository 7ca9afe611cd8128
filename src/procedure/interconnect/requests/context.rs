//! The context in which requests to other servers are sent and their responses are handled.

use crate::procedure::{CallIdentifiers, ForkTarget, Reentry, RequestContext};
use crate::sip::{Branch, Command, LegId, ServerId};
use crate::wire::sip::{Content, Method};
use crate::wire::{Identity, Service};

/// The inputs of the peer client, and the buffers for its commands and events.
pub struct PeerContext<'a, 'b> {
    pub context: &'a mut RequestContext<'b>,
    pub identifiers: &'a dyn CallIdentifiers,
    pub commands: &'a mut Vec<(LegId, Command)>,
    pub events: Vec<PeerEvent>,
}

/// An event of the peer client on which the server must act.
pub enum PeerEvent {
    /// A partner has confirmed or refused one of this user's groups or aliases.
    UserChanged(Identity),
    /// A server has stopped responding.
    ServerDown(ServerId),
    /// A server responds again. Every shard must call `Publisher::republish`.
    ServerUp(ServerId),
    /// A node of the cluster has now been down for its resume-time.
    NodeLost(ServerId),
    /// A probe of a lost node has failed again.
    NodeStillLost(ServerId),
    /// A node may no longer have its dialogs with us.
    NodeMayHaveRestarted(ServerId),
    /// A node has responded to a probe.
    NodeResponded(ServerId),
    /// A node has not accepted a request for re-entry, and is now among the excluded nodes of that request.
    ReentryFailed(Box<Reentry>),
}

impl PeerContext<'_, '_> {
    /// Sends a request outside a dialog. Returns `None` if the target has no hop.
    pub fn send(
        &mut self,
        leg: LegId,
        to: &ForkTarget,
        service: Service,
        method: Method,
        content: Content,
    ) -> Option<Branch> {
        let mut dialog = to.dialog(service, leg, self.identifiers, self.context)?;
        let (branch, command) = dialog.request_command(method, &content, self.context.random);
        self.commands.push((leg, command));
        Some(branch)
    }
}
