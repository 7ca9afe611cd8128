//! An outgoing call until it is answered: its INVITE, and the refusals that call for another.

use super::call::info_in;
use super::emergency::{Opening, Stake};
use super::keying::Keying;
use super::logon::News;
use super::{Context, Device, MAX_CHALLENGES, offer};
use crate::client::options::Target;
use crate::client::{CallKind, CallOptions, EndReason, Refusal};
use crate::sip::Session;
use crate::wire::identity::Identity;
use crate::wire::sip::{AnswerMode, Message, Method, Name, Status};
use crate::wire::urgency::Urgency;
use crate::wire::xml::info::Info;
use crate::wire::xml::resource_lists;

pub struct Attempt {
    pub options: CallOptions,
    pub has_rung: bool,
    pub opening: Opening,
    pub keying: Keying,
    challenges: u8,
    log_on: Renewal,
    delays: u8,
    /// Once the server has named the holder of the alias that we called.
    pub holder: Option<Identity>,
}

/// A server that has forgotten us gets one more try, once we have logged on again.
enum Renewal {
    Unneeded,
    Awaited(Refusal),
    Done,
}

impl Attempt {
    pub fn start(
        context: &mut Context<'_>,
        options: &CallOptions,
        opening: Opening,
        keying: Keying,
    ) -> (Self, Session) {
        let attempt = Self {
            options: options.clone(),
            has_rung: false,
            opening,
            keying,
            challenges: 0,
            log_on: Renewal::Unneeded,
            delays: 0,
            holder: None,
        };
        let session = attempt.invite_afresh(context);
        (attempt, session)
    }

    pub fn awaits_log_on(&self) -> bool {
        matches!(self.log_on, Renewal::Awaited(_))
    }

    pub fn follow_log_on(&mut self, context: &mut Context<'_>, session: &mut Session, news: News) -> Option<EndReason> {
        let Renewal::Awaited(refusal) = &self.log_on else { return None };
        if self.opening.urgency.is_raised() && news.is_worth_waiting(&mut self.delays) {
            return None;
        }
        if news.is_failure() {
            return Some(EndReason::Refused(refusal.clone()));
        }
        self.log_on = Renewal::Done;
        self.start_again(context, session)
    }

    pub fn handle_refusal(
        &mut self,
        context: &mut Context<'_>,
        session: &mut Session,
        stake: &mut Stake,
        response: &Message,
    ) -> Option<EndReason> {
        let (refusal, config) = (Refusal::of(response), &context.device.config);
        let is_forgotten = refusal.shows_us_forgotten() && config.logs_on();
        let is_redirected =
            response.status() == Some(Status::MULTIPLE_CHOICES) && self.options.calls_alias && self.holder.is_none();
        let info = info_in(response, self.options.service).unwrap_or_default();
        // The call that we would join may be an emergency.
        let may_go_in_clear = self.may_go_in_clear(context, info.urgency());
        if self.challenges < MAX_CHALLENGES && context.authenticator.learn(config, response) {
            self.challenges += 1;
            self.invite(context, session);
        } else if is_forgotten && matches!(self.log_on, Renewal::Unneeded) {
            self.log_on = Renewal::Awaited(refusal);
        } else if let Some(holder) = info.request_uri.filter(|_| is_redirected) {
            self.holder = Some(holder);
            return self.start_again(context, session);
        } else if response.status() == Some(Status::FORBIDDEN) && stake.disinherit(context, &mut self.opening) {
            return self.start_again(context, session);
        } else if response.status() == Some(Status::NOT_ACCEPTABLE_HERE) && may_go_in_clear {
            self.go_in_clear(context, session);
        } else {
            return Some(EndReason::Refused(refusal));
        }
        None
    }

    pub fn may_go_in_clear(&self, context: &Context<'_>, urgency: Urgency) -> bool {
        self.keying.is_secure()
            && context.device.config.protection.media.allows_clear(self.opening.urgency.max(urgency))
    }

    pub fn go_in_clear(&mut self, context: &mut Context<'_>, session: &mut Session) {
        (self.challenges, self.keying) = (0, Keying::Clear);
        *session = self.invite_afresh(context);
    }

    /// With a new key, since the callee or the urgency may be another.
    fn start_again(&mut self, context: &mut Context<'_>, session: &mut Session) -> Option<EndReason> {
        match Keying::choose(context, &self.options, self.holder.as_ref(), self.opening.urgency) {
            Ok(keying) => (self.challenges, self.keying) = (0, keying),
            Err(error) => return Some(error.ending()),
        }
        *session = self.invite_afresh(context);
        None
    }

    fn invite_afresh(&self, context: &mut Context<'_>) -> Session {
        let target = match &self.options.target {
            Target::Session(session) => session.clone(),
            _ => context.device.service_identity(self.options.service),
        };
        let mut session = context.outgoing_session(self.options.service, &target);
        self.invite(context, &mut session);
        session
    }

    fn invite(&self, context: &mut Context<'_>, session: &mut Session) {
        let (device, options, service) = (&*context.device, &self.options, self.options.service);
        let mut info = Info {
            calls_alias: (options.calls_alias && self.holder.is_none()).then_some(true),
            called_alias: self.holder.as_ref().and(options.callee().cloned()),
            end_to_end_security: (options.kind == CallKind::Adhoc && self.keying.is_secure()).then_some(true),
            ..info_for(options, device)
        };
        let mut list = None;
        match (&options.target, options.kind) {
            (Target::One(group), CallKind::Prearranged | CallKind::Chat) => info.request_uri = Some(group.clone()),
            (Target::One(group), _) if options.calls_alert_group => info.request_uri = Some(group.clone()),
            (Target::One(callee), _) => list = Some(resource_lists::to_part([self.holder.as_ref().unwrap_or(callee)])),
            (Target::List(users), _) => list = Some(resource_lists::to_part(users)),
            (Target::Criteria(_) | Target::Session(_), _) => {}
        }
        let (info, of_urgency) = self.opening.express(context, service, options.kind, info);
        let content = wishes_in(options)
            .fold(device.identity(), |content, (name, value)| content.header(name, value))
            .header(Name::PPreferredService, service.names().icsi)
            .parts([info.to_part(service)].into_iter().chain(list))
            .merge(of_urgency);
        let offer = self.keying.apply(offer::offer(device, options, context.random));
        let content = context.authorise(Method::Invite, session.dialog().remote_target(), content);
        session.invite(&mut context.sip(), offer, content);
    }
}

/// What an INVITE and a REFER have alike.
pub fn info_for(options: &CallOptions, device: &Device) -> Info {
    Info {
        session_type: Some(options.kind.session_type()),
        client_id: Some(device.client_id.clone()),
        broadcast: options.is_broadcast.then_some(true),
        alias: options.alias.clone(),
        calls_alert_group: options.calls_alert_group.then_some(true),
        participants_criteria: if let Target::Criteria(criteria) = &options.target {
            Some(criteria.clone())
        } else {
            None
        },
        ..Info::default()
    }
}

/// The headers that say which device is to take the call, and how.
pub fn wishes_in(options: &CallOptions) -> impl Iterator<Item = (Name, String)> {
    let modes = [
        (Name::AnswerMode, options.answer_mode),
        (Name::PrivAnswerMode, options.forces_answer.then_some(AnswerMode::Automatic)),
    ];
    let modes = modes.into_iter().filter_map(|(name, mode)| Some((name, mode?.header_value().to_owned())));
    options.service.accept_contact().into_iter().map(|value| (Name::AcceptContact, value.to_string())).chain(modes)
}
