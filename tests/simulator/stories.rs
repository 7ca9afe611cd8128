//! The call trace and the ladder that the server keeps of each call for the operator.

use std::sync::Arc;

use callout::Service::McPtt;
use callout::internals::client::core::{Action, MediaAction};
use callout::internals::observe::{Direction, Outcome, Party, Story};

use crate::clients::{A_WHILE, SECOND, to};
use crate::groups::{adhoc, id, station, world_of};
use crate::world::World;

impl World {
    /// The traces of the calls that have ended, oldest first.
    fn past(&self) -> Vec<Arc<Story>> {
        let mut stories = self.node.observer.history.all();
        stories.sort_by_key(|story| story.started);
        stories
    }
}

fn world_with_clients(edits: &[(&str, &str)]) -> World {
    let mut world = world_of(0, edits);
    ["alice", "bob", "carol"].into_iter().for_each(|name| world.add_client(name, |_| {}));
    world
}

/// The messages between the server and one party. `>` marks a received message, and `<` marks a sent message.
fn column(story: &Story, party: Party) -> String {
    let progress = story.progress();
    let own = progress.ladder.steps().iter().filter(|step| step.party == party);
    Vec::from_iter(own.map(|step| format!("{}{}", if step.direction == Direction::In { '>' } else { '<' }, step.what)))
        .join(" ")
}

fn outcome(story: &Story) -> Outcome {
    story.progress().end.as_ref().unwrap().outcome
}

#[test]
fn a_ladder_has_sip_and_control_in_the_order_of_the_wire_and_the_answer_to_the_last_bye() {
    let mut world = world_with_clients(&[]);
    world.dial("alice", to(McPtt, "bob"));
    world.does("alice", Action::Media(MediaAction::Request(None)));
    world.does("alice", Action::HangUp);
    let [story] = &world.past()[..] else { panic!("one call") };
    assert_eq!(
        column(story, Party::CALLER),
        ">INVITE <200 OK <Floor Idle >ACK >Floor Request <Floor Granted >BYE <200 OK (BYE)"
    );
    assert_eq!(
        column(story, Party::CALLEE),
        "<INVITE >200 OK <ACK <Floor Idle <Floor Taken >Floor Ack <BYE >200 OK (BYE)"
    );
    assert_eq!(outcome(story), Outcome::Completed);
}

#[test]
fn a_callee_that_is_silent_shows_as_repeats() {
    let mut world = world_with_clients(&[]);
    world.remove_client("bob");
    world.place("alice", to(McPtt, "bob"));
    world.run(SECOND * 70);
    let [story] = &world.past()[..] else { panic!("one call") };
    assert!(
        column(story, Party::CALLEE).starts_with("<INVITE <INVITE <INVITE")
            && !column(story, Party::CALLEE).contains('>')
    );
    assert_eq!(column(story, Party::CALLER), ">INVITE <100 Trying <408 Request Timeout >ACK");
    assert_eq!(outcome(story), Outcome::Refused);
}

#[test]
fn a_call_on_sessions_has_their_call_control_and_each_floor_message_once() {
    let mut world = crate::emergencies::bare_world(0, &[]);
    world.add_lines(McPtt, &["alice", "bob"]);
    for _ in 0..2 {
        world.dial("alice", to(McPtt, "bob"));
        world.does("alice", Action::Media(MediaAction::Request(None)));
        world.does("alice", Action::HangUp);
    }
    let stories = world.past();
    assert_eq!(stories.len(), 2);
    for story in &stories {
        let (caller, callee) = (column(story, Party::CALLER), column(story, Party::CALLEE));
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
    ["carol", "bob"].into_iter().for_each(|name| world.does(name, Action::HangUp));
    let [story] = &world.past()[..] else { panic!("one call") };
    let users = ["alice", "bob", "carol"].map(id);
    assert_eq!(story.progress().ladder.members().unwrap(), users);
    assert_eq!(story.participants(&story.progress()), users);
    for (party, last) in [(0, "<BYE >200 OK (BYE)"), (1, ">BYE <200 OK (BYE)"), (2, ">BYE <200 OK (BYE)")] {
        let column = column(story, Party(party));
        assert!(column.starts_with(">INVITE") && column.contains("<200 OK") && column.ends_with(last), "{column}");
    }
}

#[test]
fn one_whom_a_running_call_refuses_is_a_failed_call_of_its_own() {
    let mut world = world_with_clients(&[("kind = 'chat'", "kind = 'chat'\nmax-participants = 2")]);
    ["alice", "bob", "carol"].into_iter().for_each(|name| _ = world.dial(name, station(McPtt)));
    let [refused] = &world.past()[..] else { panic!("one refusal") };
    assert_eq!((&refused.heading.from, &refused.heading.to), (&Some(id("carol")), &Some(id("station"))));
    assert_eq!(column(refused, Party::CALLER), ">INVITE <486 Busy Here");
    let running = world.node.calls.handles().next().unwrap();
    assert_eq!(refused.progress().end.as_ref().unwrap().part_of, Some(world.node.id_of(running)));
}

#[test]
fn a_ladder_and_the_history_are_bounded_and_good_calls_push_out_no_failure() {
    let mut world = world_with_clients(&[]);
    world.dial("alice", to(McPtt, "nobody"));
    world.dial("alice", adhoc(McPtt, &["bob", "carol"]));
    for _ in 0..100 {
        [MediaAction::Request(None), MediaAction::Release]
            .into_iter()
            .for_each(|it| world.does("alice", Action::Media(it)));
    }
    ["carol", "bob", "alice"].into_iter().for_each(|name| world.does(name, Action::HangUp));
    let long = world.past().pop().unwrap();
    let length = long.progress().ladder.steps().len();
    let (omitted, _) = long.progress().ladder.gap();
    assert!(length == 96 && omitted > 600, "{length} and {omitted}");
    assert!(column(&long, Party::CALLER).starts_with(">INVITE") && column(&long, Party::CALLER).ends_with("(BYE)"));

    for _ in 0..600 {
        let call = world.place("alice", to(McPtt, "bob"));
        world.run(A_WHILE);
        world.act("alice", call, Action::HangUp).unwrap();
    }
    let past = world.past();
    assert!(past.len() == 501 && past[0].heading.to == Some(id("nobody")), "{}", past.len());
}
