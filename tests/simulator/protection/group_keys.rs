//! A group key (GMK) is changed or missing. Either every participant hears the talker, or the users concerned are told.

use std::fs;
use std::net::SocketAddr;
use std::path::PathBuf;

use callout::Service::McPtt;
use callout::internals::client::core::{Action, MediaAction};
use callout::internals::counters::Counter;
use callout::internals::key_folder::{KeyRecipients, LabKms};
use callout::internals::security::KeyPurpose;
use callout::internals::wire::rtp;
use callout::internals::wire::sip::{Header, Message};
use callout::{Event, Keys, Urgency};

use super::protected_world;
use crate::clients::{SECOND, SHORT_WAIT, private_call_to, speech_frame};
use crate::emergencies::{LONG_HANG_TIME, cancel, raise};
use crate::groups::{crew, mc_id, station};
use crate::world::{Packet, TICK, UNIX_TIME, World, address_of};

impl World {
    /// Issues a new group key, as `callout keys group` does. No device has the key before [`Self::copy_keys_to`].
    pub(super) fn change_group_key(&mut self, group: &str) {
        let recipients = KeyRecipients {
            server_folder: self.folder.path().join("keys/server"),
            server: mc_id("mc-server"),
            users: Vec::new(),
            fixed_positions: [].into(),
            groups: Vec::new(),
        };
        let mut kms = LabKms::open(recipients, LabKms::DEFAULT_KEY_PERIOD).unwrap();
        kms.renew_key(KeyPurpose::Gmk, &mc_id(group));
        kms.issue(UNIX_TIME, 0).unwrap();
        drop(kms);
        // The reload writes the new key into every user's key folder.
        self.reload_with(str::to_owned);
    }

    /// Copies the key folder that the KMS has issued for a user to the user's device. The running client is not
    /// notified.
    pub(super) fn copy_keys_to(&self, name: &str) -> PathBuf {
        let device = self.folder.path().join("devices").join(name);
        fs::create_dir_all(&device).unwrap();
        for file in fs::read_dir(self.folder.path().join(format!("keys/users/{name}@mc.example.org"))).unwrap() {
            let file = file.unwrap();
            if file.path().extension().is_some_and(|it| it == "xml") {
                fs::copy(file.path(), device.join(file.file_name())).unwrap();
            }
        }
        device
    }

    pub(super) fn register_with_copied_keys(&mut self, name: &'static str) {
        let keys = Keys::load(self.copy_keys_to(name)).unwrap();
        self.register_protected(name, |config| config.keys = Some(keys));
    }

    /// Copies the keys and makes the client load them, as the client's driver does when the key folder has changed.
    pub(super) fn renew_keys_of(&mut self, name: &str) {
        let keys = Keys::load(self.copy_keys_to(name)).unwrap();
        self.with_agent(name, |agent, now| agent.renew_keys(now, keys));
        self.run(SHORT_WAIT);
    }

    /// Takes the floor, sends `frames` speech frames 100 ms apart, and releases the floor.
    fn speak(&mut self, talker: &str, frames: u32) {
        self.act_in_latest_call(talker, Action::Media(MediaAction::Request(None)));
        (0..frames)
            .for_each(|number| self.act_in_latest_call(talker, Action::Media(MediaAction::Send(speech_frame(number)))));
        self.act_in_latest_call(talker, Action::Media(MediaAction::Release));
        self.run(SECOND);
    }

    fn is_shown_protected(&mut self, name: &str) -> bool {
        self.user_view(name).calls.values().next_back().unwrap().is_protected
    }

    /// Whether dave has been sent speech in clear, from index `since` of `sent` on. The size shows this, because a
    /// protected packet has an authentication tag of 16 bytes.
    fn is_speech_in_clear_since(&self, since: usize) -> bool {
        let is_speech = |packet: &&Packet| {
            packet.to == SocketAddr::new(address_of("dave").ip(), 4000)
                && matches!(rtp::classify(&packet.bytes), rtp::PacketClass::Media(_))
        };
        let sizes = Vec::from_iter(self.sent[since..].iter().filter(is_speech).map(|packet| packet.bytes.len()));
        assert!(sizes.len() >= 3);
        sizes.iter().any(|size| *size < 12 + 16)
    }
}

fn world() -> World {
    let mut world = protected_world(&[LONG_HANG_TIME]);
    ["carol", "dave"].into_iter().for_each(|name| world.register_with_copied_keys(name));
    world
}

/// A simulation in which carol and dave are in the chat group's call. alice's key folder was issued before alice became
/// a member, so alice lacks the group key.
fn world_with_keyless_alice() -> World {
    let others = "kind = 'chat'\nmembers = [";
    let all = format!("{others}'sip:alice@mc.example.org', ");
    let mut world = protected_world(&[LONG_HANG_TIME, (&all, others)]);
    ["alice", "carol", "dave"].into_iter().for_each(|name| world.register_with_copied_keys(name));
    world.reload(others, &all);
    ["carol", "dave"].into_iter().for_each(|name| _ = world.dial(name, station(McPtt)));
    world
}

#[test]
fn an_outdated_group_key_is_reported_to_its_holder_the_talker_and_the_operator() {
    let mut world = world();
    world.change_group_key("crew");
    world.renew_keys_of("carol");
    world.dial("carol", crew(McPtt));
    world.speak("carol", 10);
    assert!(
        world
            .take_events("dave")
            .iter()
            .any(|(_, event)| matches!(event, Event::KeyMissing(Some(it)) if *it == mc_id("carol")))
    );
    assert!(
        world
            .take_events("carol")
            .iter()
            .any(|(_, event)| matches!(event, Event::ListenerLacksKey(it) if *it == mc_id("dave")))
    );
    assert_eq!(world.count(Counter::MissingKeys), 1);

    // The previous key still works, and the new key works as soon as it is in the listener's key folder.
    world.assert_heard("dave", &["carol"]);
    world.copy_keys_to("dave");
    world.assert_heard("carol", &["dave"]);
}

#[test]
fn a_member_who_joins_a_running_call_with_a_new_key_is_heard_from_the_first_frame() {
    let mut world = world();
    ["carol", "dave"].into_iter().for_each(|name| _ = world.dial(name, station(McPtt)));
    world.assert_heard("carol", &["dave"]);
    world.change_group_key("station");
    ["carol", "dave"].into_iter().for_each(|name| _ = world.copy_keys_to(name));
    world.register_with_copied_keys("alice");
    world.dial("alice", station(McPtt));
    world.assert_heard("alice", &["carol", "dave"]);
    world.assert_heard("carol", &["alice", "dave"]);
    assert_eq!(world.count(Counter::MissingKeys), 0);
}

#[test]
fn in_an_emergency_the_talker_falls_back_to_a_listeners_previous_key() {
    let mut world = world();
    world.change_group_key("crew");
    world.renew_keys_of("carol");
    world.dial("carol", crew(McPtt).emergency());
    world.speak("carol", 20);
    assert!(world.take_frames("dave").len() >= 12);
    world.assert_heard("carol", &["dave"]);

    world.act_in_latest_call("carol", cancel(None));
    world.speak("carol", 10);
    // dave was told of the missing key only seconds ago, but has heard carol since. So dave is told again.
    let events = world.take_events("dave");
    assert!(!events.iter().any(|(_, event)| matches!(event, Event::Frame(_))), "{events:?}");
    assert!(events.iter().any(|(_, event)| matches!(event, Event::KeyMissing(_))), "{events:?}");
}

#[test]
fn an_emergency_call_is_in_clear_only_while_its_originator_is_in_the_call_without_the_key() {
    let ends: [fn(&mut World); 3] = [
        |world| world.act_in_latest_call("alice", Action::HangUp),
        |world| world.act_in_latest_call("carol", cancel(None)),
        |world| world.renew_keys_of("alice"),
    ];
    for end in ends {
        let mut world = world_with_keyless_alice();
        world.dial("alice", station(McPtt).emergency());
        world.run(SECOND);
        assert_eq!(["alice", "carol", "dave"].map(|name| world.is_shown_protected(name)), [false; 3]);
        let since = world.sent.len();
        world.assert_heard("alice", &["carol", "dave"]);
        world.assert_heard("carol", &["dave"]);
        assert!(world.is_speech_in_clear_since(since));
        assert_eq!(world.controller.counters.get(Counter::CallsUnprotected), 1);

        end(&mut world);
        world.run(SECOND);
        assert_eq!(["carol", "dave"].map(|name| world.is_shown_protected(name)), [true; 2]);
        let since = world.sent.len();
        world.assert_heard("carol", &["dave"]);
        assert!(!world.is_speech_in_clear_since(since));
    }
}

#[test]
fn a_member_without_the_key_cannot_make_an_ordinary_call_clear() {
    let mut world = world_with_keyless_alice();
    world.with_agent("alice", |agent, now| {
        assert!(matches!(agent.place(now, &station(McPtt)), Err(callout::ClientError::NoKey(_))));
    });
    world.act_in_latest_call("carol", raise(Urgency::Emergency, false));
    assert_eq!(["carol", "dave"].map(|name| world.is_shown_protected(name)), [true; 2]);
}

#[test]
fn a_488_from_someone_on_the_path_does_not_make_an_emergency_call_clear() {
    let mut world = world();
    world.drop_containing = Some("INVITE sip:mc");
    world.place_call("carol", private_call_to(McPtt, "dave").emergency());
    world.run(TICK);
    let invite = world.last_sent("carol", "INVITE");
    let request = Message::parse(invite.bytes.clone().into()).unwrap();
    let is_copied = |line: &&str| ["Via:", "From:", "Call-ID:", "CSeq:"].iter().any(|name| line.starts_with(name));
    let copied: String = request.head().lines().filter(is_copied).map(|line| format!("{line}\r\n")).collect();
    let callee = request.header(Header::To).unwrap();
    let forged =
        format!("SIP/2.0 488 Not Acceptable Here\r\n{copied}To: {callee};tag=forged\r\nContent-Length: 0\r\n\r\n");
    world.send(invite.to, address_of("carol"), forged);
    world.run(TICK);
    assert!(world.sip_messages_of("carol").any(|(packet, _)| packet.bytes.starts_with(b"ACK")));
    world.drop_containing = None;
    world.run(SECOND * 10);

    let mut invites =
        world.sent.iter().filter(|packet| packet.from == invite.from && packet.bytes.starts_with(b"INVITE"));
    assert!(invites.all(|packet| memchr::memmem::find(&packet.bytes, b"RTP/AVP").is_none()));
    assert!(world.event_summary("carol").contains("Ended(refused with 488"));
    assert_eq!(world.event_summary("dave"), "");
}

#[test]
fn an_offer_that_is_made_clear_on_the_path_is_refused() {
    let mut world = world();
    world.drop_containing = Some("INVITE sip:mc");
    world.place_call("carol", private_call_to(McPtt, "dave").emergency());
    world.run(TICK);
    let invite = world.last_sent("carol", "INVITE");
    world.remove_client("carol");
    world.drop_containing = None;
    let response = world.forge(&invite, |parts| {
        let sdp = parts.iter_mut().find(|part| part.has_type("application/sdp")).unwrap();
        let text = str::from_utf8(&sdp.content).unwrap().replace("RTP/SAVP", "RTP/AVP");
        sdp.content =
            String::from_iter(text.split_inclusive('\n').filter(|line| !line.starts_with("a=key-mgmt"))).into();
    });
    assert!(response.starts_with('4'), "{response}");
    assert_eq!(world.event_summary("dave"), "");
}
