//! The server's interface towards the participants (6.3.5 of TS 24.380 and of TS 24.581).
//!
//! The two protocols share this code. A clause number without a specification holds for both.

use std::time::Duration;

use rand::RngExt;
use rand::rngs::StdRng;

use super::context::{ControlContext, ControlPolicy, GrantDelivery, ParticipantInfo, RelayControl};
use super::queue::{Queue, Request};
use super::retransmit::Retransmissions;
use crate::media_plane_control::Ssrcs;
use crate::sip::{LegId, LegMap};
use crate::time::Moment;
use crate::wire::control::cause::RejectCause;
use crate::wire::control::field::{self, Indicator};
use crate::wire::control::{ControlMessage, ControlProtocol, MessageKind};
use crate::wire::{Identity, Priority, Ssrc, Urgency};

/// How often a grant is sent in all: the limit of C20 of TS 24.380, and of C4 and C6 of TS 24.581. Every other
/// message that asks for an Ack has the same limit.
const GRANTED_COUNTER_LIMIT: u8 = 3;
/// How often a revocation is sent in all. The specifications leave this number to the implementation.
pub const REVOKE_COUNTER_LIMIT: u8 = 5;
/// RTP may arrive this long after the control message that ended the permission, without counting as unpermitted.
const TRAILING_MEDIA_TIME: Duration = Duration::from_millis(500);
/// Each grant causes messages to all participants. So in a group a participant gets one grant in this time on
/// average, which makes four grants a second.
const GRANT_RATE_INTERVAL: Duration = Duration::from_millis(250);
/// A participant may be this far ahead of that rate, which allows a burst of four more grants.
const GRANT_RATE_BURST: Duration = Duration::from_secs(1);

/// The states of the server towards one participant (6.3.5).
///
/// The state is derived from the general state and is not stored, so the two state machines cannot disagree.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ParticipantState {
    /// "U: not permitted and Floor Idle", or "U: not permitted and Transmit Idle" (6.3.5.3).
    NotPermittedAndIdle,
    /// "U: not permitted and Floor Taken", or "U: not permitted and Transmit Taken" (6.3.5.4).
    NotPermittedAndTaken,
    /// "U: permitted" (6.3.5.5).
    Permitted,
    /// "U: pending Floor Revoke", or "U: pending Transmit Revoke" (6.3.5.6).
    PendingRevoke,
    /// "U: not permitted but sends media" (6.3.5.7). The state lasts while the revocation is retransmitted.
    NotPermittedButSendsMedia,
}

/// One protocol's codes for the messages, and for the cause, that mean the same in both protocols.
pub struct MessageKinds {
    pub granted: MessageKind,
    pub deny: MessageKind,
    pub revoke: MessageKind,
    pub queue_position_info: MessageKind,
    pub idle: MessageKind,
    pub queue_full: RejectCause,
}

const FLOOR_KINDS: &MessageKinds = &MessageKinds {
    granted: MessageKind::FloorGranted,
    deny: MessageKind::FloorDeny,
    revoke: MessageKind::FloorRevoke,
    queue_position_info: MessageKind::FloorQueuePositionInfo,
    idle: MessageKind::FloorIdle,
    queue_full: RejectCause::QUEUE_FULL,
};

const TRANSMISSION_KINDS: &MessageKinds = &MessageKinds {
    granted: MessageKind::TransmissionGranted,
    deny: MessageKind::TransmissionRejected,
    revoke: MessageKind::TransmissionRevoked,
    queue_position_info: MessageKind::QueuePositionInfo,
    idle: MessageKind::TransmissionIdle,
    queue_full: RejectCause::TAKEN,
};

/// The participants of one call, with their queued requests and the messages that are being retransmitted to them.
pub struct Participants {
    pub protocol: ControlProtocol,
    /// The urgency of the call as a whole.
    pub urgency: Urgency,
    by_leg: LegMap<Entry>,
    pub queue: Queue,
    /// The Message Sequence Number that was sent last.
    pub sequence_number: u16,
    pub retransmissions: Retransmissions,
}

/// The server's record of one participant.
struct Entry {
    info: ParticipantInfo,
    /// When the participant's latest permission to send ended.
    permission_ended_at: Option<Moment>,
    /// When the participant will have the whole burst of grants again. Each grant adds `GRANT_RATE_INTERVAL`.
    rate_limit_clears_at: Moment,
}

impl Entry {
    fn new(info: ParticipantInfo) -> Self {
        Self { info, permission_ended_at: None, rate_limit_clears_at: Moment::START }
    }
}

impl Participants {
    pub fn new(
        protocol: ControlProtocol,
        urgency: Urgency,
        participants: impl IntoIterator<Item = (LegId, ParticipantInfo)>,
    ) -> Self {
        let by_leg = participants.into_iter().map(|(leg, info)| (leg, Entry::new(info))).collect();
        let (queue, retransmissions) = Default::default();
        Self { protocol, urgency, by_leg, queue, sequence_number: 0, retransmissions }
    }

    pub fn add(&mut self, leg: LegId, info: ParticipantInfo) {
        self.by_leg.get_or_insert_with(leg, || Entry::new(info));
    }

    pub fn contains(&self, leg: LegId) -> bool {
        self.by_leg.contains(leg)
    }

    pub fn get(&self, leg: LegId) -> Option<&ParticipantInfo> {
        self.by_leg.get(leg).map(|entry| &entry.info)
    }

    pub fn kinds(&self) -> &'static MessageKinds {
        if self.protocol == ControlProtocol::Floor { FLOOR_KINDS } else { TRANSMISSION_KINDS }
    }
}

/// The outcome of a request that arrives while the call has as many senders as it may have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum QueueOutcome {
    /// The request is queued, and the caller must revoke the permission of the lowest-ranking sender.
    PreEmpts,
    /// The request is queued or denied, and the participant has been told.
    QueuedOrDenied,
}

/// A call as a general state machine sees it during one event: the participants, the time, the relay and the policy.
pub struct ControlledCall<'a> {
    pub participants: &'a mut Participants,
    pub now: Moment,
    pub plane: &'a mut dyn RelayControl,
    pub policy: &'a ControlPolicy,
    random: &'a mut StdRng,
}

/// The participants.
impl<'a> ControlledCall<'a> {
    pub fn new(participants: &'a mut Participants, context: &'a mut ControlContext<'_>) -> Self {
        Self { participants, now: context.now, plane: context.plane, policy: context.policy, random: context.random }
    }

    pub fn participant(&self, leg: LegId) -> &ParticipantInfo {
        self.participants.get(leg).expect("whoever leaves is forgotten by the queue and the rules")
    }

    pub fn legs(&self) -> impl Iterator<Item = LegId> + use<> {
        self.participants.by_leg.legs()
    }

    pub fn legs_except(&self, sender: LegId) -> impl Iterator<Item = LegId> + use<> {
        self.legs().filter(move |leg| *leg != sender)
    }

    pub fn remove_participant(&mut self, leg: LegId) {
        self.withdraw_request(leg);
        self.participants.retransmissions.remove_participant(leg);
        self.participants.by_leg.remove(leg);
    }

    /// Stores the new urgencies, and denies the queued requests of participants who may no longer ask.
    ///
    /// Returns the new form of each other queued request that the change affects.
    pub fn set_urgency(&mut self, of_call: Urgency, of_user: impl Fn(&Identity) -> Urgency) -> Vec<Request> {
        self.participants.urgency = of_call;
        self.participants.by_leg.values_mut().for_each(|entry| entry.info.urgency = of_user(&entry.info.user));
        let queued = self.participants.queue.requests().iter().map(|request| request.leg);
        for leg in Vec::from_iter(queued.filter(|leg| !self.participant(*leg).may_request())) {
            self.withdraw_request(leg);
            self.deny(leg, &RejectCause::RECEIVE_ONLY);
        }
        let changed = |old: &Request| Some(self.request_of(old.leg, old.priority)).filter(|new| new != old);
        self.participants.queue.requests().iter().filter_map(changed).collect()
    }

    /// Returns the proposed SSRC if no sender has it, because end-to-end SRTP rules out rewriting an SSRC.
    /// Otherwise returns a random SSRC.
    pub fn choose_ssrc(&mut self, proposed: Option<Ssrc>, in_use: &[Ssrcs]) -> Ssrc {
        let mut ssrc = proposed.unwrap_or_else(|| Ssrc(self.random.random()));
        while in_use.iter().any(|ssrcs| ssrcs.contains(ssrc)) {
            ssrc = Ssrc(self.random.random());
        }
        ssrc
    }

    /// Leaves "U: permitted" or the pending revocation. The relay stops accepting the sender's RTP.
    pub fn end_permission(&mut self, sender: LegId) {
        self.plane.forbid(sender);
        self.participants.retransmissions.stop_all_about(sender);
        if let Some(entry) = self.participants.by_leg.get_mut(sender) {
            entry.permission_ended_at = Some(self.now);
            entry.rate_limit_clears_at = entry.rate_limit_clears_at.max(self.now) + GRANT_RATE_INTERVAL;
        }
    }

    /// Enters "U: not permitted but sends media" (6.3.5.7.2), unless the RTP merely trails a recent permission.
    pub fn handle_unpermitted_media(&mut self, from: LegId, state: ParticipantState) {
        let ended_at = self.participants.by_leg.get(from).and_then(|entry| entry.permission_ended_at);
        let is_long_ago = |ended_at| self.now.since(ended_at) > TRAILING_MEDIA_TIME;
        let must_revoke = match state {
            // 6.3.5.3.8: in an idle call, only a former sender is told to stop.
            ParticipantState::NotPermittedAndIdle => ended_at.is_some_and(is_long_ago),
            // 6.3.5.4.6.
            ParticipantState::NotPermittedAndTaken => ended_at.is_none_or(is_long_ago),
            // The participant has been told to stop already.
            ParticipantState::NotPermittedButSendsMedia => false,
            // The relay dropped the packet before the grant.
            ParticipantState::Permitted | ParticipantState::PendingRevoke => false,
        };
        if must_revoke {
            self.send_revoke(from, self.revoke_message(&RejectCause::NO_PERMISSION));
        }
    }
}

/// Requests and the queue.
impl ControlledCall<'_> {
    /// Builds a request whose priority is at most the maximum that the participant has negotiated.
    pub fn request_of(&self, leg: LegId, wanted: Priority) -> Request {
        let participant = self.participant(leg);
        Request { leg, urgency: participant.urgency, priority: wanted.min(participant.max_priority) }
    }

    /// Makes the checks that come before arbitration (6.3.4.3.3), and returns the request if it passes them.
    pub fn admit_request(&mut self, from: LegId, message: &ControlMessage) -> Option<Request> {
        let by_leg = &self.participants.by_leg;
        let cause = match by_leg.len() {
            _ if !self.participant(from).may_request() => RejectCause::RECEIVE_ONLY,
            0 | 1 => RejectCause::ONLY_ONE_PARTICIPANT,
            // A request above the rate limit gets no response. The participant will retransmit the request.
            3.. if by_leg.get(from)?.rate_limit_clears_at > self.now + GRANT_RATE_BURST => return None,
            _ => return Some(self.request_of(from, message.get(field::PRIORITY).unwrap_or_default())),
        };
        self.deny(from, &cause);
        None
    }

    /// 6.3.5.4.4: handles a request that cannot be granted at once.
    ///
    /// `lowest_sender` is the request of the lowest-ranking sender. It is `None` while a revocation is pending.
    pub fn queue_or_deny(&mut self, request: Request, lowest_sender: Option<Request>) -> QueueOutcome {
        if self.participants.queue.requests().contains(&request) {
            self.send_queue_position_if_negotiated(request.leg);
            return QueueOutcome::QueuedOrDenied;
        }
        let former_index = self.participants.queue.remove(request.leg);
        let (queued, level) = (self.participants.queue.requests(), request.pre_emption_level(self.policy));
        let pre_empts = level > (Urgency::Normal, false)
            && lowest_sender.iter().chain(queued).all(|other| other.pre_emption_level(self.policy) < level);
        let new_index = if !pre_empts && !self.participant(request.leg).queueing {
            self.deny(request.leg, &RejectCause::TAKEN);
            None
        } else if !pre_empts && queued.len() >= self.policy.queue_size.min(Queue::MAX_SIZE) {
            self.deny(request.leg, &self.participants.kinds().queue_full);
            None
        } else {
            Some(self.participants.queue.insert(request))
        };
        self.send_queue_positions_from(new_index.into_iter().chain(former_index).min());
        if pre_empts { QueueOutcome::PreEmpts } else { QueueOutcome::QueuedOrDenied }
    }

    /// Whether the first request in the queue pre-empts the sender who made the request `sender`.
    pub fn does_queue_pre_empt(&self, sender: Request) -> bool {
        let first = self.participants.queue.requests().first();
        first.is_some_and(|first| first.pre_emption_level(self.policy) > sender.pre_emption_level(self.policy))
    }

    /// Removes the participant's request from the queue, and stops retransmitting a revocation to the participant.
    pub fn withdraw_request(&mut self, leg: LegId) {
        self.participants.retransmissions.stop(leg, leg, self.participants.kinds().revoke);
        let index = self.participants.queue.remove(leg);
        self.send_queue_positions_from(index);
    }

    pub fn dequeue_first(&mut self) -> Option<Request> {
        let first = *self.participants.queue.requests().first()?;
        self.withdraw_request(first.leg);
        Some(first)
    }

    /// 6.3.5.4.7: sends Floor Queue Position Info, or Queue Position Info.
    pub fn send_queue_position(&mut self, to: LegId) {
        let info = ControlMessage::new(self.participants.kinds().queue_position_info)
            .with(field::QUEUE_INFO, &self.participants.queue.queue_info(to));
        self.send(to, &self.with_indicator(to, info));
    }

    /// Sends the new position to each participant whose request is at or behind the place where the queue changed.
    fn send_queue_positions_from(&mut self, first_changed: Option<usize>) {
        let Some(first_changed) = first_changed else { return };
        for index in first_changed..self.participants.queue.requests().len() {
            self.send_queue_position_if_negotiated(self.participants.queue.requests()[index].leg);
        }
    }

    fn send_queue_position_if_negotiated(&mut self, to: LegId) {
        if self.participant(to).queueing {
            self.send_queue_position(to);
        }
    }
}

/// Sending control messages.
impl ControlledCall<'_> {
    pub fn send(&mut self, to: LegId, message: &ControlMessage) {
        self.plane.send_control(to, message.write(self.participant(to).header_ssrc));
    }

    /// Adds the field that says what kind of call this is. Floor messages always have the Floor Indicator.
    /// TS 24.581 lets a normal call leave the Transmission Indicator out.
    pub fn with_indicator(&self, to: LegId, message: ControlMessage) -> ControlMessage {
        match (self.participants.protocol, self.policy.indicator.with_urgency(self.participants.urgency)) {
            (ControlProtocol::Floor, indicator) if self.participant(to).queueing => {
                message.with(field::INDICATOR, &indicator.with_queueing())
            }
            (ControlProtocol::Floor, indicator) => message.with(field::INDICATOR, &indicator),
            (_, Indicator::NORMAL) => message,
            (_, indicator) => message.with(field::INDICATOR, &indicator),
        }
    }

    /// Sends a message about the sender `about`, asks for an Ack, and retransmits the message until the Ack arrives.
    pub fn send_until_acknowledged(&mut self, to: LegId, about: LegId, message: ControlMessage) {
        self.send_and_retransmit(to, about, message.requiring_ack(), GRANTED_COUNTER_LIMIT);
    }

    /// Enters "U: permitted" (6.3.5.5), and sends Floor Granted or Transmission Granted as `delivery` says.
    pub fn send_granted(&mut self, to: LegId, granted: ControlMessage, delivery: GrantDelivery) {
        self.participants.retransmissions.stop_all_about(to);
        let granted = self.with_indicator(to, granted);
        match delivery {
            GrantDelivery::InAnswer => {}
            GrantDelivery::Once => self.send(to, &granted),
            GrantDelivery::Retransmitted => self.send_and_retransmit(to, to, granted, GRANTED_COUNTER_LIMIT),
        }
    }

    /// 6.3.5.6.2 and 6.3.5.7.2: tells a participant to stop sending, and starts T8 of TS 24.380 or T3 of TS 24.581.
    pub fn send_revoke(&mut self, to: LegId, message: ControlMessage) {
        self.participants.retransmissions.stop(to, to, self.participants.kinds().granted);
        self.send_and_retransmit(to, to, self.with_indicator(to, message), REVOKE_COUNTER_LIMIT);
    }

    /// Builds Floor Revoke or Transmission Revoked.
    pub fn revoke_message(&self, cause: &RejectCause) -> ControlMessage {
        ControlMessage::new(self.participants.kinds().revoke).with(field::REJECT_CAUSE, cause)
    }

    pub fn is_retransmitting_revoke(&self, to: LegId) -> bool {
        self.participants.retransmissions.contains(to, self.participants.kinds().revoke)
    }

    /// Sends Floor Deny or Transmission Rejected.
    pub fn deny(&mut self, to: LegId, cause: &RejectCause) {
        let deny = ControlMessage::new(self.participants.kinds().deny).with(field::REJECT_CAUSE, cause);
        self.send(to, &self.with_indicator(to, deny));
    }

    /// Sends Floor Idle or Transmission Idle, with the next sequence number.
    pub fn send_idle(&mut self, to: impl IntoIterator<Item = LegId>) {
        let sequence_number = self.next_sequence_number();
        let idle = ControlMessage::new(self.participants.kinds().idle).with(field::SEQUENCE_NUMBER, &sequence_number);
        for leg in to {
            self.send(leg, &self.with_indicator(leg, idle.clone()));
        }
    }

    pub fn next_sequence_number(&mut self) -> u16 {
        self.participants.sequence_number = self.participants.sequence_number.wrapping_add(1);
        self.participants.sequence_number
    }

    /// Retransmits grants (6.3.4.4.9), revocations (6.3.5.6.3, 6.3.5.7.3) and the messages that await an Ack.
    pub fn send_due_retransmissions(&mut self) {
        while let Some((to, message)) = self.participants.retransmissions.next_due(self.now) {
            // 6.3.4.4.5: the first RTP packet shows that the grant has arrived.
            if message.kind == self.participants.kinds().granted && self.plane.activity(to).first.is_some() {
                self.participants.retransmissions.stop(to, to, message.kind);
            } else {
                self.send(to, &message);
            }
        }
    }

    /// Sends a message up to `limit` times. The message replaces an earlier message of its kind about the same sender.
    fn send_and_retransmit(&mut self, to: LegId, about: LegId, message: ControlMessage, limit: u8) {
        self.send(to, &message);
        self.participants.retransmissions.stop(to, about, message.kind);
        self.participants.retransmissions.add(self.now, to, about, message, limit - 1);
    }
}
