//! Whether the media of a group call is protected, and which participants lack the key.
//!
//! RTP is forwarded byte for byte, so the media is protected either for all participants or for none. A protected call
//! becomes unprotected only while a participant who has raised its emergency lacks the key. That participant must have
//! said so in a signed body.

use super::absentees::Absence;
use super::state::{GroupCall, GroupCallStage};
use crate::leg::CallContext;
use crate::procedure::emergency::MissingKey;
use crate::procedure::group_call::JoinRequest;
use crate::procedure::{Refusal, info_of, no_key_info};
use crate::sip::{LegId, Rejection};
use crate::wire::sip::{ByeReason, Content, Message, Status};
use crate::wire::xml::{CalloutExtension, MediaStatement};
use crate::wire::{EmergencyKind, Identity, Indications, Info, Urgency};

/// The initiator is told of at most this many members who rejected their invitation for lack of the key.
const MAX_UNREPORTED: usize = 16;

impl GroupCall {
    pub fn is_protected(&self) -> bool {
        self.formats.is_secure()
    }

    /// Whether our SDP on a leg has protected media. `None` if the leg has no SDP yet.
    pub fn is_leg_protected(&self, leg: LegId) -> Option<bool> {
        Some(self.legs.get(leg)?.local_description()?.is_secure())
    }

    /// The statement about the media that goes into the signed info body. The SDP itself is not signed.
    pub fn media_statement(&self) -> Option<MediaStatement> {
        let statement = if self.is_protected() { MediaStatement::Protected(None) } else { MediaStatement::NoKey };
        self.wants_protection.then_some(statement)
    }

    /// Whether the caller's offer has the protection of the call, or the call is to become unprotected for this caller.
    pub fn fits_protection(&self, join_request: &JoinRequest, granted: Option<&Indications>) -> bool {
        let is_originator = matches!(granted, Some(Indications::Raise { kind: EmergencyKind::Emergency, .. }))
            || self.has_raised_emergency(join_request.user());
        join_request.offer.is_secure() == self.is_protected() || (join_request.lacks_key && is_originator)
    }

    /// Builds the 488 for an offer with the wrong protection. An emergency that the INVITE carries is still raised, and
    /// the group is notified.
    pub fn reject_protection(
        &mut self,
        context: &mut CallContext<'_>,
        join_request: &JoinRequest,
        granted: Option<Indications>,
    ) -> Refusal {
        if let Some(indications @ Indications::Raise { .. }) = granted.filter(|_| self.is_protected()) {
            let change =
                self.apply_indications(context, &join_request.party, indications, join_request.emergency_details());
            self.notify_members(context, change, None);
            context.record_departure(join_request.user(), &self.id, false);
        }
        let cause = if self.is_protected() { "the call's media is protected" } else { "the call's media is in clear" };
        // The response states the call's urgency, so that the client knows whether its policy lets it join again
        // without protection.
        let info = if self.is_protected() { Info::default() } else { no_key_info(join_request.request_id) };
        let kind = EmergencyKind::of(self.urgency);
        let info = kind.into_iter().fold(info, |info, kind| info.with_indication(kind, self.kind().scope(), true));
        let content = Content::new().parts((info != Info::default()).then(|| info.to_part(self.service)));
        let rejection = Rejection { content, ..Rejection::because(Status::NOT_ACCEPTABLE_HERE, cause) };
        Refusal::new(rejection, self.clause(), cause)
    }

    /// Changes the protection for all participants when a user who raised the emergency and lacks the key has joined,
    /// or when the last such user has left.
    pub fn update_protection(&mut self, context: &mut CallContext<'_>) {
        let needs_clear =
            self.urgency == Urgency::Emergency && self.keyless.values().any(|user| self.has_raised_emergency(user));
        if self.wants_protection && needs_clear == self.is_protected() {
            self.formats.set_secure(!needs_clear);
            self.absentees.expedite_all(context.now);
            for leg in Vec::from_iter(self.participants.keys().copied()) {
                self.align_protection(context, leg);
            }
        }
    }

    /// Offers a participant the call's present protection, if the participant's session differs.
    pub fn align_protection(&mut self, context: &mut CallContext<'_>, leg: LegId) {
        let is_secure = self.is_protected();
        let needs_change = self.is_leg_protected(leg) == Some(!is_secure);
        let Some(call_leg) = self.legs.get_mut(leg).filter(|_| needs_change) else { return };
        if !call_leg.can_change_protection() {
            return self.end_and_invite_again(context, leg);
        }
        call_leg.change_local_sdp(|ours| ours.set_secure(is_secure));
        self.send_urgency_to(context, leg, self.urgency);
    }

    /// Handles the rejection of one of our re-INVITEs. A participant that rejects a change of protection may still
    /// accept a new invitation.
    pub fn handle_reinvite_rejection(&mut self, context: &mut CallContext<'_>, leg: LegId, response: &Message) {
        match self.participants.get(&leg) {
            Some(_) if self.wants_protection && response.status() == Some(Status::NOT_ACCEPTABLE_HERE) => {
                self.end_and_invite_again(context, leg)
            }
            Some(participant) => context.record_departure(&participant.party.user.id, &self.id, false),
            None => {}
        }
    }

    /// Handles an INFO in which a participant reports whether it can decrypt the media. A missing key is reported to
    /// the sender that the INFO names, or else to all present senders.
    pub fn handle_key_report(&mut self, context: &mut CallContext<'_>, leg: LegId, request: &Message) {
        let Some((info, participant)) = info_of(request, self.service).zip(self.participants.get(&leg)) else { return };
        let listener = participant.party.user.id.clone();
        match info.callout.lacks_key {
            Some(true) => {
                if self.with_outdated_key.insert(leg) {
                    self.record_missing_key(context, &listener);
                }
                let senders = self.control_server().map(|control_server| control_server.senders()).unwrap_or_default();
                let named = info.request_uri.map(|sender| self.legs_of(&sender));
                for sender in named.unwrap_or(senders) {
                    self.report_missing_key(context, sender, &listener, info.callout.newest_key);
                }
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
        let lacks_key =
            info_of(response, self.service).is_some_and(|info| info.callout.media == Some(MediaStatement::NoKey));
        if lacks_key {
            self.record_missing_key(context, user);
            if self.unreported_keyless.len() < MAX_UNREPORTED {
                self.unreported_keyless.push(user.clone());
            }
        }
        (lacks_key || (self.wants_protection && !self.is_protected())).then_some(Absence::OtherProtection)
    }

    /// Tells the initiator which members are left out because they lack the key.
    pub fn report_keyless_members(&mut self, context: &mut CallContext<'_>) {
        if matches!(self.stage, GroupCallStage::Running(_)) {
            for user in std::mem::take(&mut self.unreported_keyless) {
                for leg in self.legs_of(&self.initiator) {
                    self.report_missing_key(context, leg, &user, None);
                }
            }
        }
    }

    fn end_and_invite_again(&mut self, context: &mut CallContext<'_>, leg: LegId) {
        self.legs.with(leg, |call_leg| call_leg.end(context, &ByeReason::ServerError.content(), None));
        if let Some(party) = self.remove(context, leg) {
            self.record_absence(context.now, &party, Absence::Interrupted);
        }
    }

    fn report_missing_key(
        &mut self,
        context: &mut CallContext<'_>,
        to: LegId,
        listener: &Identity,
        newest_key: Option<u32>,
    ) {
        let callout = CalloutExtension { lacks_key: Some(true), newest_key, ..CalloutExtension::default() };
        let body = Info { calling_user: Some(listener.clone()), callout, ..Info::default() }.to_part(self.service);
        self.legs.with(to, |call_leg| call_leg.send_info(context, self.service, body));
    }

    fn has_raised_emergency(&self, user: &Identity) -> bool {
        self.originators.get(user) == Some(&Urgency::Emergency)
    }

    /// Records that a user lacks the key that protects the media. An ad hoc call uses the key of the preconfigured
    /// group.
    pub fn record_missing_key(&self, context: &mut CallContext<'_>, user: &Identity) {
        let group = self.info.preconfigured_group.as_ref().unwrap_or(&self.id).clone();
        context.effects.missing_keys.push(MissingKey { user: user.clone(), group });
    }
}
