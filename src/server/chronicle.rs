//! Recording the steps of a running call in the call's trace, the counters and the log.

use std::fmt;
use std::sync::Arc;

use super::dispatch::Dispatcher;
use super::node::Node;
use super::registry::Handle;
use crate::call::Call;
use crate::leg::{Input, ReleaseCause};
use crate::observe::{Counter, Direction, End, Party, Story, What};
use crate::procedure::{CallKind, CallSummary, Refusal};
use crate::sip::Leg;
use crate::time::Moment;
use crate::wire::control::{ControlMessage, Kind, Protocol};
use crate::wire::sip::Method;
use crate::wire::urgency::Urgency;

/// The logger of one call, for the length of one step.
pub struct Chronicle<'a> {
    pub node: &'a Node,
    pub handle: Handle,
    pub call: &'a Call,
    /// `None` for a pre-established session.
    pub story: Option<&'a Arc<Story>>,
    pub now: Moment,
}

/// A request to join a group call. If the request is refused, it is recorded as a failed call of its own.
pub struct Joiner {
    heading: CallSummary,
    urgency: Urgency,
    method: Method,
}

/// The state of a call before a step.
#[derive(Clone, Copy)]
pub struct Before {
    pub was_connected: bool,
    pub urgency: Urgency,
}

impl Chronicle<'_> {
    /// Adds a received control message to the ladder. For a request to join, returns the facts that are needed to
    /// record a refusal of that request.
    pub fn note_input(&self, input: &Input) -> Option<Box<Joiner>> {
        match input {
            Input::Control(leg, datagram) => {
                let kind = ControlMessage::kind_in(datagram)?;
                let (story, leg) = self.owner_of_control(*leg, kind)?;
                story.note(self.now, |ladder| ladder.party_on(leg), Direction::In, What::Control(kind));
                None
            }
            Input::Join(joining) => {
                let (request, join_request) = (&joining.invite, &joining.join_request);
                let heading = self.call.heading(&request.message, request.source)?;
                let heading = CallSummary { from: Some(join_request.user().clone()), ..heading };
                Some(Joiner { heading, urgency: join_request.urgency, method: request.message.method() }.into())
            }
            _ => None,
        }
    }

    /// Records the changes that a step has made. Must be called before the dispatcher sends the step's messages.
    pub fn note_step(&self, dispatcher: &mut Dispatcher, before: Before) {
        for (leg, kind) in dispatcher.spoken.drain(..) {
            if let Some((story, leg)) = self.owner_of_control(leg, kind) {
                dispatcher.witness.hear_spoken(story, self.now, leg, kind);
            }
        }
        let Some(story) = self.story else { return };
        if self.call.is_group() {
            let mut progress = story.progress();
            for leg in dispatcher.commands.iter().map(|(leg, _)| *leg).chain(dispatcher.changed_legs.iter().copied()) {
                let Some(attendee) = self.call.attendee_on(leg) else { continue };
                progress.ladder.seat(&attendee.user, Some(leg));
                if attendee.has_joined {
                    progress.note_joined(attendee.user);
                }
            }
        }
        let (urgency, _) = self.call.rank();
        if urgency != before.urgency {
            story.set_urgency(urgency);
        }
        if !before.was_connected && self.call.is_connected() {
            let mut progress = story.progress();
            progress.connected = Some(self.now);
            self.node.observer.set_up_times[usize::from(progress.has_rung)].observe(self.now.since(story.started));
            self.node.counters.count(Counter::CallsConnected);
            drop(progress);
            self.log(format_args!("connected, {}", describe_media(self.call.is_protected() == Some(true))));
        }
        // The protection of a private call never changes once the call is connected.
        if !before.was_connected || !self.call.is_private() {
            self.note_protection(story);
        }
    }

    /// Records the refusal of a request within a call that goes on.
    pub fn note_refusal(&self, refusal: &Refusal, joiner: Option<&Joiner>) {
        self.node.counters.count(Counter::CallsRefused);
        self.log(format_args!("has refused a request with {refusal}"));
        let Some(call) = self.story else { return };
        let (heading, urgency) = match joiner {
            Some(Joiner { heading, urgency, .. }) => (heading.clone(), *urgency),
            None => (CallSummary { kind: CallKind::OtherRequest, ..call.heading.clone() }, Urgency::Normal),
        };
        let id = self.node.id_of(self.node.name_refusal());
        let story = Story::new(id, heading, urgency, (self.now, call.unix_time_at(self.now)));
        if let Some(&Joiner { method, .. }) = joiner {
            let answer = What::Response(method, refusal.rejection.status);
            for (direction, what) in [(Direction::In, What::Request(method)), (Direction::Out, answer)] {
                story.note(self.now, |_| Some(Party::CALLER), direction, what);
            }
        }
        self.node.observer.conclude(story.into(), End { part_of: Some(call.id), ..End::of_refusal(self.now, refusal) });
    }

    pub fn note_ending(&self, ending: &ReleaseCause) {
        match ending {
            ReleaseCause::Refused(refusal) if refusal.is_routine() => return,
            // The call that replaces this call gets the call record.
            ReleaseCause::Readmitted => return self.log(format_args!("ended: {ending}")),
            ReleaseCause::Refused(refusal) => {
                self.node.counters.count(Counter::CallsRefused);
                self.log(format_args!("refused with {refusal}"));
            }
            _ => {
                if matches!(ending, ReleaseCause::Panic) {
                    self.node.counters.count(Counter::CallsPanicked);
                }
                self.log(format_args!("ended: {ending}"));
            }
        }
        if let Some(story) = self.story {
            let end = End::of(self.now, ending, self.call.is_connected());
            let is_recorded_elsewhere = self.call.is_recorded_elsewhere(ending);
            self.node.observer.conclude(story.clone(), End { is_recorded_elsewhere, ..end });
        }
    }

    /// Records whether the call's media is protected now, and logs a change.
    pub fn note_protection(&self, story: &Story) {
        let Some(is_protected) = self.call.is_protected() else { return };
        let mut progress = story.progress();
        if progress.is_protected.replace(is_protected) == Some(!is_protected) {
            tracing::warn!(call = %story.id, "{} goes on {}", self.call, describe_media(is_protected));
        }
        if !is_protected && progress.has_been_clear != Some(true) {
            self.node.counters.count(Counter::CallsInClear);
        }
        *progress.has_been_clear.get_or_insert(false) |= !is_protected;
    }

    /// Returns the trace and the leg in which a control message is recorded.
    ///
    /// A pre-established session adds only its MCPC messages to the ladder of its call. The session passes all other
    /// control messages on to the call, which records them itself.
    fn owner_of_control(&self, leg: Leg, kind: Kind) -> Option<(Arc<Story>, Leg)> {
        match self.story {
            Some(story) => Some((story.clone(), leg)),
            None if kind.protocol() == Protocol::Session => self.node.borrower_of(self.handle),
            None => None,
        }
    }

    fn log(&self, what: fmt::Arguments<'_>) {
        tracing::info!(call = %self.node.id_of(self.handle), "{} {what}", self.call);
    }
}

fn describe_media(is_protected: bool) -> &'static str {
    if is_protected { "with protected media" } else { "with media in clear" }
}
