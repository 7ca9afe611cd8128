//! The context in which requests to other servers are sent and their responses are handled.

use crate::procedure::context::RequestContext;
use crate::procedure::group_call::Reentry;
use crate::procedure::identifiers::CallIdentifiers;
use crate::procedure::targets::ForkTarget;
use crate::sip::{Branch, Command, Leg, ServerId};
use crate::wire::identity::Identity;
use crate::wire::service::Service;
use crate::wire::sip::{Content, Method};

/// What a courier needs, and where it puts what the host is to do.
pub struct PeerContext<'a, 'b> {
    pub context: &'a mut RequestContext<'b>,
    pub names: &'a dyn CallIdentifiers,
    pub commands: &'a mut Vec<(Leg, Command)>,
    pub news: Vec<News>,
}

pub enum News {
    /// A partner has confirmed or refused one of this user's groups or aliases.
    Changed(Identity),
    Down(ServerId),
    /// Every shard is to call [`PeerClient::publish_anew`].
    Back(ServerId),
    /// The rest concern nodes. This one has been down for its resume-time.
    Lost(ServerId),
    StillLost(ServerId),
    /// The node may no longer have its dialogs with us.
    InDoubt(ServerId),
    NodeAnswered(ServerId),
    /// The node that was asked has not taken the request, and is now among the shunned.
    Unplaced(Box<Reentry>),
}

impl PeerContext<'_, '_> {
    /// `None` if it has no hop.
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
