use super::call_leg::CallLeg;
use super::context::Context;
use crate::directory::Function;
use crate::procedure::pre_established::SessionReservation;
use crate::procedure::{Commencement, ForkTarget, Party, focus, plain_contact};
use crate::sip::{Hop, Leg, Session};
use crate::time::Moment;
use crate::wire::control::LONGEST_FIELD;
use crate::wire::sdp::Description;
use crate::wire::service::Service;
use crate::wire::sip::{AnswerMode, Content};
use crate::wire::xml::info::{Info, SessionType};

/// How a call comes to a device (6.3.2.2.5 and 6.3.2.2.6).
pub enum Approach {
    /// With the value of Replaces, if it takes the place of a pre-established session.
    Invite(Option<String>),
    Session(SessionReservation, AnswerMode),
}

impl ForkTarget {
    /// Only its first invitation may use a session, so that one which has died costs no call.
    pub fn approach(
        &mut self,
        context: &Context<'_>,
        (service, party): (Service, Option<&Party>),
        commencement: Commencement,
        (info, offer): (&Info, &Description),
    ) -> Approach {
        let is_first = !std::mem::replace(&mut self.is_on_demand, true);
        let Some(own_mode) = self.answer_mode.filter(|_| is_first) else { return Approach::Invite(None) };
        let Some(reservation) = party.and_then(|party| context.session_handles.lend(service, party, offer)) else {
            return Approach::Invite(None);
        };
        // Connect cannot say these.
        let is_plain = info.broadcast.is_none()
            && info.preconfigured_group.is_none()
            && offer.key_message().is_none_or(|message| message.len() <= LONGEST_FIELD)
            && !matches!(info.session_type, Some(SessionType::VideoPush | SessionType::VideoPull));
        match (commencement, own_mode) {
            _ if info.urgency().is_raised() => Approach::Invite(Some(reservation.session_handle.replaces())),
            (Commencement::Forced | Commencement::ForcedManual(_), _) => {
                Approach::Invite(Some(reservation.session_handle.replaces()))
            }
            // Only the device can weigh that wish against its user's setting.
            (Commencement::Requested(AnswerMode::Automatic), AnswerMode::Manual) => Approach::Invite(None),
            _ if !is_plain => Approach::Invite(None),
            (Commencement::Requested(mode), _) | (Commencement::Unspecified, mode) => {
                Approach::Session(reservation, mode)
            }
        }
    }

    pub fn invite(
        &self,
        context: &mut Context<'_>,
        service: Service,
        (leg, hop): (Leg, Hop),
        offer: Description,
        (content, until): (Content, Option<Moment>),
    ) -> CallLeg {
        let content = until.into_iter().fold(content, |it, until| self.with_deadline(context.directory, until, it));
        let (from, tag) = (service.identity_in(&context.settings.domain), context.names.tag(leg, context.random));
        let addressing = self.addressing(context.names.call_id(context.random), (&from, &tag), hop);
        let contact = match self.function {
            Some(Function::Controlling) => plain_contact(service, hop),
            _ => focus(service, hop, context.names),
        };
        let mut session = Session::outgoing(leg, addressing, contact, context.settings.session_interval);
        session.invite(&mut context.sip(), offer, content);
        CallLeg::OnDemand(session)
    }
}
