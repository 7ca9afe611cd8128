//! The participant's state machine for asking for, holding and releasing the permission to send (6.2.4 of TS 24.380
//! and of TS 24.581).
//!
//! The two protocols share this code. "Floor" marks a subclause of TS 24.380, and "video" a subclause of TS 24.581.

use std::time::Duration;

use self::PermissionState::{HasNoPermission, HasPermission, PendingRelease, PendingRequest, Queued, QueuedAndGranted};
use super::interface::{ControlEvent, ImplicitRequestOutcome, ReportedCause, Shared, reported_cause};
use super::retransmit::PendingMessage;
use crate::media_plane_control::{SenderIdentity, Ssrcs};
use crate::time::Moment;
use crate::wire::control::cause::RejectCause;
use crate::wire::control::field::{self, Indicator, NoLocation};
use crate::wire::control::{ControlMessage, MessageKind, QueuePosition};
use crate::wire::{Priority, Service};

/// T132 (Queued granted user action) of TS 24.380.
const T132: Duration = Duration::from_secs(2);
/// The purpose of a Queued Floor Requests message that reports the removal of this user's request from the queue.
const CANCEL_NOTIFICATION: u16 = 2;

/// The states of the floor participant and of the transmission participant. Where the names differ, the name in
/// TS 24.380 comes first.
pub enum PermissionState {
    /// "U: has no permission", or "U: has no permission to transmit" (6.2.4.3).
    HasNoPermission,
    /// "U: pending Request" with T101, or "U: pending request to transmit" with T100 (6.2.4.4).
    PendingRequest(PendingMessage),
    /// "U: has permission", or "U: has permission to transmit" (6.2.4.5).
    HasPermission(Ssrcs),
    /// "U: pending Release" with T100, or "U: pending end of transmission" with T101 (6.2.4.6).
    /// `next_request` is the priority of a request that the user has made meanwhile.
    PendingRelease { release: PendingMessage, next_request: Option<Priority> },
    /// "U: queued", or "U: queued transmission" (6.2.4.9). The timer of `position_request` is T104, or T102.
    Queued { position_request: Option<PendingMessage> },
    /// "U: queued" while T132 runs: the server has granted the request, and the user has yet to confirm it.
    QueuedAndGranted { grant: Grant, t132: Moment },
}

/// The contents of Floor Granted or Transmission Granted.
#[derive(Clone, Copy)]
pub struct Grant {
    ssrcs: Ssrcs,
    duration: Option<Duration>,
}

impl PermissionState {
    /// Leaves "Start-stop" (6.2.4.2).
    pub fn new(shared: &mut Shared, now: Moment, initial: ImplicitRequestOutcome) -> Self {
        let request = |shared: &Shared| request_message(shared, shared.negotiated.max_priority);
        match initial {
            ImplicitRequestOutcome::NotRequested => HasNoPermission,
            // 6.2.4.2.2: the timer starts, but the INVITE counts as the first request.
            ImplicitRequestOutcome::Pending => PendingRequest(PendingMessage::already_sent(now, request(shared))),
            ImplicitRequestOutcome::Ignored => PendingRequest(PendingMessage::send(shared, now, request(shared))),
            ImplicitRequestOutcome::Granted(ssrcs) => Self::granted(shared, Grant { ssrcs, duration: None }),
        }
    }

    pub fn is_held(&self) -> bool {
        matches!(self, HasPermission(_))
    }

    /// Handles the user's wish to send.
    pub fn request(&mut self, shared: &mut Shared, now: Moment, priority: Priority) {
        match self {
            // Floor 6.2.4.3.5, video 6.2.4.3.2.
            HasNoPermission => {
                *self = PendingRequest(PendingMessage::send(shared, now, request_message(shared, priority)))
            }
            // Floor 6.2.4.9.12: the user confirms the grant.
            QueuedAndGranted { grant, .. } => *self = Self::granted(shared, *grant),
            // The request is sent when the release is complete.
            PendingRelease { next_request, .. } => *next_request = Some(priority),
            PendingRequest(_) | Queued { .. } | HasPermission(_) => {}
        }
    }

    /// Sends Floor Release or Transmission End Request, and enters the state that waits for the response.
    pub fn release(&mut self, shared: &mut Shared, now: Moment) {
        let ssrcs = match self {
            HasNoPermission => return,
            PendingRelease { next_request, .. } => return *next_request = None,
            // Floor 6.2.4.4.8, video 6.2.4.4.7.
            PendingRequest(_) => None,
            // 6.2.4.5.3.
            HasPermission(ssrcs) => Some(*ssrcs),
            // Floor 6.2.4.9.6, video 6.2.4.9.4.
            Queued { .. } => None,
            QueuedAndGranted { grant, .. } => Some(grant.ssrcs),
        };
        let release = release_message(shared, MessageKind::TransmissionEndRequest, ssrcs);
        *self = PendingRelease { release: PendingMessage::send(shared, now, release), next_request: None };
    }

    /// Floor 6.2.4.9.9, video 6.2.4.9.3.
    pub fn request_queue_position(&mut self, shared: &mut Shared, now: Moment) {
        if let Queued { position_request: position_request @ None } = self {
            let is_floor = shared.negotiated.service == Service::McPtt;
            let kind =
                if is_floor { MessageKind::FloorQueuePositionRequest } else { MessageKind::QueuePositionRequest };
            *position_request = Some(PendingMessage::send(shared, now, ControlMessage::new(kind)));
        }
    }

    pub fn handle_message(&mut self, shared: &mut Shared, now: Moment, message: &ControlMessage) {
        use MessageKind::*;
        let awaits_grant = matches!(self, PendingRequest(_) | Queued { .. });
        let is_cancellation = || message.get(field::QUEUED_REQUESTS_PURPOSE) == Some(CANCEL_NOTIFICATION);
        match message.kind {
            FloorGranted | TransmissionGranted => self.handle_granted(shared, now, message),
            // Floor 6.2.4.4.4 and 6.2.4.9.5, video 6.2.4.4.2 and 6.2.4.9.
            FloorDeny | TransmissionRejected | TransmissionCancelRequestNotify if awaits_grant => {
                self.deny(shared, reported_cause(message))
            }
            // Floor 6.2.4.9: the server has removed the request from the queue.
            QueuedFloorRequests if awaits_grant && is_cancellation() => self.deny(shared, denial(RejectCause::OTHER)),
            FloorQueuePositionInfo | QueuePositionInfo if awaits_grant => self.handle_queue_position(shared, message),
            FloorRevoke | TransmissionRevoked => self.handle_revoke(shared, now, message),
            // Video 6.2.4.5.7: the server ends the transmission.
            TransmissionEndRequest => {
                shared.send(release_message(shared, TransmissionEndResponse, Some(Ssrcs::of(message))));
                self.end_by_server(shared, reported_cause(message));
                self.complete_release(shared, now);
            }
            // Video 6.2.4.6.4.
            TransmissionEndResponse => self.complete_release(shared, now),
            FloorIdle | FloorTaken => self.handle_idle_or_taken(shared, now, message),
            // Video 6.2.4.5.6.
            MediaReceptionNotification => shared.notify(ControlEvent::ReceptionNotified(message.get(field::USER_ID))),
            _ => {}
        }
    }

    pub fn handle_timeout(&mut self, shared: &mut Shared, now: Moment) {
        // Below the counter's limit, the request is retransmitted and the state stays: floor 6.2.4.4.5, 6.2.4.6.2 and
        // 6.2.4.9.10, video 6.2.4.4.3, 6.2.4.6.2 and 6.2.4.9.7.
        if let PendingRequest(pending)
        | PendingRelease { release: pending, .. }
        | Queued { position_request: Some(pending) } = self
            && pending.handle_timeout(shared, now).is_ok()
        {
            return;
        }
        match self {
            // Floor 6.2.4.4.6, video 6.2.4.4.4.
            PendingRequest(_) => self.deny(shared, None),
            // 6.2.4.6.3.
            PendingRelease { .. } => self.complete_release(shared, now),
            // Floor 6.2.4.9.11, video 6.2.4.9.8.
            Queued { position_request: Some(_) } => self.release(shared, now),
            // Floor 6.2.4.9.13. The standard sends Floor Release only once here, but this release is retransmitted.
            QueuedAndGranted { t132, .. } if *t132 <= now => self.release(shared, now),
            _ => {}
        }
    }

    pub fn deadline(&self) -> Option<Moment> {
        match self {
            PendingRequest(pending) | PendingRelease { release: pending, .. } => Some(pending.deadline()),
            Queued { position_request } => position_request.as_ref().map(PendingMessage::deadline),
            QueuedAndGranted { t132, .. } => Some(*t132),
            HasNoPermission | HasPermission(_) => None,
        }
    }

    fn handle_granted(&mut self, shared: &mut Shared, now: Moment, granted: &ControlMessage) {
        let duration = granted.get(field::DURATION).map(|seconds| Duration::from_secs(seconds.into()));
        let grant = Grant { ssrcs: Ssrcs::of(granted), duration };
        match self {
            // Floor 6.2.4.9.4.
            Queued { .. } if shared.negotiated.confirm_queued_grants => {
                *self = QueuedAndGranted { grant, t132: now + T132 };
                shared.notify(ControlEvent::GrantOffered);
            }
            // Floor 6.2.4.4.2, video 6.2.4.4.6 and 6.2.4.9.9. A queued floor request counts as confirmed (6.2.4.9.12).
            PendingRequest(_) | Queued { .. } => *self = Self::granted(shared, grant),
            // Floor 6.2.4.5.5, video 6.2.4.5: a second grant matters only if it changes the SSRCs.
            HasPermission(ssrcs) if *ssrcs != grant.ssrcs => *self = Self::granted(shared, grant),
            // The user has given up already. The grant is returned, because it would block the other participants.
            HasNoPermission => {
                shared.send(release_message(shared, MessageKind::TransmissionEndRequest, Some(grant.ssrcs)))
            }
            HasPermission(_) | QueuedAndGranted { .. } | PendingRelease { .. } => {}
        }
    }

    /// Floor 6.2.4.4.9 and 6.2.4.9.7, video 6.2.4.4.5 and 6.2.4.9.2.
    fn handle_queue_position(&mut self, shared: &mut Shared, info: &ControlMessage) {
        match info.get(field::QUEUE_INFO).map_or(QueuePosition::UNKNOWN, |queue_info| queue_info.position) {
            QueuePosition::NOT_QUEUED if matches!(self, PendingRequest(_)) => {}
            QueuePosition::NOT_QUEUED => self.deny(shared, denial(RejectCause::OTHER)),
            position => {
                *self = Queued { position_request: None };
                shared.notify(ControlEvent::Queued(position));
            }
        }
    }

    fn handle_revoke(&mut self, shared: &mut Shared, now: Moment, revoke: &ControlMessage) {
        let cause = revoke.get(field::REJECT_CAUSE).map(|cause| cause.code);
        let is_requeued =
            revoke.kind == MessageKind::TransmissionRevoked && cause == Some(RejectCause::QUEUE_THE_TRANSMISSION.code);
        match self {
            // Floor 6.2.4.5.4, video 6.2.4.5.5.
            HasPermission(_) | QueuedAndGranted { .. } => shared.notify(ControlEvent::Revoked(reported_cause(revoke))),
            // The server believes that this participant is sending, and retransmits until it gets a release.
            HasNoPermission => return shared.send(release_message(shared, MessageKind::TransmissionEndRequest, None)),
            PendingRequest(_) | Queued { .. } | PendingRelease { .. } => return,
        }
        if is_requeued {
            *self = Queued { position_request: None };
            self.request_queue_position(shared, now);
        } else {
            self.release(shared, now);
        }
    }

    /// Handles Floor Idle and Floor Taken. Both mean that this participant does not have the floor, unless the call
    /// allows several talkers.
    fn handle_idle_or_taken(&mut self, shared: &mut Shared, now: Moment, message: &ControlMessage) {
        let has_several_talkers = || message.get(field::INDICATOR).is_some_and(Indicator::allows_several_talkers);
        // A request that can be queued, or that can pre-empt, will get a response of its own.
        let negotiated = &shared.negotiated;
        let can_wait = negotiated.queueing || negotiated.max_priority > Priority(0) || negotiated.urgency.is_raised();
        match (&*self, message.kind) {
            // Floor 6.2.4.4.11.
            (PendingRequest(_), MessageKind::FloorTaken) if !can_wait => self.deny(shared, denial(RejectCause::TAKEN)),
            // Floor 6.2.4.9.8.
            (Queued { .. }, MessageKind::FloorIdle) => self.deny(shared, denial(RejectCause::OTHER)),
            // Floor 6.2.4.6.4 and 6.2.4.6.5.
            (PendingRelease { .. }, _) => self.complete_release(shared, now),
            // Floor 6.2.4.5.7 and 6.2.4.5.8: the message is about another talker.
            (HasPermission(_), _) if has_several_talkers() => {}
            _ => self.end_by_server(shared, None),
        }
    }

    /// Tells the user of the grant, and returns the state "U: has permission".
    fn granted(shared: &mut Shared, Grant { ssrcs, duration }: Grant) -> Self {
        shared.notify(ControlEvent::Granted { ssrcs, duration });
        HasPermission(ssrcs)
    }

    fn deny(&mut self, shared: &mut Shared, reason: Option<ReportedCause>) {
        *self = HasNoPermission;
        shared.notify(ControlEvent::Denied(reason));
    }

    /// Gives up a permission that the server has ended. The server expects no release.
    fn end_by_server(&mut self, shared: &mut Shared, reason: Option<ReportedCause>) {
        if matches!(self, HasPermission(_) | QueuedAndGranted { .. }) {
            *self = HasNoPermission;
            shared.notify(ControlEvent::Revoked(reason));
            shared.notify(ControlEvent::Released);
        }
    }

    /// Leaves "U: pending Release", and sends the request that the user has made meanwhile, if any.
    fn complete_release(&mut self, shared: &mut Shared, now: Moment) {
        let PendingRelease { next_request, .. } = *self else { return };
        *self = HasNoPermission;
        shared.notify(ControlEvent::Released);
        if let Some(priority) = next_request {
            self.request(shared, now, priority);
        }
    }
}

/// Builds Floor Request or Transmission Request.
fn request_message(shared: &Shared, priority: Priority) -> ControlMessage {
    let with_priority =
        |kind| ControlMessage::new(kind).with_optional(field::PRIORITY, Some(&priority).filter(|p| p.0 > 0));
    match shared.negotiated.service {
        Service::McVideo => with_priority(MessageKind::TransmissionRequest)
            .with_optional(field::INDICATOR, Some(&indicator(shared)).filter(|value| value.is_urgent())),
        Service::McPtt => with_priority(MessageKind::FloorRequest)
            .with(field::INDICATOR, &indicator(shared))
            .with(field::LOCATION, &NoLocation),
    }
}

/// Builds Floor Release in MCPTT. In MCVideo, builds a message of `kind`, which names the transmission if there is one.
fn release_message(shared: &Shared, kind: MessageKind, ssrcs: Option<Ssrcs>) -> ControlMessage {
    match (shared.negotiated.service, ssrcs) {
        (Service::McPtt, _) => {
            ControlMessage::new(MessageKind::FloorRelease).with(field::INDICATOR, &indicator(shared))
        }
        (Service::McVideo, None) => ControlMessage::new(kind),
        (Service::McVideo, Some(ssrcs)) => {
            SenderIdentity { user: Some(shared.negotiated.user.clone()), ssrcs }.message(kind, field::VIDEO_SSRC)
        }
    }
}

/// The reason for a request that has failed without a Floor Deny or a Transmission Rejected.
fn denial(cause: RejectCause) -> Option<ReportedCause> {
    Some(ReportedCause { kind: MessageKind::FloorDeny, cause })
}

fn indicator(shared: &Shared) -> Indicator {
    Indicator::NORMAL.with_urgency(shared.negotiated.urgency)
}
