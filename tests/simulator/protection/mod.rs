//! Protection of signalling, control messages and media (TS 33.180).

mod calls;
mod csk;
mod group_keys;
mod invariants;
mod nested_bodies;
mod tampering;
mod vectors;

use std::collections::BTreeSet;
use std::time::Duration;

use callout::ClientConfig;
use callout::internals::client::core::{Action, MediaAction, Output};
use callout::internals::wire::multipart::parts_of;
use callout::internals::wire::sip::Message;

use crate::clients::{SHORT_WAIT, speech_frame};
use crate::emergencies::emergency_world;
use crate::registrar::{PASSWORDS, with_password};
use crate::scripted::label;
use crate::world::{PRECONFIGURED_GROUP, PROTECTED, Packet, World, address_of};

/// A protected simulation without clients. alice and bob register and upload their CSKs. The other users are fixed
/// positions, whose CSKs are configured.
fn protected_world(edits: &[(&str, &str)]) -> World {
    emergency_world(0, &[&[PROTECTED, PRECONFIGURED_GROUP], &PASSWORDS[..], edits].concat())
}

/// A system with the same users as [`protected_world`], whose keys come from another KMS.
fn world_of_another_kms(edits: &[(&str, &str)]) -> World {
    World::with_own_kms(&[&[PROTECTED], &PASSWORDS[..], edits].concat())
}

fn world(names: &[&'static str], change: impl Fn(&mut ClientConfig)) -> World {
    let mut world = protected_world(&[]);
    names.iter().for_each(|name| world.register_protected(name, &change));
    world
}

impl World {
    fn register_protected(&mut self, name: &'static str, change: impl FnOnce(&mut ClientConfig)) {
        let needs_password = ["alice", "bob"].contains(&name);
        let change = |config: &mut ClientConfig| {
            needs_password.then(|| with_password(config));
            change(config);
        };
        self.register(name, change).unwrap();
        self.run(SHORT_WAIT);
    }

    /// Lets the talker send three speech frames in its latest call, and asserts that each listener receives exactly
    /// those.
    #[track_caller]
    pub fn assert_heard(&mut self, talker: &str, listeners: &[&str]) {
        self.act_in_latest_call(talker, Action::Media(MediaAction::Request(None)));
        let spoken = [0, 1, 2].map(speech_frame);
        spoken
            .iter()
            .for_each(|frame| self.act_in_latest_call(talker, Action::Media(MediaAction::Send(frame.clone()))));
        self.act_in_latest_call(talker, Action::Media(MediaAction::Release));
        self.run(Duration::from_millis(300));
        for listener in listeners {
            let heard = Vec::from_iter(self.take_frames(listener).into_iter().map(|frame| frame.data));
            assert_eq!(heard, spoken.clone().map(|frame| frame.data), "{listener} from {talker}");
        }
    }

    /// Takes the client's outputs, and returns whether they report a call with end-to-end protection.
    fn was_end_to_end(&mut self, name: &str) -> bool {
        self.take_outputs(name).iter().any(|output| matches!(output, Output::EndToEnd(_, true)))
    }

    /// The SIP messages that were sent from or to a user's address.
    fn sip_messages_of(&self, name: &str) -> impl DoubleEndedIterator<Item = (&Packet, Message)> {
        let own = self.sent.iter().filter(move |packet| [packet.from, packet.to].contains(&address_of(name)));
        own.filter_map(|packet| Some((packet, Message::parse(packet.bytes.clone().into()).ok()?)))
    }

    fn last_sent(&self, name: &str, wanted: &str) -> Packet {
        let is_wanted =
            |(packet, message): &(&Packet, Message)| packet.from == address_of(name) && label(message) == wanted;
        self.sip_messages_of(name).rfind(is_wanted).unwrap().0.clone()
    }

    fn csk_uploads_of(&self, name: &str) -> usize {
        let bodies = self.sip_messages_of(name).map(|(_, message)| parts_of(&message).unwrap());
        let messages = bodies.flatten().filter(|part| part.has_type("application/mikey")).map(|part| part.content);
        BTreeSet::from_iter(messages).len()
    }
}
