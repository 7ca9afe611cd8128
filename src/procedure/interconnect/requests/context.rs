//! The context in which requests to other servers are sent and their responses are handled.

use crate::procedure::group_call::Reentry;
use crate::procedure::{CallIdentifiers, ForkTarget, RequestContext};
use crate::sip::{Branch, Command, Leg, ServerId};
use crate::wire::identity::Identity;
use crate::wire::service::Service;
use crate::wire::sip::{Content, Method};

/// The inputs of the peer client, and the buffers for its commands and events.
pub struct PeerContext<'a, 'b> {
    pub context: &'a mut RequestContext<'b>,
    pub names: &'a dyn CallIdentifiers,
    pub commands: &'a mut Vec<(Leg, Command)>,
    pub news: Vec<News>,
}

/// An event of the peer client on which the server must act.
pub enum News {
    /// A partner has confirmed or refused one of this user's groups or aliases.
    Changed(Identity),
    /// A server has stopped responding.
    Down(ServerId),
    /// A server responds again. Every shard must call `PeerClient::republish`.
    Back(ServerId),
    /// A node of the cluster has now been down for its resume-time.
    Lost(ServerId),
    /// A probe of a lost node has failed again.
    StillLost(ServerId),
    /// A node may no longer have its dialogs with us.
    InDoubt(ServerId),
    /// A node has responded to a probe.
    NodeAnswered(ServerId),
    /// A node has not accepted a request for re-entry, and is now among the excluded nodes of that request.
    Unplaced(Box<Reentry>),
}

impl PeerContext<'_, '_> {
    /// Sends a request outside a dialog. Returns `None` if the target has no hop.
    pub fn send(
        &mut self,
        leg: Leg,
        to: &ForkTarget,
        service: Service,
        method: Method,
        content: Content,
    ) -> Option<Branch> {
        let mut dialog = to.dialog(service, leg, self.names, self.context)?;
        let (branch, command) = dialog.command(method, &content, self.context.random);
        self.commands.push((leg, command));
        Some(branch)
    }
}
