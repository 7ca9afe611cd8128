//! Asking for, holding and giving up the permission to send (6.2.4 of both specifications).

use std::time::Duration;

use super::retry::Retry;
use super::{Notice, Opening, Reason, Shared, reason_in};
use crate::control::{Ssrcs, Subject};
use crate::time::Moment;
use crate::wire::control::cause::Cause;
use crate::wire::control::field::{self, Indicator, NoLocation};
use crate::wire::control::{ControlMessage, Kind, Priority, QueuePosition};
use crate::wire::service::Service;

const T132: Duration = Duration::from_secs(2);
/// The purpose of a Queued Floor Requests message that tells us of our removal.
const CANCEL_NOTIFICATION: u16 = 2;

pub struct Permission(State);

enum State {
    NoPermission,
    PendingRequest(Retry),
    /// With a Queue Position Request that awaits its answer.
    Queued(Option<Retry>),
    /// Granted from the queue, until the user confirms or T132 expires.
    Offered(Grant, Moment),
    HasPermission(Ssrcs),
    /// With the priority of a request that the user has made meanwhile.
    PendingEnd(Retry, Option<Priority>),
}

#[derive(Clone, Copy)]
struct Grant {
    ssrcs: Ssrcs,
    duration: Option<Duration>,
}

impl Permission {
    pub fn new(shared: &mut Shared, now: Moment, opening: Opening) -> Self {
        let mut permission = Self(State::NoPermission);
        let priority = shared.terms.max_priority;
        match opening {
            Opening::NotRequested => {}
            Opening::Pending => {
                permission.0 = State::PendingRequest(Retry::already_sent(now, request(shared, priority)))
            }
            Opening::Ignored => permission.request(shared, now, priority),
            Opening::Granted(ssrcs) => permission.take(shared, Grant { ssrcs, duration: None }),
        }
        permission
    }

    pub fn is_held(&self) -> bool {
        matches!(self.0, State::HasPermission(_))
    }

    pub fn request(&mut self, shared: &mut Shared, now: Moment, priority: Priority) {
        match &mut self.0 {
            State::NoPermission => self.0 = State::PendingRequest(Retry::send(shared, now, request(shared, priority))),
            &mut State::Offered(grant, _) => self.take(shared, grant),
            State::PendingEnd(_, next) => *next = Some(priority),
            State::PendingRequest(_) | State::Queued(_) | State::HasPermission(_) => {}
        }
    }

    pub fn release(&mut self, shared: &mut Shared, now: Moment) {
        let ssrcs = match &mut self.0 {
            State::NoPermission => return,
            State::PendingEnd(_, next) => {
                *next = None;
                return;
            }
            State::HasPermission(ssrcs) | State::Offered(Grant { ssrcs, .. }, _) => Some(*ssrcs),
            State::PendingRequest(_) | State::Queued(_) => None,
        };
        self.0 = State::PendingEnd(Retry::send(shared, now, end(shared, Kind::TransmissionEndRequest, ssrcs)), None);
    }

    pub fn ask_position(&mut self, shared: &mut Shared, now: Moment) {
        if let State::Queued(asking @ None) = &mut self.0 {
            let is_floor = shared.terms.service == Service::McPtt;
            let kind = if is_floor { Kind::FloorQueuePositionRequest } else { Kind::QueuePositionRequest };
            *asking = Some(Retry::send(shared, now, ControlMessage::new(kind)));
        }
    }

    pub fn handle_message(&mut self, shared: &mut Shared, now: Moment, message: &ControlMessage) {
        use Kind::*;
        let is_waiting = matches!(self.0, State::PendingRequest(_) | State::Queued(_));
        match message.kind {
            FloorGranted | TransmissionGranted => self.handle_granted(shared, now, message),
            FloorDeny | TransmissionRejected | TransmissionCancelRequestNotify if is_waiting => {
                self.deny(shared, reason_in(message))
            }
            QueuedFloorRequests
                if is_waiting && message.get(field::QUEUED_REQUESTS_PURPOSE) == Some(CANCEL_NOTIFICATION) =>
            {
                self.deny(shared, Some((FloorDeny, Cause::OTHER)));
            }
            FloorQueuePositionInfo | QueuePositionInfo if is_waiting => self.handle_position(shared, message),
            FloorRevoke | TransmissionRevoked => self.handle_revoked(shared, now, message),
            TransmissionEndRequest => self.handle_end_request(shared, now, message),
            TransmissionEndResponse => self.finish_ending(shared, now),
            FloorIdle | FloorTaken => self.handle_floor_report(shared, now, message),
            MediaReceptionNotification => shared.tell(Notice::Watched(message.get(field::USER))),
            _ => {}
        }
    }

    pub fn handle_timeout(&mut self, shared: &mut Shared, now: Moment) {
        let has_expired = match &mut self.0 {
            State::PendingRequest(retry) | State::Queued(Some(retry)) | State::PendingEnd(retry, _) => {
                retry.handle_timeout(shared, now).is_err()
            }
            State::Offered(_, until) => *until <= now,
            _ => false,
        };
        match self.0 {
            _ if !has_expired => {}
            State::PendingEnd(..) => self.finish_ending(shared, now),
            State::PendingRequest(_) => self.deny(shared, None),
            _ => self.release(shared, now),
        }
    }

    pub fn deadline(&self) -> Option<Moment> {
        match &self.0 {
            State::PendingRequest(retry) | State::Queued(Some(retry)) | State::PendingEnd(retry, _) => {
                Some(retry.deadline())
            }
            State::Offered(_, until) => Some(*until),
            _ => None,
        }
    }

    fn handle_granted(&mut self, shared: &mut Shared, now: Moment, granted: &ControlMessage) {
        let duration = granted.get(field::DURATION).map(|seconds| Duration::from_secs(seconds.into()));
        let grant = Grant { ssrcs: Ssrcs::of(granted), duration };
        match self.0 {
            State::Queued(_) if shared.terms.confirm_queued_grants => {
                self.0 = State::Offered(grant, now + T132);
                shared.tell(Notice::GrantOffered);
            }
            State::PendingRequest(_) | State::Queued(_) => self.take(shared, grant),
            State::HasPermission(ssrcs) if ssrcs != grant.ssrcs => self.take(shared, grant),
            // Our user has given up, and the grant would otherwise hold others back.
            State::NoPermission => shared.send(end(shared, Kind::TransmissionEndRequest, Some(grant.ssrcs))),
            _ => {}
        }
    }

    fn handle_position(&mut self, shared: &mut Shared, info: &ControlMessage) {
        match info.get(field::QUEUE_INFO).map_or(QueuePosition::UNKNOWN, |(position, _)| position) {
            QueuePosition::NOT_QUEUED if matches!(self.0, State::PendingRequest(_)) => {}
            QueuePosition::NOT_QUEUED => self.deny(shared, Some((Kind::FloorDeny, Cause::OTHER))),
            position => {
                self.0 = State::Queued(None);
                shared.tell(Notice::Queued(position));
            }
        }
    }

    fn handle_revoked(&mut self, shared: &mut Shared, now: Moment, revoked: &ControlMessage) {
        let is_requeued = revoked.kind == Kind::TransmissionRevoked
            && revoked.get(field::CAUSE).is_some_and(|cause| cause.code == Cause::QUEUE_THE_TRANSMISSION.code);
        match self.0 {
            State::HasPermission(_) | State::Offered(..) => shared.tell(Notice::Revoked(reason_in(revoked))),
            // The server takes us for a sender, and repeats this until we say otherwise.
            State::NoPermission => return shared.send(end(shared, Kind::TransmissionEndRequest, None)),
            _ => return,
        }
        if is_requeued {
            self.0 = State::Queued(None);
            self.ask_position(shared, now);
        } else {
            self.release(shared, now);
        }
    }

    fn handle_end_request(&mut self, shared: &mut Shared, now: Moment, request: &ControlMessage) {
        shared.send(end(shared, Kind::TransmissionEndResponse, Some(Ssrcs::of(request))));
        self.lose(shared, reason_in(request));
        self.finish_ending(shared, now);
    }

    /// Floor Idle or Floor Taken: whatever the floor is now, it is not ours.
    fn handle_floor_report(&mut self, shared: &mut Shared, now: Moment, report: &ControlMessage) {
        if report.get(field::INDICATOR).is_some_and(Indicator::allows_several_talkers) && self.is_held() {
            return;
        }
        // A request that can be queued or can pre-empt will get an answer of its own.
        let can_wait =
            shared.terms.queueing || shared.terms.max_priority > Priority(0) || shared.terms.urgency.is_raised();
        match (&self.0, report.kind) {
            (State::PendingRequest(_), Kind::FloorTaken) if !can_wait => {
                self.deny(shared, Some((Kind::FloorDeny, Cause::TAKEN)))
            }
            (State::Queued(_), Kind::FloorIdle) => self.deny(shared, Some((Kind::FloorDeny, Cause::OTHER))),
            (State::PendingEnd(..), _) => self.finish_ending(shared, now),
            _ => self.lose(shared, None),
        }
    }

    fn take(&mut self, shared: &mut Shared, Grant { ssrcs, duration }: Grant) {
        self.0 = State::HasPermission(ssrcs);
        shared.tell(Notice::Granted { ssrcs, duration });
    }

    fn deny(&mut self, shared: &mut Shared, reason: Option<Reason>) {
        self.0 = State::NoPermission;
        shared.tell(Notice::Denied(reason));
    }

    /// The server has ended our permission, and expects nothing more of us.
    fn lose(&mut self, shared: &mut Shared, reason: Option<Reason>) {
        if matches!(self.0, State::HasPermission(_) | State::Offered(..)) {
            self.0 = State::NoPermission;
            shared.tell(Notice::Revoked(reason));
            shared.tell(Notice::Released);
        }
    }

    fn finish_ending(&mut self, shared: &mut Shared, now: Moment) {
        let State::PendingEnd(_, next) = self.0 else { return };
        self.0 = State::NoPermission;
        shared.tell(Notice::Released);
        if let Some(priority) = next {
            self.request(shared, now, priority);
        }
    }
}

fn request(shared: &Shared, priority: Priority) -> ControlMessage {
    let with_priority =
        |kind| ControlMessage::new(kind).with_optional(field::PRIORITY, Some(&priority).filter(|p| p.0 > 0));
    match shared.terms.service {
        Service::McVideo => with_priority(Kind::TransmissionRequest)
            .with_optional(field::INDICATOR, Some(&indicator(shared)).filter(|own| own.is_urgent())),
        Service::McPtt => with_priority(Kind::FloorRequest)
            .with(field::INDICATOR, &indicator(shared))
            .with(field::LOCATION, &NoLocation),
    }
}

/// `kind` in MCVideo, where it names the transmission if there is one; Floor Release in MCPTT.
fn end(shared: &Shared, kind: Kind, ssrcs: Option<Ssrcs>) -> ControlMessage {
    match (shared.terms.service, ssrcs) {
        (Service::McPtt, _) => ControlMessage::new(Kind::FloorRelease).with(field::INDICATOR, &indicator(shared)),
        (Service::McVideo, None) => ControlMessage::new(kind),
        (Service::McVideo, Some(ssrcs)) => {
            Subject { user: Some(shared.terms.user.clone()), ssrcs }.message(kind, field::VIDEO_SSRC)
        }
    }
}

fn indicator(shared: &Shared) -> Indicator {
    Indicator::NORMAL.with_urgency(shared.terms.urgency)
}
