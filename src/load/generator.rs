//! Runs the script of each call in a load test: invite, request to send, send, and hang up.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::io;
use std::time::Duration;

use foldhash::HashMap;

use super::fleet::CallKey;
use super::{Fleet, FlowTarget, Plan, RtpGenerator, Statistics};
use crate::client::core::{Action, GroupAction, MediaAction};
use crate::client::{CallOptions, ClientConfig, EndReason, Event, MediaProtection, Protection};
use crate::config::Config;
use crate::key_folder::Keys;
use crate::time::{Moment, earliest};
use crate::transport::clock;
use crate::wire::sip::AnswerMode;
use crate::wire::{Identity, Service};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const RECEIVER_TIMEOUT: Duration = Duration::from_secs(8);
/// The pause between the last packet of a transmission and the message that ends the transmission. Without the pause,
/// the packet could be counted as lost.
const TRAILING_TIME: Duration = Duration::from_millis(50);
/// The most calls that are placed in one pass. A generator that is behind schedule must still serve its running calls.
const MAX_CALLS_AT_ONCE: usize = 32;

/// Places calls according to a [`Plan`], and measures them.
pub struct Generator {
    pub plan: Plan,
    pub fleet: Fleet,
    pub rtp_generator: Option<RtpGenerator>,
    pub statistics: Statistics,
    /// The reference point of the schedule. Later calls follow at the plan's rate.
    schedule: Schedule,
    calls: HashMap<CallKey, PlacedCall>,
    /// The members of each ad hoc group call, by group.
    groups: HashMap<Identity, GroupMembers>,
    steps: BinaryHeap<Reverse<(Moment, CallKey, ScriptStep)>>,
}

/// The time at which one call was due, and the number of that call.
#[derive(Clone, Copy)]
struct Schedule {
    start: Moment,
    first_call: u64,
}

/// The progress of one call that the generator has placed.
struct PlacedCall {
    due: Moment,
    hang_up_at: Option<Moment>,
    requested_at: Option<Moment>,
    was_granted: bool,
    /// The time of the latest grant, until the receivers are ready.
    awaits_receivers_since: Option<Moment>,
    flow: Option<u64>,
    group: Option<Identity>,
    has_failed: bool,
}

/// The members of a group call. The caller sends only once all members are there, so that every member should receive
/// every packet.
#[derive(Default)]
struct GroupMembers {
    caller: Option<CallKey>,
    connected: usize,
    /// The number of members who receive the current transmission.
    receiving: usize,
}

/// A scheduled step of a call's script.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum ScriptStep {
    CheckReceivers,
    StopSending,
    Release,
    HangUp,
}

impl Plan {
    /// The time until the last call has ended, if its INVITE and its BYE each take as long as SIP allows.
    pub fn longest_time(&self) -> Duration {
        let placing_time =
            Duration::try_from_secs_f64(self.calls as f64 / self.calls_a_second).unwrap_or(Duration::MAX);
        placing_time.saturating_add(self.hold).saturating_add(2 * crate::sip::TRANSACTION_TIMEOUT)
    }
}

impl Generator {
    /// Simulates every user in `config` who has a contact. The users are divided into groups of the plan's size, and
    /// the first user of each group calls the others.
    pub fn new(plan: Plan, config: &Config) -> io::Result<Self> {
        crate::server::raise_descriptor_limit();
        let clients = config.users.iter().filter_map(|user| ClientConfig::of_user(config, user));
        let media = if plan.is_end_to_end { MediaProtection::Required } else { MediaProtection::Off };
        let clients = clients.filter(|client| client.listen.is_some()).map(|client| {
            Ok(ClientConfig {
                max_calls: usize::MAX,
                keeps_calls_alive: false,
                pre_established: plan.pre_established,
                services: vec![plan.service],
                keys: config.key_folder_of(&client.user).map(Keys::load).transpose().map_err(io::Error::other)?,
                protection: Protection { media, ..client.protection.clone() },
                ..client
            })
        });
        let clients = clients.collect::<io::Result<Vec<_>>>()?;
        let Some(&ClientConfig { server, .. }) = clients.get(plan.group_size - 1) else {
            let cause = format!("the configuration needs at least {} users with a contact", plan.group_size);
            return Err(io::Error::other(cause));
        };
        let mut rtp_generator = plan.media.map(RtpGenerator::new).transpose()?;
        let mut fleet = Fleet::new(clients, rtp_generator.as_mut())?;

        let start = clock::now();
        fleet.with(start, 0, |agent| agent.register(start));
        while fleet.has_server_responded.is_none() && clock::now().since(start) < CONNECT_TIMEOUT {
            fleet.wait_and_process();
        }
        if fleet.has_server_responded != Some(true) {
            return Err(io::Error::other(format!("no server answers at {server}")));
        }
        if plan.pre_established > 0 {
            fleet.open_sessions();
        }
        let (statistics, calls, groups, steps) = Default::default();
        let schedule = Schedule { start: clock::now(), first_call: 0 };
        Ok(Self { plan, fleet, rtp_generator, statistics, schedule, calls, groups, steps })
    }

    /// Raises the total number of calls to offer. The schedule of the remaining calls starts now.
    pub fn extend_to(&mut self, calls: u64) {
        self.plan.calls = calls;
        self.schedule = Schedule { start: clock::now(), first_call: self.statistics.offered };
    }

    /// Stops offering calls, and hangs up the remaining calls at the plan's rate, or at 1,000 a second if that is
    /// higher.
    pub fn wind_down(&mut self) {
        self.plan.calls = self.statistics.offered;
        let now = clock::now();
        for (number, (key, call)) in self.calls.iter_mut().enumerate() {
            let at = now + Duration::from_secs_f64(number as f64 / self.plan.calls_a_second.max(1000.0));
            call.hang_up_at = Some(at);
            self.steps.push(Reverse((at, *key, ScriptStep::StopSending)));
            self.steps.push(Reverse((at + TRAILING_TIME, *key, ScriptStep::HangUp)));
        }
    }

    /// Counts every call that has not ended or has not been placed as failed. Nothing more is sent.
    pub fn give_up(&mut self, cause: &str) {
        let active = self.calls.drain().filter(|(_, call)| !call.has_failed).count() as u64;
        let unplaced = self.plan.calls.saturating_sub(self.statistics.offered);
        (0..active + unplaced).for_each(|_| self.statistics.count_failure(cause.into()));
        (self.statistics.offered, self.plan.pre_established) = (self.statistics.offered + unplaced, 0);
    }

    /// Releases the pre-established sessions, which a server would otherwise keep until they expire.
    pub fn close(&mut self) {
        let pause = Duration::from_micros(100) * self.plan.pre_established as u32;
        if pause.is_zero() {
            return;
        }
        let devices = self.fleet.agents().len();
        for device in 0..devices {
            self.fleet.with(clock::now(), device, |agent| agent.close(clock::now()));
            self.run_until(clock::now() + pause);
        }
    }

    pub fn active_calls(&self) -> usize {
        self.calls.len()
    }

    /// Whether every call has been offered and has ended, and every BYE has had its response.
    pub fn is_finished(&self) -> bool {
        self.next_call_due().is_none()
            && self.calls.is_empty()
            && self.fleet.agents().all(|agent| agent.calls().next().is_none() && !agent.awaits_response())
    }

    pub fn run_until(&mut self, until: Moment) {
        let mut ready = 0;
        loop {
            let now = clock::now();
            self.fleet.process(now, ready);
            self.run_due_steps(now);
            for _ in 0..MAX_CALLS_AT_ONCE {
                let Some(due) = self.next_call_due().filter(|due| *due <= now) else { break };
                self.place(due);
            }
            while !self.fleet.events.is_empty() {
                for (key, event) in std::mem::take(&mut self.fleet.events) {
                    self.handle_event(clock::now(), key, event);
                }
            }
            let media = self.rtp_generator.as_mut().map(|rtp_generator| rtp_generator.process(now));
            if now >= until {
                return;
            }
            let next =
                earliest([media, self.next_call_due(), self.fleet.deadline(), self.steps.peek().map(|step| step.0.0)]);
            ready = self.fleet.wait(next.unwrap_or(until).min(until).since(clock::now()));
        }
    }

    fn next_call_due(&self) -> Option<Moment> {
        let (Schedule { start, first_call }, number) = (self.schedule, self.statistics.offered);
        (number < self.plan.calls)
            .then(|| start + Duration::from_secs_f64((number - first_call) as f64 / self.plan.calls_a_second))
    }

    fn place(&mut self, due: Moment) {
        let (now, size) = (clock::now(), self.plan.group_size);
        let caller = self.statistics.offered as usize % (self.fleet.agents().len() / size) * size;
        let user = |device| self.fleet.agent(device).device().config.user.clone();
        let answer_mode = if self.plan.rings { AnswerMode::Manual } else { AnswerMode::Automatic };
        let options = match size {
            2 => CallOptions::new(self.plan.service, user(caller + 1)).answer_mode(answer_mode),
            _ => CallOptions::adhoc(self.plan.service, (caller + 1..caller + size).map(user)),
        };
        let options = if self.plan.has_implicit_request { options.request_to_send() } else { options };
        let options = if self.plan.is_emergency { options.emergency() } else { options };
        self.statistics.offered += 1;
        let id = match self.fleet.with(now, caller, |agent| agent.place(now, &options)) {
            Ok((id, _)) => id,
            Err(error) => return self.statistics.count_failure(error.to_string()),
        };
        let call = PlacedCall {
            due,
            hang_up_at: None,
            requested_at: None,
            was_granted: false,
            awaits_receivers_since: None,
            flow: None,
            group: None,
            has_failed: false,
        };
        self.calls.insert(CallKey { device: caller, id }, call);
        self.statistics.lateness.record(now.since(due));
    }

    fn handle_event(&mut self, now: Moment, key: CallKey, event: Event) {
        let Some(call) = self.calls.get_mut(&key) else { return self.handle_callee_event(now, key, &event) };
        match event {
            Event::Connected
                if self.plan.pre_established > 0 && !self.fleet.agent(key.device).is_pre_established(key.id) =>
            {
                self.fail(now, key, "no pre-established session was free".into())
            }
            Event::Connected => {
                self.statistics.connected += 1;
                self.statistics.set_up.record(now.since(call.due));
                call.hang_up_at.get_or_insert(now + self.plan.hold);
                call.group = self.fleet.agent(key.device).group_of(key.id).cloned();
                if let Some(group) = call.group.clone() {
                    self.update_members(now, group, |counts| counts.caller = Some(key));
                }
                if !self.plan.has_implicit_request {
                    self.request_to_send(now, key);
                }
            }
            Event::Granted(_) => {
                if let Some(requested_at) = call.requested_at.take() {
                    self.statistics.access.record(now.since(requested_at));
                }
                if !std::mem::replace(&mut call.was_granted, true) {
                    self.statistics.end_to_end_access.record(now.since(call.due));
                }
                if self.plan.service == Service::McPtt && call.group.is_none() {
                    return self.start_transmission(now, key);
                }
                call.awaits_receivers_since = Some(now);
                self.steps.push(Reverse((now + RECEIVER_TIMEOUT, key, ScriptStep::CheckReceivers)));
                if let Some(group) = call.group.clone() {
                    // All members may be connected already.
                    self.update_members(now, group, |_| ());
                }
            }
            Event::Watched(_) if call.awaits_receivers_since.is_some() && call.group.is_none() => {
                self.start_transmission(now, key)
            }
            Event::Released if !call.has_failed => self.request_to_send(now, key),
            Event::Denied(reason) => self.fail(now, key, format!("denied: {reason}")),
            Event::Revoked(reason) => self.fail(now, key, format!("revoked: {reason}")),
            Event::Ended(reason) => {
                match reason {
                    EndReason::HungUp => self.statistics.completed += u64::from(!call.has_failed),
                    other => self.fail(now, key, other.to_string()),
                }
                self.stop_sending(key);
                if let Some(group) = self.calls.remove(&key).and_then(|call| call.group) {
                    self.groups.remove(&group);
                }
            }
            _ => {}
        }
    }

    fn handle_callee_event(&mut self, now: Moment, key: CallKey, event: &Event) {
        match (event, self.fleet.agent(key.device).group_of(key.id).cloned()) {
            (Event::Incoming(AnswerMode::Manual), _) => self.act(now, key, Action::Answer),
            (Event::Connected, Some(group)) => self.update_members(now, group, |counts| counts.connected += 1),
            (Event::Receiving(_), Some(group)) => self.update_members(now, group, |counts| counts.receiving += 1),
            _ => {}
        }
    }

    /// Updates the counts of a group call. Starts the caller's transmission if it was waiting only for the members.
    fn update_members(&mut self, now: Moment, group: Identity, count: impl FnOnce(&mut GroupMembers)) {
        let (counts, members) = (self.groups.entry(group).or_default(), self.plan.group_size - 1);
        let is_complete = |counts: &GroupMembers| counts.caller.filter(|_| counts.connected == members);
        let was_complete = is_complete(counts).is_some();
        count(counts);
        let Some(key) = is_complete(counts) else { return };
        let Some(call) = self.calls.get(&key) else { return };
        if !was_complete {
            self.statistics.last_member_joined.record(now.since(call.due));
        }
        if call.awaits_receivers_since.is_some() && (self.plan.service == Service::McPtt || counts.receiving >= members)
        {
            counts.receiving = 0;
            self.start_transmission(now, key);
        }
    }

    fn hang_up(&mut self, now: Moment, key: CallKey) {
        let is_group = self.calls.get(&key).is_some_and(|call| call.group.is_some());
        self.act(now, key, if is_group { Action::Group(GroupAction::EndForAll) } else { Action::HangUp });
    }

    fn request_to_send(&mut self, now: Moment, key: CallKey) {
        if let Some(call) = self.calls.get_mut(&key) {
            call.requested_at = Some(now);
        }
        self.act(now, key, Action::Media(MediaAction::Request(None)));
    }

    /// Sends media until the end of the transmission or the end of the call, whichever comes first.
    fn start_transmission(&mut self, now: Moment, key: CallKey) {
        let Some(call) = self.calls.get_mut(&key) else { return };
        call.awaits_receivers_since = None;
        let hang_up_at = call.hang_up_at.unwrap_or(now).max(now);
        let (end, step) = match self.plan.transmission_time.map(|time| now + time) {
            Some(end) if end < hang_up_at => (end, ScriptStep::Release),
            _ => (hang_up_at, ScriptStep::HangUp),
        };
        let agent = self.fleet.agent(key.device);
        let rtp_sender = self.plan.media.and_then(|profile| agent.rtp_sender(key.id, profile.track()).ok());
        let Some(((address, sender), rtp_generator)) = rtp_sender.zip(self.rtp_generator.as_mut()) else {
            return self.steps.push(Reverse((end, key, step)));
        };
        let target = FlowTarget {
            socket: key.device,
            address,
            ssrc: sender.ssrc,
            payload_type: sender.payload.payload_type,
            receivers: self.plan.group_size as u32 - 1,
        };
        call.flow = Some(rtp_generator.start(now, target));
        self.steps.extend([(end, key, ScriptStep::StopSending), (end + TRAILING_TIME, key, step)].map(Reverse));
    }

    fn run_due_steps(&mut self, now: Moment) {
        while let Some(&Reverse((_, key, step))) = self.steps.peek().filter(|step| step.0.0 <= now) {
            self.steps.pop();
            match step {
                ScriptStep::CheckReceivers => {
                    let since = self.calls.get(&key).and_then(|call| call.awaits_receivers_since);
                    if since.is_some_and(|since| now.since(since) >= RECEIVER_TIMEOUT) {
                        self.fail(now, key, "not every receiver came".into());
                    }
                }
                ScriptStep::StopSending => self.stop_sending(key),
                ScriptStep::Release => self.act(now, key, Action::Media(MediaAction::Release)),
                ScriptStep::HangUp => self.hang_up(now, key),
            }
        }
    }

    fn stop_sending(&mut self, key: CallKey) {
        let flow = self.calls.get_mut(&key).and_then(|call| call.flow.take());
        if let (Some(rtp_generator), Some(flow)) = (&mut self.rtp_generator, flow) {
            rtp_generator.stop(flow);
        }
    }

    /// Counts a call as failed and hangs up. A call is counted only once, with its first failure.
    fn fail(&mut self, now: Moment, key: CallKey, cause: String) {
        if self.calls.get_mut(&key).is_some_and(|call| !std::mem::replace(&mut call.has_failed, true)) {
            self.statistics.count_failure(cause);
            self.hang_up(now, key);
        }
    }

    /// Errors are ignored. If the call has ended meanwhile, an event reports that.
    fn act(&mut self, now: Moment, key: CallKey, action: Action) {
        let _ = self.fleet.with(now, key.device, |agent| agent.act(now, key.id, action));
    }
}
