//! The subscriber's side of one SIP event subscription (RFC 6665).

use std::time::Duration;

use super::{Context, LEG};
use crate::client::Refusal;
use crate::sip::{Branch, Dialog, TransactionEvent};
use crate::time::Moment;
use crate::wire::sip::{Content, Header, Message, Method, Parameters, Status};
use crate::wire::{Part, multipart};

/// The shortest pause before a refresh or a new subscription.
const SHORTEST_REFRESH: Duration = Duration::from_secs(2);
/// The pause before a retry after a temporary failure.
pub const RETRY_INTERVAL: Duration = Duration::from_secs(10);

/// One subscription, which refreshes itself and starts again if the notifier has lost the subscription.
pub struct Subscriber {
    target: String,
    /// The headers and bodies of each SUBSCRIBE.
    content: Content,
    dialog: Dialog,
    in_flight: Option<Branch>,
    challenges: u8,
    refresh_at: Option<Moment>,
}

/// An event that a subscription reports to its owner.
pub enum SubscriptionEvent {
    /// The bodies of a NOTIFY.
    Notify(Vec<Part>),
    /// The notifier has finally rejected the SUBSCRIBE.
    Refusal(Refusal),
}

impl Subscriber {
    pub fn start(context: &mut Context, target: String, event: &str, content: Content) -> Self {
        let content = content.header(Header::Event, event).header(Header::Expires, u32::MAX);
        let content = content.header(Header::Contact, format_args!("<{}>", context.device.own_uri()));
        let dialog = context.outside_dialog(&target, &target);
        let mut subscriber = Self { target, content, dialog, in_flight: None, challenges: 0, refresh_at: None };
        subscriber.refresh(context);
        subscriber
    }

    /// Sends a SUBSCRIBE, unless one is in progress. The notifier then sends the full state.
    pub fn refresh(&mut self, context: &mut Context) {
        if self.in_flight.is_none() {
            self.dialog.set_hop(context.device.hop);
            self.in_flight = Some(context.send_request(&mut self.dialog, Method::Subscribe, self.content.clone()));
        }
    }

    pub fn owns(&self, event: &TransactionEvent) -> bool {
        match event {
            TransactionEvent::Request(request) => {
                request.message.call_id() == self.dialog.call_id()
                    && request.message.tag_of_to() == Some(self.dialog.local_tag())
            }
            TransactionEvent::Response { branch, .. } | TransactionEvent::Failed { branch, .. } => {
                self.in_flight == Some(*branch)
            }
            TransactionEvent::Ack(_) | TransactionEvent::Unacknowledged | TransactionEvent::PeerLost => false,
        }
    }

    /// Handles an event for which [`Self::owns`] is true. A NOTIFY may arrive before the 200 response.
    pub fn handle_event(&mut self, context: &mut Context, event: TransactionEvent) -> Option<SubscriptionEvent> {
        let response = match event {
            TransactionEvent::Request(notify) if notify.message.method() == Method::Notify => {
                context.commands.push((LEG, notify.respond(Status::OK, &Content::new())));
                let is_new = self.dialog.accept_cseq(&notify.message);
                if is_new && may_be_renewed(&notify.message) {
                    self.dialog = context.outside_dialog(&self.target, &self.target);
                    (self.in_flight, self.refresh_at) = (None, Some(context.now + SHORTEST_REFRESH));
                }
                return is_new
                    .then(|| SubscriptionEvent::Notify(multipart::parts_of(&notify.message).unwrap_or_default()));
            }
            TransactionEvent::Response { response, .. } if response.status()?.is_provisional() => return None,
            TransactionEvent::Response { response, .. } => response,
            other => {
                if matches!(other, TransactionEvent::Failed { .. }) {
                    (self.in_flight, self.refresh_at) = (None, Some(context.now + RETRY_INTERVAL));
                }
                context.commands.extend(other.default_command().map(|command| (LEG, command)));
                return None;
            }
        };
        self.in_flight = None;
        match response.status()? {
            status if status.is_success() => {
                if !self.dialog.is_confirmed() {
                    self.dialog.confirm(&response);
                }
                let pause = response.seconds_in(Header::Expires).map(|expires| (expires / 2).max(SHORTEST_REFRESH));
                (self.challenges, self.refresh_at) = (0, pause.map(|pause| context.now + pause));
                return None;
            }
            // The notifier has lost the subscription, so a new dialog is needed.
            Status::DOES_NOT_EXIST if self.dialog.is_confirmed() => {
                self.dialog = context.outside_dialog(&self.target, &self.target);
                self.challenges += 1;
            }
            _ if context.accept_challenge(&response, &mut self.challenges) => {}
            _ if Refusal::of(&response).is_temporary_or_timeout() => {
                (self.challenges, self.refresh_at) = (0, Some(context.now + RETRY_INTERVAL));
                return None;
            }
            _ => {
                self.challenges = 0;
                return Some(SubscriptionEvent::Refusal(Refusal::of(&response)));
            }
        }
        self.refresh(context);
        None
    }

    pub fn handle_timeout(&mut self, context: &mut Context) {
        if context.now.take_if_expired(&mut self.refresh_at) {
            self.refresh(context);
        }
    }

    pub fn deadline(&self) -> Option<Moment> {
        self.refresh_at
    }
}

/// Whether the NOTIFY terminates the subscription with a reason that allows a new subscription (RFC 6665 4.1.3).
fn may_be_renewed(notify: &Message) -> bool {
    notify.header(Header::SubscriptionState).map(Parameters::split_off).is_some_and(|(state, parameters)| {
        state.eq_ignore_ascii_case("terminated")
            && !matches!(parameters.get("reason"), Some("noresource" | "rejected" | "invariant"))
    })
}
