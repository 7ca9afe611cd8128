//! The part of a session that calls on other threads share with its keeper.

use std::any::Any;
use std::fmt;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use dashmap::DashMap;

use super::negotiated::NegotiatedMedia;
use crate::procedure::party::Party;
use crate::procedure::sender::Readmission;
use crate::security::hop::Shield;
use crate::sip::{Dialog, Incoming, Leg, Loss, Rejection, Report};
use crate::wire::control::ControlMessage;
use crate::wire::control::session::SessionIdentity;
use crate::wire::identity::Identity;
use crate::wire::multipart::Part;
use crate::wire::sdp::{Description, MediaKind};
use crate::wire::service::Service;
use crate::wire::sip::{Content, Parameters};
use crate::wire::urgency::Urgency;

/// Beyond this many, a user's oldest is released.
pub const MAX_SESSIONS_OF_ONE_USER: usize = 64;

/// Delivers a message to an actor. Delivery never waits and never fails.
pub type Post = Box<dyn Fn(SessionMessage) + Send + Sync>;

/// A message between the actor of a pre-established session and the call that uses the session.
#[derive(Debug)]
pub enum SessionMessage {
    /// To the session.
    Order(Box<SessionCommand>),
    /// To the call: a change of the SIP session.
    Report(Leg, Box<Report>),
    /// To the call: a floor or transmission control packet from the device.
    Control(Leg, Vec<u8>),
}

/// The RTP ports of a pre-established session, with their streams. Only the relay knows what is inside.
pub type IdleStreams = Box<dyn Any + Send>;

/// What a keeper is told, by the call that has its loan unless said otherwise.
#[derive(Debug)]
pub enum SessionCommand {
    Begin(SessionIdentity),
    Rename(SessionIdentity),
    Connect(ControlMessage),
    /// By re-INVITE, and with this Connect once the user has answered.
    Ring(Content, ControlMessage),
    Control(Vec<u8>),
    Mark(Urgency),
    Propose(Content),
    Reoffer(Description),
    Inform(Part),
    /// These two answer the device's re-INVITE.
    Accept(Content, Description),
    Refuse(Rejection),
    /// It is sent when the ports are back, so that the device's next REFER finds them.
    Disconnect(ControlMessage),
    Return(IdleStreams),
    /// It follows the ports of a call that this node is to control after all.
    Readmit(Box<Readmission>),
    /// From a shard: the device's REFER with the method BYE.
    Leave(Box<Incoming>),
    /// From the keeper of one session too many.
    Evict,
}

pub struct SessionHandle {
    pub service: Service,
    pub party: Party,
    pub shield: Shield,
    /// Our Contact.
    pub uri: Box<str>,
    call_id: Box<str>,
    local_tag: Box<str>,
    remote_tag: Box<str>,
    keeper: Post,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    stock: Option<Box<IdleMedia>>,
    /// The device may not know yet that its last call is over.
    is_closing: bool,
    is_gone: bool,
    borrower: Option<(Leg, Post)>,
    last_call: Option<(u64, Leg)>,
    /// After a restart, for the last call alone.
    reserved: Option<Box<IdleMedia>>,
}

pub struct IdleMedia {
    pub idle_streams: IdleStreams,
    pub terms: NegotiatedMedia,
}

/// The right to the session's next call. Dropped unused, it goes back.
pub struct SessionReservation {
    pub session_handle: Arc<SessionHandle>,
    stock: Option<Box<IdleMedia>>,
}

/// What the relay has of a loan.
pub struct SessionMediaChannel {
    pub control_port: Option<u16>,
    session_handle: Arc<SessionHandle>,
}

/// By user, oldest first.
#[derive(Default)]
pub struct SessionHandles {
    by_user: DashMap<Identity, Vec<Arc<SessionHandle>>>,
    /// Spares a server without any the lookup.
    count: AtomicUsize,
}

impl SessionHandle {
    pub fn new(service: Service, party: Party, uri: String, dialog: &Dialog, keeper: Post) -> Self {
        Self {
            service,
            party,
            shield: dialog.shield.clone(),
            uri: uri.into(),
            call_id: dialog.call_id().into(),
            local_tag: dialog.local_tag().into(),
            remote_tag: dialog.remote_tag().into(),
            keeper,
            state: Mutex::default(),
        }
    }

    /// RFC 4538 names the tags as the recipient sees them, and some clients swap them.
    pub fn is_dialog(&self, target_dialog: &str) -> bool {
        let (call_id, parameters) = Parameters::split_off(target_dialog);
        let named = ["local-tag", "remote-tag"].map(|name| parameters.get(name));
        let (ours, theirs) = (Some(&*self.local_tag), Some(&*self.remote_tag));
        call_id == &*self.call_id && (named == [ours, theirs] || named == [theirs, ours])
    }

    /// The value of that header, for the device (RFC 3891).
    pub fn replaces(&self) -> String {
        format!("{};to-tag={};from-tag={}", self.call_id, self.remote_tag, self.local_tag)
    }

    pub fn order(&self, order: SessionCommand) {
        (self.keeper)(SessionMessage::Order(order.into()));
    }

    /// For the device's own call. That it asks shows that it knows the last to be over.
    pub fn lend_to_caller(self: &Arc<Self>) -> Option<SessionReservation> {
        let stock = self.state().stock.take();
        stock.map(|stock| SessionReservation { session_handle: self.clone(), stock: Some(stock) })
    }

    #[cfg(feature = "internals")]
    pub fn is_free(&self) -> bool {
        let state = self.state();
        state.stock.is_some() && !state.is_closing
    }

    /// The number and the leg of the call that has it, or that had it last.
    pub fn last_call(&self) -> Option<(u64, Leg)> {
        self.state().last_call
    }

    pub fn note_call(&self, number: u64, leg: Leg) {
        self.state().last_call = Some((number, leg));
    }

    pub fn stock(&self, stock: IdleMedia) {
        self.state().stock = Some(stock.into());
    }

    pub fn unstock(&self) -> Option<Box<IdleMedia>> {
        self.state().stock.take()
    }

    pub fn look_at_stock<R>(&self, look: impl FnOnce(&IdleMedia) -> R) -> Option<R> {
        self.state().stock.as_deref().map(look)
    }

    /// The number and the leg of the call that has it now.
    pub fn borrower(&self) -> Option<(u64, Leg)> {
        let state = self.state();
        state.last_call.filter(|_| state.borrower.is_some())
    }

    pub fn reserve(&self, call: Option<(u64, Leg)>, stock: IdleMedia) {
        let mut state = self.state();
        (state.last_call, state.reserved) = (call, Some(stock.into()));
    }

    pub fn take_reserved(&self) -> Option<IdleMedia> {
        self.state().reserved.take().map(|stock| *stock)
    }

    pub fn set_closing(&self, is_closing: bool) {
        self.state().is_closing = is_closing;
    }

    pub fn tell(&self, input: impl FnOnce(Leg) -> SessionMessage) {
        if let Some((leg, post)) = &self.state().borrower {
            post(input(*leg));
        }
    }

    pub fn report(&self, report: Report) {
        self.tell(|leg| SessionMessage::Report(leg, report.into()));
    }

    /// The last that the call hears of the device.
    pub fn dismiss_borrower(&self, report: Option<Report>) {
        let borrower = self.state().borrower.take();
        if let (Some((leg, post)), Some(report)) = (borrower, report) {
            post(SessionMessage::Report(leg, report.into()));
        }
    }

    fn lend_to_callee(self: &Arc<Self>, offer: &Description) -> Option<SessionReservation> {
        let mut state = self.state();
        let is_free = !state.is_closing;
        let stock = state.stock.take_if(|stock| is_free && stock.terms.suit(offer))?;
        Some(SessionReservation { session_handle: self.clone(), stock: Some(stock) })
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl SessionReservation {
    pub fn terms(&self) -> &NegotiatedMedia {
        &self.stock.as_ref().expect("it is taken only as the loan ends").terms
    }

    /// From now on the keeper reports to the borrower. The kit must go back through the lender.
    pub fn attach(
        mut self,
        identity: SessionIdentity,
        borrower: Option<(Leg, Post)>,
    ) -> (IdleMedia, SessionMediaChannel) {
        let (stock, session_handle) =
            (*self.stock.take().expect("it is taken only as the loan ends"), self.session_handle.clone());
        let is_gone = {
            let mut state = session_handle.state();
            state.borrower = borrower;
            state.is_gone
        };
        if is_gone {
            session_handle.dismiss_borrower(Some(Report::Lost(Loss::SessionExpired)));
        }
        session_handle.order(SessionCommand::Begin(identity));
        let media_channel = SessionMediaChannel::new(session_handle, &stock.terms);
        (stock, media_channel)
    }
}

impl Drop for SessionReservation {
    fn drop(&mut self) {
        let mut state = self.session_handle.state();
        if self.stock.is_some() && !state.is_gone {
            state.stock = self.stock.take();
        }
    }
}

impl fmt::Debug for SessionReservation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Loan({})", self.session_handle.uri)
    }
}

impl SessionMediaChannel {
    fn new(session_handle: Arc<SessionHandle>, terms: &NegotiatedMedia) -> Self {
        let control = terms.ours.stream(MediaKind::Control);
        Self { control_port: control.and_then(|media| media.address).map(|address| address.port()), session_handle }
    }

    pub fn send_control(&self, bytes: Vec<u8>) {
        self.session_handle.order(SessionCommand::Control(bytes));
    }

    pub fn set_urgency(&self, urgency: Urgency) {
        self.session_handle.order(SessionCommand::Mark(urgency));
    }

    pub fn give_back(self, idle_streams: IdleStreams) {
        self.session_handle.order(SessionCommand::Return(idle_streams));
    }
}

impl SessionHandles {
    pub fn count(&self) -> usize {
        self.count.load(Relaxed)
    }

    /// A free session of this device that suits the offer. The newest comes first, since a device that has
    /// restarted leaves its old ones behind.
    pub fn lend(&self, service: Service, party: &Party, offer: &Description) -> Option<SessionReservation> {
        if self.count() == 0 {
            return None;
        }
        let session_handles = self.by_user.get(&party.user.id)?;
        let is_own = |session_handle: &&Arc<SessionHandle>| {
            session_handle.service == service && session_handle.party.client == party.client
        };
        session_handles.iter().rev().filter(is_own).find_map(|session_handle| session_handle.lend_to_callee(offer))
    }

    /// Gives a resumed call the session of this user that was reserved for it.
    pub fn reclaim(
        &self,
        user: &Identity,
        call: (u64, Leg),
        post: Post,
    ) -> Option<(Arc<SessionHandle>, IdleMedia, SessionMediaChannel)> {
        let session_handle =
            self.by_user.get(user)?.iter().find(|session_handle| session_handle.last_call() == Some(call))?.clone();
        let stock = session_handle.take_reserved()?;
        session_handle.state().borrower = Some((call.1, post));
        let media_channel = SessionMediaChannel::new(session_handle.clone(), &stock.terms);
        Some((session_handle, stock, media_channel))
    }

    pub fn insert(&self, session_handle: Arc<SessionHandle>) {
        self.count.fetch_add(1, Relaxed);
        let mut session_handles = self.by_user.entry(session_handle.party.user.id.clone()).or_default();
        session_handles.push(session_handle);
        if session_handles.len() > MAX_SESSIONS_OF_ONE_USER {
            session_handles.remove(0).order(SessionCommand::Evict);
        }
    }

    pub fn remove(&self, session_handle: &Arc<SessionHandle>) {
        self.count.fetch_sub(1, Relaxed);
        self.by_user.remove_if_mut(&session_handle.party.user.id, |_, session_handles| {
            session_handles.retain(|other| !Arc::ptr_eq(other, session_handle));
            session_handles.is_empty()
        });
        let mut state = session_handle.state();
        (state.stock, state.reserved, state.is_gone) = (None, None, true);
    }
}
