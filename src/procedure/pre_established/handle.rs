//! The part of a session that calls on other threads share with its keeper.

use std::any::Any;
use std::fmt;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use dashmap::DashMap;

use super::negotiated::Terms;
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
    Order(Box<Order>),
    /// To the call: a change of the SIP session.
    Report(Leg, Box<Report>),
    /// To the call: a floor or transmission control packet from the device.
    Control(Leg, Vec<u8>),
}

/// The RTP ports of a pre-established session, with their streams. Only the relay knows what is inside.
pub type Kit = Box<dyn Any + Send>;

/// What a keeper is told, by the call that has its loan unless said otherwise.
#[derive(Debug)]
pub enum Order {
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
    Return(Kit),
    /// It follows the ports of a call that this node is to control after all.
    Readmit(Box<Readmission>),
    /// From a shard: the device's REFER with the method BYE.
    Leave(Box<Incoming>),
    /// From the keeper of one session too many.
    Evict,
}

pub struct Berth {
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
    stock: Option<Box<Stock>>,
    /// The device may not know yet that its last call is over.
    is_closing: bool,
    is_gone: bool,
    borrower: Option<(Leg, Post)>,
    last_call: Option<(u64, Leg)>,
    /// After a restart, for the last call alone.
    reserved: Option<Box<Stock>>,
}

pub struct Stock {
    pub kit: Kit,
    pub terms: Terms,
}

/// The right to the session's next call. Dropped unused, it goes back.
pub struct Loan {
    pub berth: Arc<Berth>,
    stock: Option<Box<Stock>>,
}

/// What the relay has of a loan.
pub struct Lender {
    pub control_port: Option<u16>,
    berth: Arc<Berth>,
}

/// By user, oldest first.
#[derive(Default)]
pub struct Berths {
    by_user: DashMap<Identity, Vec<Arc<Berth>>>,
    /// Spares a server without any the lookup.
    count: AtomicUsize,
}

impl Berth {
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

    pub fn order(&self, order: Order) {
        (self.keeper)(SessionMessage::Order(order.into()));
    }

    /// For the device's own call. That it asks shows that it knows the last to be over.
    pub fn lend_to_caller(self: &Arc<Self>) -> Option<Loan> {
        let stock = self.state().stock.take();
        stock.map(|stock| Loan { berth: self.clone(), stock: Some(stock) })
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

    pub fn stock(&self, stock: Stock) {
        self.state().stock = Some(stock.into());
    }

    pub fn unstock(&self) -> Option<Box<Stock>> {
        self.state().stock.take()
    }

    pub fn look_at_stock<R>(&self, look: impl FnOnce(&Stock) -> R) -> Option<R> {
        self.state().stock.as_deref().map(look)
    }

    /// The number and the leg of the call that has it now.
    pub fn borrower(&self) -> Option<(u64, Leg)> {
        let state = self.state();
        state.last_call.filter(|_| state.borrower.is_some())
    }

    pub fn reserve(&self, call: Option<(u64, Leg)>, stock: Stock) {
        let mut state = self.state();
        (state.last_call, state.reserved) = (call, Some(stock.into()));
    }

    pub fn take_reserved(&self) -> Option<Stock> {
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

    fn lend_to_callee(self: &Arc<Self>, offer: &Description) -> Option<Loan> {
        let mut state = self.state();
        let is_free = !state.is_closing;
        let stock = state.stock.take_if(|stock| is_free && stock.terms.suit(offer))?;
        Some(Loan { berth: self.clone(), stock: Some(stock) })
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Loan {
    pub fn terms(&self) -> &Terms {
        &self.stock.as_ref().expect("it is taken only as the loan ends").terms
    }

    /// From now on the keeper reports to the borrower. The kit must go back through the lender.
    pub fn attach(mut self, identity: SessionIdentity, borrower: Option<(Leg, Post)>) -> (Stock, Lender) {
        let (stock, berth) = (*self.stock.take().expect("it is taken only as the loan ends"), self.berth.clone());
        let is_gone = {
            let mut state = berth.state();
            state.borrower = borrower;
            state.is_gone
        };
        if is_gone {
            berth.dismiss_borrower(Some(Report::Lost(Loss::SessionExpired)));
        }
        berth.order(Order::Begin(identity));
        let lender = Lender::new(berth, &stock.terms);
        (stock, lender)
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        let mut state = self.berth.state();
        if self.stock.is_some() && !state.is_gone {
            state.stock = self.stock.take();
        }
    }
}

impl fmt::Debug for Loan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Loan({})", self.berth.uri)
    }
}

impl Lender {
    fn new(berth: Arc<Berth>, terms: &Terms) -> Self {
        let control = terms.ours.stream(MediaKind::Control);
        Self { control_port: control.and_then(|media| media.address).map(|address| address.port()), berth }
    }

    pub fn send_control(&self, bytes: Vec<u8>) {
        self.berth.order(Order::Control(bytes));
    }

    pub fn set_urgency(&self, urgency: Urgency) {
        self.berth.order(Order::Mark(urgency));
    }

    pub fn give_back(self, kit: Kit) {
        self.berth.order(Order::Return(kit));
    }
}

impl Berths {
    pub fn count(&self) -> usize {
        self.count.load(Relaxed)
    }

    /// A free session of this device that suits the offer. The newest comes first, since a device that has
    /// restarted leaves its old ones behind.
    pub fn lend(&self, service: Service, party: &Party, offer: &Description) -> Option<Loan> {
        if self.count() == 0 {
            return None;
        }
        let berths = self.by_user.get(&party.user.id)?;
        let is_own = |berth: &&Arc<Berth>| berth.service == service && berth.party.client == party.client;
        berths.iter().rev().filter(is_own).find_map(|berth| berth.lend_to_callee(offer))
    }

    /// Gives a resumed call the session of this user that was reserved for it.
    pub fn reclaim(&self, user: &Identity, call: (u64, Leg), post: Post) -> Option<(Arc<Berth>, Stock, Lender)> {
        let berth = self.by_user.get(user)?.iter().find(|berth| berth.last_call() == Some(call))?.clone();
        let stock = berth.take_reserved()?;
        berth.state().borrower = Some((call.1, post));
        let lender = Lender::new(berth.clone(), &stock.terms);
        Some((berth, stock, lender))
    }

    pub fn insert(&self, berth: Arc<Berth>) {
        self.count.fetch_add(1, Relaxed);
        let mut berths = self.by_user.entry(berth.party.user.id.clone()).or_default();
        berths.push(berth);
        if berths.len() > MAX_SESSIONS_OF_ONE_USER {
            berths.remove(0).order(Order::Evict);
        }
    }

    pub fn remove(&self, berth: &Arc<Berth>) {
        self.count.fetch_sub(1, Relaxed);
        self.by_user.remove_if_mut(&berth.party.user.id, |_, berths| {
            berths.retain(|other| !Arc::ptr_eq(other, berth));
            berths.is_empty()
        });
        let mut state = berth.state();
        (state.stock, state.reserved, state.is_gone) = (None, None, true);
    }
}
