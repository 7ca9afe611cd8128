//! Emergencies, imminent perils and emergency alerts, and the priority that the server gives them.

mod alerts;
mod chaos;
mod delivery;
mod floor;
mod groups;
mod invariants;
mod late_cancellation;
mod notification;
mod overload;
mod private;
mod rights;

use std::sync::Arc;

use callout::internals::client::core::{Action, AlertAction, Output, UrgencyAction};
use callout::internals::server::dispatch::ShardWork;
use callout::internals::state::EmergencyState;
use callout::internals::wire::sip::{Header, Message};
use callout::{AlertOptions, CallKind, CallOptions, ClientError, EmergencyStates, Identity, Service, Update, Urgency};

use crate::clients::SHORT_WAIT;
use crate::groups::{group_world, mc_id};
use crate::world::{SERVER, World, address_of};

const RIGHTS_TO_RAISE: [&str; 8] = [
    "allow-emergency-private-call",
    "allow-emergency-group-call",
    "allow-imminent-peril-call",
    "allow-activate-emergency-alert",
    "allow-emergency-adhoc-group-call",
    "allow-imminent-peril-adhoc-group-call",
    "allow-activate-adhoc-group-emergency-alert",
    "allow-to-setup-adhoc-group-call-using-emergency-alert-adhoc-group",
];
const RIGHTS_TO_CANCEL: [&str; 5] = [
    "allow-cancel-private-emergency-call",
    "allow-cancel-group-emergency",
    "allow-cancel-imminent-peril",
    "allow-cancel-emergency-alert",
    "allow-cancel-adhoc-group-emergency-alert",
];
const LOCATION: &str = "48.8584,2.2945";

/// A simulation without clients. Responders may raise and cancel everything, and the user `control` may only cancel.
pub fn emergency_world(seed: u64, edits: &[(&str, &str)]) -> World {
    let granting = |rights: &[&str]| rights.iter().map(|right| format!("{right} = true, ")).collect::<String>();
    let responder =
        format!("responder = {{ organisation = 'Fire', {}{}", granting(&RIGHTS_TO_RAISE), granting(&RIGHTS_TO_CANCEL));
    let dispatcher = format!("dispatcher = {{ {}", granting(&RIGHTS_TO_CANCEL));
    let own = [("responder = { ", &*responder), ("dispatcher = { ", &dispatcher), ("[media]", "[emergency]\n[media]")];
    group_world(seed, &[&own, edits].concat())
}

fn world(edits: &[(&str, &str)], names: &[&'static str]) -> World {
    let mut world = emergency_world(0, edits);
    names.iter().for_each(|name| world.add_client(name, |config| config.location = LOCATION.parse().ok()));
    world
}

/// Like [`world`], but the responders lack one right.
fn world_without_right(right: &str, names: &[&'static str]) -> World {
    world(&[(&format!("{right} = true, "), "")], names)
}

pub fn raise(urgency: Urgency, with_alert: bool) -> Action {
    Action::Urgency(UrgencyAction::Raise { urgency, with_alert })
}

pub fn cancel(alert_of: Option<&str>) -> Action {
    Action::Urgency(UrgencyAction::Cancel { alert_of: alert_of.map(mc_id) })
}

/// The configuration edit that adds a second prearranged group. alice is not a member of this group.
const NIGHT_GROUP: (&str, &str) = (
    "[[aliases]]",
    "[[groups]]\nid = 'sip:night@mc.example.org'\nmembers = ['sip:bob@mc.example.org', 'sip:carol@mc.example.org', 'sip:dave@mc.example.org']\n[[aliases]]",
);
pub const LONG_HANG_TIME: (&str, &str) = ("[control]", "[control]\nhang-time = '1h'");

fn night(service: Service) -> CallOptions {
    CallOptions::new(service, mc_id("night")).kind(CallKind::Prearranged)
}

impl World {
    /// Clears an emergency or an alert as an operator does. Returns whether it was outstanding.
    fn clear_as_operator(&mut self, emergency: Arc<EmergencyState>) -> bool {
        let (reply, mut outcome) = tokio::sync::oneshot::channel();
        self.hosts.last_mut().unwrap().give_work(ShardWork::ClearEmergency(emergency, reply));
        self.run(SHORT_WAIT);
        outcome.try_recv().unwrap()
    }

    pub fn alert(&mut self, name: &str, action: AlertAction, options: AlertOptions) {
        self.with_agent(name, |agent, now| _ = agent.alert(now, action, options));
        self.run(SHORT_WAIT);
    }

    /// Takes the client's new updates and request errors outside its calls, and returns a short text for each.
    pub fn update_summary(&mut self, name: &str) -> Vec<String> {
        let short_text = |output| match output {
            Output::Update(Update::States(_, _, states)) => Some(state_names(states)),
            Output::Update(Update::InEmergency(is_set)) => Some(if is_set { "set" } else { "clear" }.to_owned()),
            Output::Update(Update::GroupUrgency { urgency, group, .. }) => {
                Some(format!("{} is {urgency}", name_of(&group)))
            }
            Output::Update(Update::Alert(alert)) => Some(match (&alert.cancelled_by, alert.location) {
                (Some(user), _) => format!("{} cancels {}", name_of(user), name_of(&alert.user)),
                (None, location) => {
                    format!("alert of {}{}", name_of(&alert.user), if location.is_some() { " with place" } else { "" })
                }
            }),
            Output::Completed(_, Err(ClientError::Refused(refusal))) => Some(match refusal.warning_code() {
                Some(code) => format!("{}/{code}", refusal.status()),
                None => refusal.status().to_string(),
            }),
            Output::Completed(_, Err(error)) => Some(error.to_string()),
            _ => None,
        };
        self.take_outputs(name).into_iter().filter_map(short_text).collect()
    }

    /// Discards the events and outputs of these clients, and the record of all sent packets.
    pub fn clear_history(&mut self, names: &[&str]) {
        names.iter().for_each(|name| drop((self.take_outputs(name), self.take_events(name))));
        self.sent.clear();
    }

    /// The emergencies and alerts that the controlling server has as outstanding.
    fn outstanding_emergencies(&self) -> Vec<String> {
        let all = self.controller.state.emergencies.all_outstanding();
        all.iter().map(|raised| format!("{} of {}", raised.kind, name_of(&raised.user))).collect()
    }

    /// The Resource-Priority values of the INVITE requests to a user, and then of the INVITE requests from the user.
    fn resource_priorities(&self, name: &str) -> [String; 2] {
        [(SERVER, address_of(name)), (address_of(name), SERVER)].map(|ends| {
            let packets = self
                .sent
                .iter()
                .filter(|packet| (packet.from, packet.to) == ends && packet.bytes.starts_with(b"INVITE"));
            let invites = packets.map(|packet| Message::parse(packet.bytes.clone().into()).unwrap());
            Vec::from_iter(invites.map(|invite| invite.header(Header::ResourcePriority).unwrap_or("-").to_owned()))
                .join(" ")
        })
    }
}

/// Names each state machine that is not in its first state, with the standard's number for the state, as in `MVEG2`.
fn state_names(EmergencyStates { mvepc, mvepp, mvpea, mvegc, mveg, mvigc, mvig, mvea, .. }: EmergencyStates) -> String {
    let names = ["MVEPC", "MVEPP", "MVPEA", "MVEGC", "MVEG", "MVIGC", "MVIG", "MVEA"];
    let numbers = [mvepc as u8, mvepp as u8, mvpea as u8, mvegc as u8, mveg as u8, mvigc as u8, mvig as u8, mvea as u8];
    let changed = names.into_iter().zip(numbers).filter(|(_, number)| *number > 0);
    let words = Vec::from_iter(changed.map(|(name, number)| format!("{name}{}", number + 1)));
    if words.is_empty() { "none".to_owned() } else { words.join(" ") }
}

fn name_of(id: &Identity) -> &str {
    id.as_str().trim_start_matches("sip:").split('@').next().unwrap()
}
