//! Whether the media of a group call is protected, and which participants lack the key.
//!
//! RTP is forwarded byte for byte, so the media is protected either for all participants or for none. A protected call
//! becomes unprotected only while a participant who has raised its emergency lacks the key. That participant must have
//! said so in a signed body.

use super::absentees::Absence;
use super::state::{GroupCall, GroupCallStage};
use crate::leg::{CallContext, LegSet, ReleaseCause};
use crate::procedure::emergency::MissingKey;
use crate::procedure::group_call::JoinRequest;
use crate::procedure::{Refusal, no_key_info, read_info};
use crate::sip::{LegId, Rejection};
use crate::wire::identity::Identity;
use crate::wire::multipart;
use crate::wire::rights::{EmergencyKind, Indications};
use crate::wire::sip::{ByeReason, Content, Message, Status};
use crate::wire::urgency::Urgency;
use crate::wire::xml::extension::{CalloutExtension, MediaStatement};
use crate::wire::xml::info::Info;

/// The initiator is told of at most this many members who rejected their invitation for lack of the key.
const MAX_UNREPORTED: usize = 16;

impl GroupCall {
    pub fn is_protected(&self) -> bool {
        self.formats.is_secure()
    }

    /// The statement about the media that goes into the signed info body. The SDP itself is not signed.
    pub fn media_statement(&self) -> Option<MediaStatement> {
        let statement = if self.is_protected() { MediaStatement::Protected(None) } else { MediaStatement::NoKey };
        self.wants_protection.then_some(statement)
    }

    /// Whether the caller's offer has the protection of the call, or the call is to become unprotected for this caller.
    pub fn fits_protection(&self, join_request: &JoinRequest, granted: Option<&Indications>) -> bool {
        let is_raiser = matches!(granted, Some(Indications::Raise { kind: EmergencyKind::Emergency, .. }))
            || self.has_raised_emergency(join_request.user());
        join_request.offer.is_secure() == self.is_protected() || (join_request.lacks_key && is_raiser)
    }

    /// Builds the 488 for an offer with the wrong protection. An emergency that the INVITE carries is still raised, and
    /// the group is notified.
    pub fn reject_protection(
        &mut self,
        context: &mut CallContext<'_>,
        legs: &mut LegSet,
        join_request: &JoinRequest,
        granted: Option<Indications>,
    ) -> Refusal {
        if let Some(indications @ Indications::Raise { .. }) = granted.filter(|_| self.is_protected()) {
            let change =
                self.apply_indications(context, &join_request.party, indications, join_request.emergency_details());
            self.notify_members(context, legs, change, None);
            context.record_departure(join_request.user(), &self.id, false);
        }
        let cause = if self.is_protected() { "the call's media is protected" } else { "the call's media is in clear" };
        // The response states the call's urgency, so that the client knows whether its policy lets it join again
        // without protection.
        let info = if self.is_protected() { Info::default() } else { no_key_info(join_request.request_id) };
        let info = EmergencyKind::of(self.urgency)
            .into_iter()
            .fold(info, |info, kind| info.with_indication(kind, self.kind().scope(), true));
        let content = Content::new().parts((info != Info::default()).then(|| info.to_part(self.service)));
        Refusal::new(
            Rejection { content, ..Rejection::because(Status::NOT_ACCEPTABLE_HERE, cause) },
            self.clause(),
            cause,
        )
    }

    /// Changes the protection for all participants when a user who raised the emergency and lacks the key has joined,
    /// or when the last such user has left.
    pub fn update_protection(&mut self, context: &mut CallContext<'_>, legs: &mut LegSet) {
        let needs_clear =
            self.urgency == Urgency::Emergency && self.keyless.values().any(|user| self.has_raised_emergency(user));
        if self.wants_protection && needs_clear == self.is_protected() {
            self.formats.set_secure(!needs_clear);
            self.absentees.expedite_all(context.now);
            Vec::from_iter(self.participants.keys().copied())
                .into_iter()
                .for_each(|leg| self.align_protection(context, legs, leg));
        }
    }

    /// Offers a participant the call's present protection, if the participant's session differs.
    pub fn align_protection(&mut self, context: &mut CallContext<'_>, legs: &mut LegSet, leg: LegId) {
        let is_secure = self.is_protected();
        let Some(call_leg) = legs
            .get(leg)
            .filter(|call_leg| call_leg.local_description().is_some_and(|ours| ours.is_secure() != is_secure))
        else {
            return;
        };
        if !call_leg.can_change_protection() {
            return self.end_and_invite_again(context, legs, leg);
        }
        legs.with(leg, |call_leg| call_leg.change_local_sdp(|ours| ours.set_secure(is_secure)));
        self.send_urgency_to(context, legs, leg, self.urgency);
    }

    /// Handles the rejection of one of our re-INVITEs. A participant that rejects a change of protection may still
    /// accept a new invitation.
    pub fn handle_reinvite_rejection(
        &mut self,
        context: &mut CallContext<'_>,
        legs: &mut LegSet,
        leg: LegId,
        response: &Message,
    ) {
        match self.participants.get(&leg) {
            Some(_) if self.wants_protection && response.status() == Some(Status::NOT_ACCEPTABLE_HERE) => {
                self.end_and_invite_again(context, legs, leg)
            }
            Some(participant) => context.record_departure(&participant.party.user.id, &self.id, false),
            None => {}
        }
    }

    /// Handles an INFO in which a participant reports whether it can decrypt the media. A missing key is reported to
    /// the sender that the INFO names, or else to all present senders.
    pub fn handle_key_report(
        &mut self,
        context: &mut CallContext<'_>,
        legs: &mut LegSet,
        leg: LegId,
        request: &Message,
    ) {
        let Some((info, participant)) = self.info_in(request).zip(self.participants.get(&leg)) else { return };
        let listener = participant.party.user.id.clone();
        match info.callout.lacks_key {
            Some(true) => {
                if self.with_outdated_key.insert(leg) {
                    context
                        .effects
                        .missing_keys
                        .push(MissingKey { user: listener.clone(), group: self.key_group().clone() });
                }
                let senders = self.arbiter().map(|arbiter| arbiter.senders()).unwrap_or_default();
                let named = info.request_uri.map(|sender| self.legs_of(&sender));
                named.unwrap_or(senders).into_iter().for_each(|sender| {
                    self.report_missing_key(context, legs, sender, &listener, info.callout.newest_key)
                });
            }
            Some(false) => {
                self.keyless.remove(&leg);
                self.with_outdated_key.remove(&leg);
            }
            None => {}
        }
    }

    /// Handles a 488 to an invitation. Returns an absence if the protection was the cause.
    pub fn handle_not_acceptable(
        &mut self,
        context: &mut CallContext<'_>,
        user: &Identity,
        response: &Message,
    ) -> Option<Absence> {
        let lacks_key = self.info_in(response).is_some_and(|info| info.callout.media == Some(MediaStatement::NoKey));
        if lacks_key {
            context.effects.missing_keys.push(MissingKey { user: user.clone(), group: self.key_group().clone() });
            if self.unreported_keyless.len() < MAX_UNREPORTED {
                self.unreported_keyless.push(user.clone());
            }
        }
        (lacks_key || (self.wants_protection && !self.is_protected())).then_some(Absence::OtherProtection)
    }

    /// Tells the initiator which members are left out because they lack the key.
    pub fn report_keyless_members(&mut self, context: &mut CallContext<'_>, legs: &mut LegSet) {
        if matches!(self.stage, GroupCallStage::Running(_)) {
            for user in std::mem::take(&mut self.unreported_keyless) {
                self.legs_of(&self.initiator)
                    .into_iter()
                    .for_each(|leg| self.report_missing_key(context, legs, leg, &user, None));
            }
        }
    }

    /// The refusal for a call that nobody has answered, if a member lacks the key.
    pub fn refusal_for_keys(&self) -> Option<ReleaseCause> {
        let cause = "nobody has answered, and a member lacks the group's key";
        (!self.unreported_keyless.is_empty())
            .then(|| Refusal::with_cause(Status::TEMPORARILY_UNAVAILABLE, self.clause(), cause).into())
    }

    fn end_and_invite_again(&mut self, context: &mut CallContext<'_>, legs: &mut LegSet, leg: LegId) {
        legs.with(leg, |call_leg| call_leg.end(&mut context.sip(), &ByeReason::ServerError.content(), None));
        if let Some(party) = self.remove(context, legs, leg) {
            self.record_absence(context.now, &party, Absence::Interrupted);
        }
    }

    fn report_missing_key(
        &self,
        context: &mut CallContext<'_>,
        legs: &mut LegSet,
        to: LegId,
        listener: &Identity,
        newest_key: Option<u32>,
    ) {
        let callout = CalloutExtension { lacks_key: Some(true), newest_key, ..CalloutExtension::default() };
        let body = Info { calling_user: Some(listener.clone()), callout, ..Info::default() }.to_part(self.service);
        legs.with(to, |call_leg| call_leg.send_info(&mut context.sip(), self.service, body));
    }

    fn has_raised_emergency(&self, user: &Identity) -> bool {
        self.raisers.get(user) == Some(&Urgency::Emergency)
    }

    /// The group whose key protects the media. An ad hoc call uses the key of the preconfigured group.
    pub fn key_group(&self) -> &Identity {
        self.info.preconfigured_group.as_ref().unwrap_or(&self.id)
    }

    fn info_in(&self, message: &Message) -> Option<Info> {
        read_info(&multipart::parts_of(message).ok()?, self.service).ok()?
    }
}
