//! One call's urgency: asking to raise and to cancel it, and following the server (TS 24.281 6.2.8).

use std::collections::VecDeque;

use super::{Counterpart, location_among};
use crate::client::core::Context;
use crate::client::states::{Acceptance, Machines};
use crate::client::{CallKind, CallOptions, ClientError, Event};
use crate::sip::{MAX_PROPOSALS, Session};
use crate::wire::identity::Identity;
use crate::wire::multipart::{self, Part};
use crate::wire::rights::{Alarm, Claim, Scope};
use crate::wire::service::Service;
use crate::wire::sip::{Content, Message, Name};
use crate::wire::urgency::Urgency;
use crate::wire::warning::{Warning, WarningCode};
use crate::wire::xml::info::Info;

#[derive(Debug)]
pub enum UrgencyAction {
    Raise {
        urgency: Urgency,
        with_alert: bool,
    },
    /// Whichever the call has.
    Cancel {
        alert_of: Option<Identity>,
    },
}

pub struct Stake {
    pub counterpart: Counterpart,
    pub urgency: Urgency,
    /// One for each of our re-INVITEs that awaits its answer, in order.
    asked: VecDeque<Option<Claim>>,
}

/// What the INVITE of a call of ours asks for.
#[derive(Default)]
pub struct Opening {
    claim: Option<Claim>,
    pub urgency: Urgency,
    /// The user has asked for an ordinary call, which the emergency state or the group's has raised.
    is_inherited: bool,
}

impl Opening {
    /// Adds the indications, and gives the headers and bodies that go with them.
    pub fn express(&self, context: &Context<'_>, service: Service, kind: CallKind, info: Info) -> (Info, Content) {
        match self.urgency {
            Urgency::Normal => (info, Content::new()),
            urgency => express(context, (service, kind.scope()), self.claim.as_ref(), urgency, info),
        }
    }
}

impl Stake {
    pub fn new(service: Service, kind: CallKind, id: Option<Identity>) -> Self {
        Self {
            counterpart: Counterpart { service, scope: kind.scope(), id },
            urgency: Urgency::Normal,
            asked: VecDeque::new(),
        }
    }

    pub fn of(options: &CallOptions) -> Self {
        let counterpart = options.callee().filter(|_| options.kind != CallKind::Adhoc || options.calls_alert_group);
        Self::new(options.service, options.kind, counterpart.cloned())
    }

    /// Whether a call of ours would inherit no urgency.
    pub fn is_calm(&self, context: &Context<'_>) -> bool {
        !context.device.emergencies.is_in_emergency && !context.states_of(&self.counterpart).urgency().is_raised()
    }

    /// For an ad hoc group that has had no name so far.
    pub fn name(&mut self, group: Option<Identity>) {
        self.counterpart.id = self.counterpart.id.take().or(group);
    }

    /// 6.2.8.3.2 and 6.2.8.3.3.
    pub fn open(&mut self, context: &mut Context<'_>, options: &CallOptions) -> Result<Opening, ClientError> {
        let is_inherited = !options.urgency.is_raised();
        let claim = match Alarm::of(options.urgency) {
            Some(alarm) => Some(self.raising(context, alarm, options.with_alert)?),
            None if context.device.emergencies.is_in_emergency => self.raising(context, Alarm::Emergency, false).ok(),
            None => None,
        };
        let urgency = self.request(context, claim.as_ref());
        Ok(Opening { claim, urgency, is_inherited })
    }

    /// Takes back what the user has not asked for, once the server has refused it. Says whether there was any.
    pub fn disinherit(&mut self, context: &mut Context<'_>, opening: &mut Opening) -> bool {
        let has_any = opening.is_inherited && opening.urgency.is_raised();
        if has_any {
            self.withdraw(context, std::mem::take(opening));
            context.change(&self.counterpart, |machines| machines.follow(Urgency::Normal));
        }
        has_any
    }

    /// The call has been refused, or released before its answer.
    pub fn withdraw(&mut self, context: &mut Context<'_>, opening: Opening) {
        if let Some(claim) = opening.claim {
            context.change(&self.counterpart, |machines| machines.refuse(&claim));
        }
    }

    /// `id` is the group or the user that has turned out to be meant.
    pub fn connect(&mut self, context: &mut Context<'_>, opening: Opening, id: Option<Identity>, response: &Message) {
        let Opening { claim, urgency, .. } = opening;
        if id.is_some() && id != self.counterpart.id {
            if let Some(claim) = &claim {
                context.change(&self.counterpart, |machines| machines.refuse(claim));
            }
            self.counterpart.id = id;
            if let Some(claim) = &claim {
                context.change(&self.counterpart, |machines| machines.request(claim));
            }
        }
        let stated = self.read(response).map(|(info, _)| info.urgency()).unwrap_or_default();
        let by = claim.is_some().then(|| context.device.config.user.clone());
        self.step(context, by, |machines| {
            if let Some(claim) = &claim {
                machines.accept(claim, acceptance_in(response));
            }
            machines.follow(urgency.max(stated));
        });
    }

    /// For the server's INVITE, after the user has heard of the call with its urgency.
    pub fn receive(&mut self, context: &mut Context<'_>, urgency: Urgency, invite: &Message) {
        self.urgency = urgency;
        context.urgency = urgency;
        context.change(&self.counterpart, |machines| machines.follow(urgency));
        if urgency.is_raised()
            && let Some((info, parts)) = self.read(invite)
        {
            context.hear_alert(&self.counterpart, &info, location_among(&parts, self.counterpart.service));
        }
    }

    pub fn act(
        &mut self,
        context: &mut Context<'_>,
        session: &mut Session,
        kind: CallKind,
        action: UrgencyAction,
    ) -> Result<(), ClientError> {
        self.check_room()?;
        let claim = match action {
            UrgencyAction::Raise { urgency, with_alert } => {
                self.raising(context, Alarm::of(urgency).ok_or(ClientError::WrongKind)?, with_alert)?
            }
            UrgencyAction::Cancel { alert_of } => self.cancelling(context, alert_of)?,
        };
        let own = self.as_own(context, &claim);
        let urgency = self.request(context, Some(&own));
        let Counterpart { service, scope, ref id } = self.counterpart;
        let request_uri = id.clone().filter(|_| scope != Scope::Private);
        let client_id = Some(context.device.client_id.clone());
        let info = Info { session_type: Some(kind.session_type()), request_uri, client_id, ..Info::default() };
        let (info, content) = express(context, (service, scope), Some(&claim), urgency, info);
        let content = context.device.identity().merge(content).first_part(info.to_part(service));
        self.asked.push_back(Some(own));
        session.propose(&mut context.sip(), content);
        Ok(())
    }

    /// For a re-INVITE that leaves the urgency alone.
    pub fn propose(
        &mut self,
        context: &mut Context<'_>,
        session: &mut Session,
        content: Content,
    ) -> Result<(), ClientError> {
        self.check_room()?;
        self.asked.push_back(None);
        session.propose(&mut context.sip(), content);
        Ok(())
    }

    /// For the final response to one of our re-INVITEs.
    pub fn conclude(&mut self, context: &mut Context<'_>, response: &Message) {
        let Some(Some(claim)) = self.asked.pop_front() else { return };
        let by = Some(context.device.config.user.clone());
        self.step(context, by, |machines| match response.status().is_some_and(|status| status.is_success()) {
            true => machines.accept(&claim, acceptance_in(response)),
            false => machines.refuse(&claim),
        });
    }

    pub fn handle_reinvite(&mut self, context: &mut Context<'_>, request: &Message) {
        let Some((info, parts)) = self.read(request) else { return };
        // One change may have overtaken another, and then only the header tells what is left.
        let priorities = &context.device.config.documents.priorities[self.counterpart.service.index()];
        let by_header =
            request.header(Name::ResourcePriority).map(|_| priorities.urgency_of(request.list(Name::ResourcePriority)));
        if let Some(urgency) = info.urgency_stated(by_header.unwrap_or(self.urgency)) {
            self.step(context, info.calling_user.clone(), |machines| machines.follow(urgency));
        }
        context.hear_alert(&self.counterpart, &info, location_among(&parts, self.counterpart.service));
    }

    pub fn handle_info(&mut self, context: &mut Context<'_>, request: &Message) {
        let Some((info, _)) = self.read(request) else { return };
        self.step(context, None, |machines| machines.inform(&info));
        // Only a refusal needs an INFO.
        if info.indication(Alarm::Alert).is_some() && info.imminent_peril.is_none() {
            context.tell(Event::AlertRefused);
        }
    }

    /// 6.2.8.1.18.
    pub fn release(&mut self, context: &mut Context<'_>) {
        context.change(&self.counterpart, |machines| {
            self.asked.iter().flatten().for_each(|claim| machines.refuse(claim));
            machines.release();
        });
    }

    fn check_room(&self) -> Result<(), ClientError> {
        if self.asked.len() < MAX_PROPOSALS { Ok(()) } else { Err(ClientError::TooManyRequests) }
    }

    /// An alert that the profile does not allow is left out, and the emergency goes ahead.
    fn raising(&self, context: &mut Context<'_>, alarm: Alarm, with_alert: bool) -> Result<Claim, ClientError> {
        let Counterpart { service, scope, ref id } = self.counterpart;
        if (alarm, scope) == (Alarm::ImminentPeril, Scope::Private) {
            return Err(ClientError::WrongKind);
        }
        let check = |alarm| context.device.config.documents.check(service, |rights| rights.may_raise(alarm, scope, id));
        check(alarm)?;
        let is_refused = with_alert && check(Alarm::Alert).is_err();
        if is_refused {
            context.tell(Event::AlertRefused);
        }
        if alarm == Alarm::Emergency {
            context.set_emergency_state(true);
        }
        Ok(Claim::Raise { alarm, with_alert: with_alert && !is_refused })
    }

    /// 6.2.8.3.6 and 6.2.8.3.8.
    fn cancelling(&self, context: &mut Context<'_>, alert_of: Option<Identity>) -> Result<Claim, ClientError> {
        let Counterpart { service, scope, .. } = self.counterpart;
        let raised = self
            .asked
            .iter()
            .rev()
            .find_map(|claim| if let Some(Claim::Raise { alarm, .. }) = claim { Some(*alarm) } else { None });
        let alarm = Alarm::of(self.urgency.max(raised.map(Alarm::urgency).unwrap_or_default()))
            .ok_or(ClientError::NotUrgent)?;
        let config = &context.device.config;
        let check = |alarm| config.documents.check(service, |rights| rights.may_cancel(alarm, scope));
        check(alarm)?;
        let alert_of = alert_of.filter(|_| alarm == Alarm::Emergency);
        let is_refused = alert_of.is_some() && check(Alarm::Alert).is_err();
        let keeps_alert = context.states_of(&self.counterpart).has_alert() && alert_of.as_ref() != Some(&config.user);
        let has_raised = raised.is_some() || context.states_of(&self.counterpart).has_raised_emergency();
        if alarm == Alarm::Emergency && has_raised && !keeps_alert {
            context.set_emergency_state(false);
        }
        if is_refused {
            context.tell(Event::AlertRefused);
        }
        Ok(Claim::Cancel { alarm, alert_of: alert_of.filter(|_| !is_refused) })
    }

    /// Another user's alert has no state here.
    fn as_own(&self, context: &Context<'_>, claim: &Claim) -> Claim {
        match claim.clone() {
            Claim::Cancel { alarm, alert_of } => {
                Claim::Cancel { alarm, alert_of: alert_of.filter(|owner| *owner == context.device.config.user) }
            }
            raise => raise,
        }
    }

    /// Gives the urgency for Resource-Priority (6.2.8.3.3 and 6.2.8.1.12).
    fn request(&mut self, context: &mut Context<'_>, claim: Option<&Claim>) -> Urgency {
        let known = context.change(&self.counterpart, |machines| {
            if let Some(claim) = claim {
                machines.request(claim);
            }
        });
        match claim {
            Some(Claim::Raise { alarm, .. }) => alarm.urgency(),
            Some(Claim::Cancel { .. }) => Urgency::Normal,
            None => known.urgency(),
        }
    }

    fn step(&mut self, context: &mut Context<'_>, by: Option<Identity>, step: impl FnOnce(&mut Machines<'_>)) {
        let urgency = context.change(&self.counterpart, step).urgency();
        if std::mem::replace(&mut self.urgency, urgency) != urgency {
            context.urgency = urgency;
            context.tell(Event::UrgencyChanged(urgency, by));
        }
    }

    fn read(&self, message: &Message) -> Option<(Info, Vec<Part>)> {
        let parts = multipart::parts_of(message).ok()?;
        Some((Info::among(&parts, self.counterpart.service).ok()??, parts))
    }
}

fn express(
    context: &Context<'_>,
    (service, scope): (Service, Scope),
    claim: Option<&Claim>,
    urgency: Urgency,
    info: Info,
) -> (Info, Content) {
    let content = Content::new()
        .header(Name::ResourcePriority, context.device.config.documents.priorities[service.index()].of(urgency))
        .header(Name::RecvInfo, service.names().info_package);
    match claim {
        Some(Claim::Raise { alarm, with_alert }) => {
            (info.raising(alarm.urgency(), scope, *with_alert), content.parts(context.location_for_emergency(service)))
        }
        Some(Claim::Cancel { alarm, alert_of }) => {
            let originated_by = alert_of.clone().filter(|owner| *owner != context.device.config.user);
            let info = Info { originated_by, ..info }.indicating(Alarm::Alert, scope, alert_of.as_ref().map(|_| false));
            (info.indicating(*alarm, scope, false), content)
        }
        None => (info, content),
    }
}

fn acceptance_in(response: &Message) -> Acceptance {
    let mut codes = response.list(Name::Warning).filter_map(|warning| Warning::parse(warning)?.code);
    if codes.any(|code| code == WarningCode::INFO_PENDING) { Acceptance::InfoPending } else { Acceptance::Whole }
}
