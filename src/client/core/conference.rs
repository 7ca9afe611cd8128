//! The subscription to the conference event package, which tells who is in a group call (TS 24.281 9.2.3.2).

use std::collections::BTreeSet;
use std::time::Duration;

use super::Context;
use super::subscriber::{Heard, Subscriber};
use crate::client::Event;
use crate::sip;
use crate::time::{Moment, earliest};
use crate::wire::identity::Identity;
use crate::wire::service::Service;
use crate::wire::sip::Name;
use crate::wire::xml::conference;
use crate::wire::xml::info::Info;

/// Limits the memory that a server can make the client use.
const MAX_PARTICIPANTS: usize = 20_000;
/// A long participant list arrives as one full document followed by partial documents. So a user who is missing from a
/// full document counts as having left only after this time.
const PAGING_TIME: Duration = Duration::from_secs(2);

/// Tracks the participants of one group call, and reports who joins and leaves.
pub struct Roster {
    pub subscriber: Subscriber,
    present: BTreeSet<Identity>,
    /// The known participants whom the documents since the last full document have not listed.
    left_out: BTreeSet<Identity>,
    /// The time at which the unconfirmed participants count as having left.
    judge_at: Option<Moment>,
}

impl Roster {
    pub fn follow(context: &mut Context<'_>, service: Service, session: &str, group: Option<Identity>) -> Self {
        let content = context
            .device
            .identity()
            .header(Name::Accept, conference::CONTENT_TYPE)
            .headers(Name::AcceptContact, service.accept_contact())
            .header(Name::PPreferredService, service.names().icsi)
            .parts([Info { request_uri: group, ..Info::default() }.to_part(service)]);
        let subscriber = Subscriber::start(context, session.to_owned(), conference::EVENT, content);
        Self { subscriber, present: BTreeSet::new(), left_out: BTreeSet::new(), judge_at: None }
    }

    pub fn handle_event(&mut self, context: &mut Context<'_>, event: sip::Event) {
        let parts = match self.subscriber.handle_event(context, event) {
            Some(Heard::Notice(parts)) => parts,
            Some(Heard::Refusal(refusal)) => return context.tell(Event::RequestRefused(refusal)),
            None => return,
        };
        let body = parts.iter().find(|part| part.is(conference::CONTENT_TYPE));
        let Some(Ok(roster)) = body.map(|body| conference::Roster::parse(&body.content)) else { return };
        if roster.is_full && !self.present.is_empty() {
            (self.left_out, self.judge_at) = (self.present.clone(), Some(context.now + PAGING_TIME));
        }
        roster.users.into_iter().for_each(|(user, is_present)| self.note(context, user, is_present));
    }

    pub fn handle_timeout(&mut self, context: &mut Context<'_>) {
        self.subscriber.handle_timeout(context);
        if context.now.expires(&mut self.judge_at) {
            std::mem::take(&mut self.left_out).into_iter().for_each(|user| self.note(context, user, false));
        }
    }

    pub fn present(&self) -> impl Iterator<Item = &Identity> {
        self.present.iter()
    }

    pub fn deadline(&self) -> Option<Moment> {
        earliest([self.subscriber.deadline(), self.judge_at])
    }

    fn note(&mut self, context: &mut Context<'_>, user: Identity, is_present: bool) {
        self.left_out.remove(&user);
        match is_present {
            true if self.present.len() < MAX_PARTICIPANTS && self.present.insert(user.clone()) => {
                context.tell(Event::Joined(user))
            }
            false if self.present.remove(&user) => context.tell(Event::Left(user)),
            _ => {}
        }
    }
}
