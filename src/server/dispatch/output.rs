//! The dispatcher's requests to its host, and the work that other threads send to a shard. The host is a shard's thread
//! or the simulator.

use std::net::SocketAddr;
use std::sync::Arc;

use tokio::sync::mpsc::UnboundedSender;
use tokio::sync::oneshot;

use crate::procedure::registration::CskUpload;
use crate::procedure::{EmergencyNotification, PendingJoin, Readmission, Reentry};
use crate::relay::Datagram;
use crate::server::{CallRunner, TransactionUser};
use crate::sip::{Command, ConnectionId, IncomingRequest, ServerId, Transmit};
use crate::snapshot::Change;
use crate::state::{Barring, EmergencyState};
use crate::time::Moment;
use crate::wire::Identity;
use crate::wire::sip::Content;

/// An action that the dispatcher asks its host to perform.
pub enum DispatcherOutput {
    Sip(Transmit),
    Media(Datagram),
    /// Start a call's actor. The host must give the call a mailbox before polling again, and must then deliver
    /// `Input::Start`.
    Start(Box<CallRunner>),
    /// Store the bindings and emergency states of these users. If there is a deferred response, the host must pass it
    /// to `Dispatcher::send_deferred_response` afterwards.
    StoreUsers(Vec<Identity>, Option<DeferredResponse>),
    /// Pass a change of the call with this number to the store. Nothing waits for the write.
    SaveCall(u64, Change),
    /// Have the store write the pending changes of calls now, without gathering more.
    CommitCalls,
    /// Send work to the shard with this index. The host must neither lose nor reorder the work.
    SendWork(usize, ShardWork),
    /// Decrypt an uploaded key on another thread if possible. In any case, return the upload as
    /// [`ShardWork::ResumeRegistration`].
    DecryptUpload(Box<PendingCskUpload>),
    /// The peer on this connection has authenticated as this user. Without a user, the peer is trusted.
    MarkAuthenticated(ConnectionId, Option<Identity>),
    /// Close the connections to this address, and drop their unsent messages.
    Disconnect(SocketAddr),
}

/// A task for a shard, from another shard, from another thread or from the shard itself.
pub enum ShardWork {
    /// Execute a command for a transaction that lives on the receiving shard.
    Execute(Option<TransactionUser>, Command),
    /// Try again to join a group call.
    Join(Box<PendingJoin>),
    /// Bring a user back into a group call that was lost with its node.
    Reenter(Box<Reentry>),
    /// Admit a request again. This work goes to the shard of the request's Call-ID.
    Readmit(Box<Readmission>),
    /// For every shard: a user's bindings, affiliations, aliases or location have changed.
    UserChanged(Identity),
    /// For the user's shard: notify the user's controlling functions that a device may have restarted.
    DeviceStarted(Identity),
    /// For the user's shard: another node has changed the user's bindings.
    RemoteUserChanged(Identity),
    /// For the target's shard: another node has raised or cleared an emergency state.
    RemoteEmergencyChanged(Arc<EmergencyState>),
    /// For every shard: an emergency state has changed, so a notification in progress may be outdated.
    EmergenciesChanged,
    /// For the target's shard: an operator clears an emergency state. The reply says whether the state was still
    /// outstanding.
    ClearEmergency(Arc<EmergencyState>, oneshot::Sender<bool>),
    /// For every shard: apply a barring.
    Bar(Arc<Barring>),
    /// For every shard: a new configuration has changed this user's bindings or groups.
    UserReconfigured(Identity),
    /// For every shard: a peer server that was down responds again.
    PartnerBack(ServerId),
    /// For every shard: a reload has changed the partners.
    PartnersChanged,
    /// Go on with a registration whose key has been decrypted, or could not be decrypted in time.
    ResumeRegistration(Box<PendingCskUpload>),
    /// Reply, to show that the shard is alive.
    Ping(UnboundedSender<()>),
    /// Panic, to simulate a bug in a procedure outside a call.
    #[cfg(feature = "internals")]
    Panic,
}

/// The 200 for a registration or an alert, which waits until the store has written the change.
pub struct DeferredResponse {
    pub(super) request: Box<IncomingRequest>,
    pub(super) content: Content,
    /// The users whose changes are announced after the 200.
    pub(super) changed: Vec<Identity>,
    /// A notification for the sender of an alert, which follows the 200.
    pub(super) receipt: Option<Box<EmergencyNotification>>,
}

/// A REGISTER or a PUBLISH that waits until its uploaded key (CSK) has been decrypted.
pub struct PendingCskUpload {
    pub upload: CskUpload,
    pub shard: usize,
    pub since: Moment,
    pub is_urgent: bool,
    pub(super) request: Box<IncomingRequest>,
}
