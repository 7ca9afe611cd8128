//! Whether a group call's media is protected, and who lacks its key.
//!
//! RTP is forwarded byte for byte, so a call is protected or in clear for all. A protected call goes in clear only while
//! a participant who has raised its emergency lacks the key, on that participant's signed word.

use super::absentees::Absence;
use super::state::{GroupCall, Stage};
use crate::leg::{Context, LegSet, ReleaseCause};
use crate::procedure::group_call::JoinRequest;
use crate::procedure::{Refusal, info_among, no_key_statement};
use crate::sip::{Leg, Rejection};
use crate::wire::identity::Identity;
use crate::wire::multipart;
use crate::wire::rights::{Alarm, Claim};
use crate::wire::sip::{Content, Interruption, Message, Status};
use crate::wire::urgency::Urgency;
use crate::wire::xml::extension::{Extension, MediaStatement};
use crate::wire::xml::info::Info;

/// The initiator is told of at most so many members who refused for lack of the key before the call connected.
const MAX_UNREPORTED: usize = 16;

impl GroupCall {
    pub fn is_protected(&self) -> bool {
        self.formats.is_secure()
    }

    /// What the server signs of the call's media, since the SDP is not signed.
    pub fn media_statement(&self) -> Option<MediaStatement> {
        let statement = if self.is_protected() { MediaStatement::Protected(None) } else { MediaStatement::NoKey };
        self.wants_protection.then_some(statement)
    }

    /// Whether the entrant's offer fits the call, or the call is to go in clear for the entrant.
    pub fn fits_protection(&self, join_request: &JoinRequest, granted: Option<&Claim>) -> bool {
        let is_raiser = matches!(granted, Some(Claim::Raise { alarm: Alarm::Emergency, .. }))
            || self.has_raised_emergency(join_request.user());
        join_request.offer.is_secure() == self.is_protected() || (join_request.lacks_key && is_raiser)
    }

    /// An emergency that comes with the refused INVITE is still raised, and the group is told.
    pub fn refuse_protection(
        &mut self,
        context: &mut Context<'_>,
        legs: &mut LegSet,
        join_request: &JoinRequest,
        granted: Option<Claim>,
    ) -> Refusal {
        if let Some(claim @ Claim::Raise { .. }) = granted.filter(|_| self.is_protected()) {
            let change = self.enact(context, &join_request.party, claim, join_request.details());
            self.spread(context, legs, change, None);
            context.note_departure(join_request.user(), &self.id, false);
        }
        let cause = if self.is_protected() { "the call's media is protected" } else { "the call's media is in clear" };
        // With the urgency, so that a client knows whether its policy lets it come again in clear.
        let info = if self.is_protected() { Info::default() } else { no_key_statement(join_request.request_id) };
        let info =
            Alarm::of(self.urgency).into_iter().fold(info, |info, it| info.indicating(it, self.kind().scope(), true));
        let content = Content::new().parts((info != Info::default()).then(|| info.to_part(self.service)));
        Refusal::new(
            Rejection { content, ..Rejection::because(Status::NOT_ACCEPTABLE_HERE, cause) },
            self.clause(),
            cause,
        )
    }

    /// Changes the protection for all, if a raiser who lacks the key has come or the last has gone.
    pub fn follow_keys(&mut self, context: &mut Context<'_>, legs: &mut LegSet) {
        let needs_clear =
            self.urgency == Urgency::Emergency && self.keyless.values().any(|it| self.has_raised_emergency(it));
        if self.wants_protection && needs_clear == self.is_protected() {
            self.formats.set_secure(!needs_clear);
            self.absentees.hasten_all(context.now);
            Vec::from_iter(self.joined.keys().copied())
                .into_iter()
                .for_each(|leg| self.align_protection(context, legs, leg));
        }
    }

    /// Offers a participant the protection that the call has now, if its session has another.
    pub fn align_protection(&mut self, context: &mut Context<'_>, legs: &mut LegSet, leg: Leg) {
        let is_secure = self.is_protected();
        let Some(link) =
            legs.get(leg).filter(|link| link.local_description().is_some_and(|it| it.is_secure() != is_secure))
        else {
            return;
        };
        if !link.can_change_protection() {
            return self.invite_afresh(context, legs, leg);
        }
        legs.with(leg, |link| link.amend(|ours| ours.set_secure(is_secure)));
        self.restate_to(context, legs, leg, self.urgency);
    }

    /// A participant that refuses the change of protection may still take a new invitation.
    pub fn handle_refused_proposal(
        &mut self,
        context: &mut Context<'_>,
        legs: &mut LegSet,
        leg: Leg,
        response: &Message,
    ) {
        match self.joined.get(&leg) {
            Some(_) if self.wants_protection && response.status() == Some(Status::NOT_ACCEPTABLE_HERE) => {
                self.invite_afresh(context, legs, leg)
            }
            Some(participant) => context.note_departure(&participant.party.user.id, &self.id, false),
            None => {}
        }
    }

    /// A listener's INFO that says whether it can open what it is sent. The sender whom the INFO names is told.
    pub fn handle_key_report(&mut self, context: &mut Context<'_>, legs: &mut LegSet, leg: Leg, request: &Message) {
        let Some((info, participant)) = self.info_in(request).zip(self.joined.get(&leg)) else { return };
        let listener = participant.party.user.id.clone();
        match info.callout.lacks_key {
            Some(true) => {
                if self.outdated.insert(leg) {
                    context.effects.missing_keys.push([listener.clone(), self.key_group().clone()]);
                }
                let senders = self.arbiter().map(|arbiter| arbiter.senders()).unwrap_or_default();
                let named = info.request_uri.map(|sender| self.legs_of(&sender));
                named
                    .unwrap_or(senders)
                    .into_iter()
                    .for_each(|sender| self.report_key(context, legs, sender, &listener, info.callout.newest_key));
            }
            Some(false) => {
                self.keyless.remove(&leg);
                self.outdated.remove(&leg);
            }
            None => {}
        }
    }

    /// Says why an invitation was refused with 488, if the protection was the cause.
    pub fn note_unacceptable(
        &mut self,
        context: &mut Context<'_>,
        user: &Identity,
        response: &Message,
    ) -> Option<Absence> {
        let lacks_key = self.info_in(response).is_some_and(|info| info.callout.media == Some(MediaStatement::NoKey));
        if lacks_key {
            context.effects.missing_keys.push([user.clone(), self.key_group().clone()]);
            if self.unreported.len() < MAX_UNREPORTED {
                self.unreported.push(user.clone());
            }
        }
        (lacks_key || (self.wants_protection && !self.is_protected())).then_some(Absence::OtherProtection)
    }

    /// Tells the initiator who is left out for lack of the key.
    pub fn report_refusals(&mut self, context: &mut Context<'_>, legs: &mut LegSet) {
        if matches!(self.stage, Stage::Running(_)) {
            for user in std::mem::take(&mut self.unreported) {
                self.legs_of(&self.initiator)
                    .into_iter()
                    .for_each(|leg| self.report_key(context, legs, leg, &user, None));
            }
        }
    }

    /// For the end of a call that nobody has answered.
    pub fn refusal_for_keys(&self) -> Option<ReleaseCause> {
        let cause = "nobody has answered, and a member lacks the group's key";
        (!self.unreported.is_empty())
            .then(|| Refusal::open(Status::TEMPORARILY_UNAVAILABLE, self.clause(), cause).into())
    }

    fn invite_afresh(&mut self, context: &mut Context<'_>, legs: &mut LegSet, leg: Leg) {
        legs.with(leg, |link| link.end(&mut context.sip(), &Interruption::ServerError.content(), None));
        if let Some(party) = self.remove(context, legs, leg) {
            self.note_absence(context.now, &party, Absence::Interrupted);
        }
    }

    fn report_key(
        &self,
        context: &mut Context<'_>,
        legs: &mut LegSet,
        to: Leg,
        listener: &Identity,
        newest_key: Option<u32>,
    ) {
        let callout = Extension { lacks_key: Some(true), newest_key, ..Extension::default() };
        let body = Info { calling_user: Some(listener.clone()), callout, ..Info::default() }.to_part(self.service);
        legs.with(to, |link| link.inform(&mut context.sip(), self.service, body));
    }

    fn has_raised_emergency(&self, user: &Identity) -> bool {
        self.raisers.get(user) == Some(&Urgency::Emergency)
    }

    /// An ad hoc call borrows the key of another group.
    pub fn key_group(&self) -> &Identity {
        self.info.preconfigured_group.as_ref().unwrap_or(&self.id)
    }

    fn info_in(&self, message: &Message) -> Option<Info> {
        info_among(&multipart::parts_of(message).ok()?, self.service).ok()?
    }
}
