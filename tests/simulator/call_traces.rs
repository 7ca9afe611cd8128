//! The call trace and the ladder that the server keeps of each call for the operator.

use std::sync::Arc;

use callout::Service::McPtt;
use callout::internals::client::core::{Action, MediaAction};
use callout::internals::observe::{CallOutcome, CallTrace, LadderParty, MessageDirection};

use crate::clients::{SECOND, SHORT_WAIT, private_call_to};
use crate::groups::{adhoc, group_world, mc_id, station};
use crate::world::World;

impl World {
    /// The traces of the calls that have ended, oldest first.
    fn ended_traces(&self) -> Vec<Arc<CallTrace>> {
        let mut traces = self.node.observer.history.all();
        traces.sort_by_key(|trace| trace.started);
        traces
    }
}

fn world_with_clients(edits: &[(&str, &str)]) -> World {
    let mut world = group_world(0, edits);
    ["alice", "bob", "carol"].into_iter().for_each(|name| world.add_client(name, |_| {}));
    world
}

/// The messages between the server and one party. `>` marks a received message, and `<` marks a sent message.
fn ladder_column(trace: &CallTrace, party: LadderParty) -> String {
    let state = trace.state();
    let own = state.ladder.entries().iter().filter(|step| step.party == party);
    Vec::from_iter(
        own.map(|step| format!("{}{}", if step.direction == MessageDirection::In { '>' } else { '<' }, step.label)),
    )
    .join(" ")
}

fn outcome(trace: &CallTrace) -> CallOutcome {
    trace.state().end.as_ref().unwrap().outcome
}

#[test]
fn a_ladder_has_sip_and_control_messages_in_wire_order_including_the_response_to_the_last_bye() {
    let mut world = world_with_clients(&[]);
    world.dial("alice", private_call_to(McPtt, "bob"));
    world.act_in_latest_call("alice", Action::Media(MediaAction::Request(None)));
    world.act_in_latest_call("alice", Action::HangUp);
    let [trace] = &world.ended_traces()[..] else { panic!("one call") };
    assert_eq!(
        ladder_column(trace, LadderParty::CALLER),
        ">INVITE <200 OK <Floor Idle >ACK >Floor Request <Floor Granted >BYE <200 OK (BYE)"
    );
    assert_eq!(
        ladder_column(trace, LadderParty::CALLEE),
        "<INVITE >200 OK <ACK <Floor Idle <Floor Taken >Floor Ack <BYE >200 OK (BYE)"
    );
    assert_eq!(outcome(trace), CallOutcome::Completed);
}

#[test]
fn a_callee_that_does_not_respond_shows_as_retransmissions() {
    let mut world = world_with_clients(&[]);
    world.remove_client("bob");
    world.place_call("alice", private_call_to(McPtt, "bob"));
    world.run(SECOND * 70);
    let [trace] = &world.ended_traces()[..] else { panic!("one call") };
    assert!(
        ladder_column(trace, LadderParty::CALLEE).starts_with("<INVITE <INVITE <INVITE")
            && !ladder_column(trace, LadderParty::CALLEE).contains('>')
    );
    assert_eq!(ladder_column(trace, LadderParty::CALLER), ">INVITE <100 Trying <408 Request Timeout >ACK");
    assert_eq!(outcome(trace), CallOutcome::Refused);
}

#[test]
fn a_call_on_sessions_has_their_call_control_and_each_floor_message_once() {
    let mut world = crate::emergencies::emergency_world(0, &[]);
    world.add_clients_with_sessions(McPtt, &["alice", "bob"]);
    for _ in 0..2 {
        world.dial("alice", private_call_to(McPtt, "bob"));
        world.act_in_latest_call("alice", Action::Media(MediaAction::Request(None)));
        world.act_in_latest_call("alice", Action::HangUp);
    }
    let traces = world.ended_traces();
    assert_eq!(traces.len(), 2);
    for trace in &traces {
        let (caller, callee) = (ladder_column(trace, LadderParty::CALLER), ladder_column(trace, LadderParty::CALLEE));
        assert!(caller.starts_with(">REFER <200 OK (REFER)") && caller.matches(">REFER").count() == 2, "{caller}");
        assert_eq!(
            ["<Connect", ">Floor Request", "<Floor Granted"].map(|step| caller.matches(step).count()),
            [1; 3],
            "{caller}"
        );
        assert!(
            callee.starts_with("<Connect >Acknowledgement") && callee.ends_with("<Disconnect >Acknowledgement"),
            "{callee}"
        );
    }
}

#[test]
fn each_member_has_its_column_whatever_shard_its_dialog_is_on() {
    let mut world = world_with_clients(&[]);
    ["alice", "bob", "carol"].into_iter().for_each(|name| _ = world.dial(name, station(McPtt)));
    ["carol", "bob"].into_iter().for_each(|name| world.act_in_latest_call(name, Action::HangUp));
    let [trace] = &world.ended_traces()[..] else { panic!("one call") };
    let users = ["alice", "bob", "carol"].map(mc_id);
    assert_eq!(trace.state().ladder.members().unwrap(), users);
    assert_eq!(trace.participants(&trace.state()), users);
    for (party, last) in [(0, "<BYE >200 OK (BYE)"), (1, ">BYE <200 OK (BYE)"), (2, ">BYE <200 OK (BYE)")] {
        let ladder_column = ladder_column(trace, LadderParty(party));
        assert!(
            ladder_column.starts_with(">INVITE") && ladder_column.contains("<200 OK") && ladder_column.ends_with(last),
            "{ladder_column}"
        );
    }
}

#[test]
fn a_refused_attempt_to_join_a_running_call_has_its_own_trace() {
    let mut world = world_with_clients(&[("kind = 'chat'", "kind = 'chat'\nmax-participants = 2")]);
    ["alice", "bob", "carol"].into_iter().for_each(|name| _ = world.dial(name, station(McPtt)));
    let [refused] = &world.ended_traces()[..] else { panic!("one refusal") };
    assert_eq!((&refused.summary.from, &refused.summary.to), (&Some(mc_id("carol")), &Some(mc_id("station"))));
    assert_eq!(ladder_column(refused, LadderParty::CALLER), ">INVITE <486 Busy Here");
    let running = world.node.calls.handles().next().unwrap();
    assert_eq!(refused.state().end.as_ref().unwrap().part_of, Some(world.node.id_of(running)));
}

#[test]
fn a_ladder_and_the_history_are_bounded_and_successful_calls_evict_no_failed_call() {
    let mut world = world_with_clients(&[]);
    world.dial("alice", private_call_to(McPtt, "nobody"));
    world.dial("alice", adhoc(McPtt, &["bob", "carol"]));
    for _ in 0..100 {
        [MediaAction::Request(None), MediaAction::Release]
            .into_iter()
            .for_each(|it| world.act_in_latest_call("alice", Action::Media(it)));
    }
    ["carol", "bob", "alice"].into_iter().for_each(|name| world.act_in_latest_call(name, Action::HangUp));
    let long = world.ended_traces().pop().unwrap();
    let length = long.state().ladder.entries().len();
    let omitted = long.state().ladder.omitted;
    assert!(length == 96 && omitted > 600, "{length} and {omitted}");
    assert!(
        ladder_column(&long, LadderParty::CALLER).starts_with(">INVITE")
            && ladder_column(&long, LadderParty::CALLER).ends_with("(BYE)")
    );

    for _ in 0..600 {
        let call = world.place_call("alice", private_call_to(McPtt, "bob"));
        world.run(SHORT_WAIT);
        world.act("alice", call, Action::HangUp).unwrap();
    }
    let past = world.ended_traces();
    assert!(past.len() == 501 && past[0].summary.to == Some(mc_id("nobody")), "{}", past.len());
}
