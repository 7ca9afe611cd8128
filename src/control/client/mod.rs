//! The participant's side (6.2.4 of both specifications, and TS 24.581 6.2.5).

mod floor;
mod permission;
mod reception;
mod retry;

use std::collections::VecDeque;
use std::time::Duration;

use self::floor::Listener;
use self::permission::Permission;
use self::reception::Reception;
use super::{Ssrcs, Subject};
use crate::time::{Moment, earliest};
use crate::wire::control::cause::Cause;
use crate::wire::control::{ControlMessage, Kind, Priority, Protocol, QueuePosition, Source, field};
use crate::wire::identity::Identity;
use crate::wire::rtp::Ssrc;
use crate::wire::service::Service;
use crate::wire::urgency::Urgency;

/// What signalling has settled.
#[derive(Clone, Debug)]
pub struct Terms {
    pub service: Service,
    pub user: Identity,
    pub queueing: bool,
    pub max_priority: Priority,
    pub reception_priority: Option<Priority>,
    pub urgency: Urgency,
    /// Whether a grant from the queue waits for the user to ask again (T132).
    pub confirm_queued_grants: bool,
}

/// How the call's INVITE has left the permission to send.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Opening {
    NotRequested,
    /// The answer took the implicit request up, so a message will decide it.
    Pending,
    /// The answer ignored it.
    Ignored,
    Granted(Ssrcs),
}

/// A cause, and the message that gives it its meaning.
pub type Reason = (Kind, Cause);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Notice {
    Granted {
        ssrcs: Ssrcs,
        duration: Option<Duration>,
    },
    GrantOffered,
    Queued(QueuePosition),
    /// With no reason if the server never answered.
    Denied(Option<Reason>),
    Revoked(Option<Reason>),
    /// The end of our permission is settled with the server.
    Released,
    Watched(Option<Identity>),
    SenderStarted(Subject),
    SenderStopped(Subject),
    Receiving(Subject),
    /// With a reason if the server refused it.
    ReceptionEnded(Subject, Option<Reason>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Output {
    Send(ControlMessage),
    Notice(Notice),
}

/// What the machines of one participant share.
struct Shared {
    terms: Terms,
    outputs: VecDeque<Output>,
}

impl Shared {
    fn send(&mut self, message: ControlMessage) {
        self.outputs.push_back(Output::Send(message));
    }

    fn tell(&mut self, notice: Notice) {
        self.outputs.push_back(Output::Notice(notice));
    }
}

pub struct Participant {
    shared: Shared,
    permission: Permission,
    others: Others,
}

/// What we know of the other senders.
enum Others {
    Floor(Listener),
    Video(Reception),
}

impl Participant {
    pub fn new(now: Moment, terms: Terms, opening: Opening) -> Self {
        let others = match terms.service {
            Service::McPtt => Others::Floor(Listener::default()),
            Service::McVideo => Others::Video(Reception::default()),
        };
        let mut shared = Shared { terms, outputs: VecDeque::new() };
        Self { permission: Permission::new(&mut shared, now, opening), shared, others }
    }

    /// With no priority given, the highest that was negotiated.
    pub fn request(&mut self, now: Moment, priority: Option<Priority>) {
        let max_priority = self.shared.terms.max_priority;
        self.permission.request(&mut self.shared, now, priority.unwrap_or(max_priority).min(max_priority));
    }

    pub fn set_urgency(&mut self, urgency: Urgency) {
        self.shared.terms.urgency = urgency;
    }

    pub fn release(&mut self, now: Moment) {
        self.permission.release(&mut self.shared, now);
    }

    pub fn ask_position(&mut self, now: Moment) {
        self.permission.ask_position(&mut self.shared, now);
    }

    pub fn may_send(&self) -> bool {
        self.permission.is_held()
    }

    /// Asks for the transmission that has this SSRC.
    pub fn start_receiving(&mut self, now: Moment, stream: Ssrc) {
        if let Others::Video(reception) = &mut self.others {
            reception.start(&mut self.shared, now, stream);
        }
    }

    pub fn stop_receiving(&mut self, now: Moment, stream: Ssrc) {
        if let Others::Video(reception) = &mut self.others {
            reception.stop(&mut self.shared, now, stream);
        }
    }

    /// Notes that RTP has arrived, and says whether it is to be played.
    pub fn admit_media(&mut self, now: Moment, ssrc: Ssrc) -> bool {
        match &mut self.others {
            Others::Floor(listener) => {
                listener.note_speech(now);
                !self.permission.is_held()
            }
            Others::Video(reception) => reception.admit(&mut self.shared, ssrc),
        }
    }

    pub fn handle_datagram(&mut self, now: Moment, datagram: &[u8]) {
        let protocol = Protocol::of(self.shared.terms.service);
        for (_, message) in ControlMessage::parse_all(datagram).filter(|(_, m)| m.kind.protocol() == protocol) {
            if let Some(ack) = message.acknowledgement(Source::PARTICIPANT) {
                self.shared.send(ack);
            }
            match &mut self.others {
                Others::Floor(listener) if listener.has_seen(&message) => continue,
                Others::Floor(listener) => listener.make_way_for(&mut self.shared, now, &message),
                Others::Video(_) => {}
            }
            self.permission.handle_message(&mut self.shared, now, &message);
            match &mut self.others {
                Others::Floor(listener) => listener.handle_message(&mut self.shared, now, &message),
                Others::Video(reception) => reception.handle_message(&mut self.shared, now, &message),
            }
        }
    }

    pub fn handle_timeout(&mut self, now: Moment) {
        self.permission.handle_timeout(&mut self.shared, now);
        match &mut self.others {
            Others::Floor(listener) => listener.handle_timeout(&mut self.shared, now),
            Others::Video(reception) => reception.handle_timeout(&mut self.shared, now),
        }
    }

    pub fn deadline(&self) -> Option<Moment> {
        let others = match &self.others {
            Others::Floor(listener) => listener.deadline(),
            Others::Video(reception) => reception.deadline(),
        };
        earliest([self.permission.deadline(), others])
    }

    pub fn poll(&mut self) -> Option<Output> {
        self.shared.outputs.pop_front()
    }
}

fn reason_in(message: &ControlMessage) -> Option<Reason> {
    Some((message.kind, message.get(field::CAUSE).unwrap_or(Cause::OTHER)))
}
