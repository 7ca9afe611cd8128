//! `callout call`: a client that makes one call, or that sends or cancels an emergency alert.

use super::device::{self, AlertCommand, Device, Role, Task};
use super::{CommandResult, Failure, identity, parse_service};
use crate::client::core::AlertAction;
use crate::client::{AlertOptions, CallKind, CallOptions};
use crate::wire::sip::AnswerMode;
use crate::wire::{Identity, Service};

#[derive(clap::Args)]
pub struct Arguments {
    /// The user to call: an MC ID such as sip:bob@mc.example.org, or just bob. Several users make an ad hoc group call
    #[arg(required_unless_present_any = ["group", "chat", "criteria", "rejoin", "to_alias", "alert_group"], conflicts_with = "target")]
    callees: Vec<String>,
    /// Makes an ad hoc group call, even to a single user
    #[arg(long, group = "kind", requires = "callees", help_heading = "Groups")]
    adhoc: bool,
    /// Makes an ad hoc group call to the users who meet these criteria, such as near:48.85,2.35,500
    #[arg(long, groups = ["target", "kind"], help_heading = "Groups")]
    criteria: Option<String>,
    /// Affiliates to this prearranged group, and starts or joins the group's call
    #[arg(long, groups = ["target", "kind"], help_heading = "Groups")]
    group: Option<String>,
    /// Joins this chat group's call
    #[arg(long, value_name = "GROUP", groups = ["target", "kind"], help_heading = "Groups")]
    chat: Option<String>,
    /// Rejoins an ad hoc group call. SESSION is the URI that was shown when the call connected
    #[arg(long, value_name = "SESSION", groups = ["target", "kind"], help_heading = "Groups")]
    rejoin: Option<String>,
    /// Calls the user who holds this functional alias
    #[arg(long, value_name = "ALIAS", group = "target", help_heading = "Groups")]
    to_alias: Option<String>,
    /// Makes a broadcast call: only you send, and the call ends when you stop sending
    #[arg(long, conflicts_with_all = ["chat", "rejoin"], help_heading = "Groups")]
    broadcast: bool,
    /// Ends your ad hoc group call for everyone when you hang up
    #[arg(long, help_heading = "Groups")]
    end_for_all: bool,
    /// Makes an emergency call
    #[arg(long, help_heading = "Emergencies")]
    emergency: bool,
    /// Makes an imminent peril group call
    #[arg(long, conflicts_with_all = ["emergency", "alerting"], help_heading = "Emergencies")]
    imminent_peril: bool,
    /// Sends an emergency alert to the user or the group. Without --emergency, no call is made
    #[arg(long, group = "alerting", conflicts_with_all = ["rejoin", "alert_group"], help_heading = "Emergencies")]
    alert: bool,
    /// Cancels an emergency alert to the user or the group, and makes no call. With --emergency, also cancels the
    /// emergency
    #[arg(long, group = "alerting", conflicts_with = "rejoin", help_heading = "Emergencies")]
    cancel_alert: bool,
    /// The user whose alert to cancel [default: your own alert]
    #[arg(long, value_name = "USER", requires = "cancel_alert", help_heading = "Emergencies")]
    originated_by: Option<String>,
    /// The ad hoc group that an alert created. Calls that group, or with --cancel-alert cancels the alert
    #[arg(long, value_name = "GROUP", groups = ["target", "kind"], help_heading = "Emergencies")]
    alert_group: Option<String>,
    /// mcvideo or mcptt [default: mcptt if all the media options name speech, otherwise mcvideo]
    #[arg(short, long, value_parser = parse_service)]
    service: Option<Service>,
    /// Requests automatic commencement: the call connects without ringing
    #[arg(long, group = "commencement")]
    auto: bool,
    /// Requests manual commencement: the call rings, whatever the callee's setting
    #[arg(long, group = "commencement")]
    manual: bool,
    /// Forces automatic commencement: the call connects without ringing, whatever the callee's setting
    #[arg(long, group = "commencement")]
    force: bool,
    /// Makes a video push call, in which only you send
    #[arg(long, group = "kind")]
    push: bool,
    /// Makes a video pull call, in which only the callee sends
    #[arg(long, group = "kind", conflicts_with = "send")]
    pull: bool,
    /// Uses no floor or transmission control, so both parties can send at any time
    #[arg(long)]
    no_control: bool,
    /// Offers AMR-WB in the octet-aligned format instead of the bandwidth-efficient format
    #[arg(long)]
    octet_align: bool,
    #[command(flatten)]
    device: device::Arguments,
}

pub async fn run(arguments: Arguments) -> CommandResult {
    let mut device = Device::prepare(&arguments.device, "alice").await?;
    let is_one_way = arguments.push || arguments.pull;
    let default_service = if device.is_all_speech() && !is_one_way { Service::McPtt } else { Service::McVideo };
    let service = arguments.service.unwrap_or(default_service);
    if service == Service::McPtt && (is_one_way || device.sends_video()) {
        return Err("MCPTT carries speech only; use --service mcvideo for video".into());
    }
    if device.config.pre_established > 0 {
        device.config.services = vec![service];
    }
    if arguments.octet_align {
        device.config.speech_packing = crate::Packing::OctetAligned;
    }
    let options = arguments.target(service, &mut device)?;
    let is_adhoc = options.kind == CallKind::Adhoc;
    let has_alert_command = arguments.cancel_alert || (arguments.alert && (is_adhoc || !arguments.emergency));
    let alert = has_alert_command.then(|| arguments.alert_command(&options, &device)).transpose()?;
    if arguments.imminent_peril && !options.kind.is_group() {
        let advice =
            "only a group call can be an imminent peril: name several users, or give --adhoc, --group or --chat";
        return Err(advice.into());
    }
    type Choice = fn(CallOptions) -> CallOptions;
    let choices: [(bool, Choice); 9] = [
        (arguments.emergency, CallOptions::emergency),
        (arguments.alert && !has_alert_command, CallOptions::emergency_with_alert),
        (arguments.imminent_peril, CallOptions::imminent_peril),
        (arguments.auto, |options| options.answer_mode(AnswerMode::Automatic)),
        (arguments.manual, |options| options.answer_mode(AnswerMode::Manual)),
        (arguments.broadcast, CallOptions::broadcast),
        (arguments.force, CallOptions::force_answer),
        (arguments.no_control, CallOptions::without_control),
        (device.sends_at_once(), CallOptions::request_to_send),
    ];
    let chosen = choices.into_iter().filter(|(is_chosen, _)| *is_chosen);
    let mut options = chosen.fold(options, |options, (_, choose)| choose(options));
    if let Some(alias) = device.affiliations.aliases.first() {
        options = options.as_alias(alias.clone());
    }
    device.config.starts_in_emergency = arguments.alert || (arguments.emergency && !arguments.cancel_alert);
    let role = arguments.makes_call().then_some(Role::Caller { options, ends_for_all: arguments.end_for_all });
    device.run(Task { alert, role, services: vec![service] }).await
}

impl Arguments {
    fn makes_call(&self) -> bool {
        !self.cancel_alert && (self.emergency || !self.alert)
    }

    /// Builds the alert, or the cancellation, that is sent on its own to the target of `call`.
    fn alert_command(&self, call: &CallOptions, device: &Device<'_>) -> Result<AlertCommand, Failure> {
        if self.to_alias.is_some() {
            return Err("an alert without a call goes to a user or a group, not to an alias; add --emergency".into());
        }
        let originator = self.originated_by.as_ref().map(|name| identity(name, &device.config.domain)).transpose()?;
        let originator = originator.unwrap_or_else(|| device.config.user.clone());
        let mut options = AlertOptions::for_call(call).originated_by(originator.clone());
        if let Some(alias) = device.affiliations.aliases.first() {
            options = options.as_alias(alias.clone());
        }
        if self.emergency {
            options = options.and_emergency();
        }
        let action = if self.alert { AlertAction::Raise } else { AlertAction::Cancel };
        Ok(AlertCommand { action, options, originator, awaits_delivery: !self.makes_call() })
    }

    /// Decides the target and the kind of the call. A prearranged group is also added to the groups to affiliate to.
    fn target(&self, service: Service, device: &mut Device<'_>) -> Result<CallOptions, Failure> {
        let identity = |name: &String| identity(name, &device.config.domain);
        let callees = self.callees.iter().map(identity).collect::<Result<Vec<_>, _>>()?;
        let optional = |name: &Option<String>| name.as_ref().map(identity).transpose();
        if let Some(group) = &self.alert_group {
            return Ok(CallOptions::to_alert_group(service, identity(group)?));
        }
        let one_way = self.push.then_some(CallKind::VideoPush).or(self.pull.then_some(CallKind::VideoPull));
        let private = match (optional(&self.group)?, optional(&self.chat)?, optional(&self.to_alias)?, &callees[..]) {
            (Some(group), ..) => {
                device.affiliations.groups.push(group.clone());
                return Ok(CallOptions::new(service, group).kind(CallKind::Prearranged));
            }
            (_, Some(group), ..) => return Ok(CallOptions::new(service, group).kind(CallKind::Chat)),
            (_, _, Some(alias), _) => CallOptions::to_alias(service, alias),
            (.., [callee]) if !self.adhoc => CallOptions::new(service, callee.clone()),
            _ if one_way.is_some() => {
                return Err("a push or pull call has one callee; to a group, send with --broadcast".into());
            }
            _ => return self.adhoc_target(service, callees),
        };
        if self.broadcast || self.end_for_all {
            return Err("that option is for a group call: name several users, or give --adhoc or --group".into());
        }
        Ok(private.kind(one_way.unwrap_or(CallKind::Private)))
    }

    fn adhoc_target(&self, service: Service, callees: Vec<Identity>) -> Result<CallOptions, Failure> {
        if let Some(session) = &self.rejoin {
            return Ok(CallOptions::rejoin(service, session).ok_or("--rejoin takes a session, which begins with sip:")?);
        }
        let by_criteria = self.criteria.as_ref().map(|criteria| CallOptions::adhoc_by_criteria(service, criteria));
        Ok(by_criteria.unwrap_or_else(|| CallOptions::adhoc(service, callees)))
    }
}
