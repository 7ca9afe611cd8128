//! Protection of signalling, control messages and media (TS 33.180).

mod calls;
mod group_keys;
mod invariants;
mod log_on;
mod nesting;
mod tampering;
mod vectors;

use std::collections::BTreeSet;
use std::time::Duration;

use callout::ClientConfig;
use callout::internals::client::core::{Action, MediaAction, Output};
use callout::internals::wire::multipart::parts_of;
use callout::internals::wire::sip::Message;

use crate::clients::{A_WHILE, speech};
use crate::emergencies::bare_world;
use crate::registrar::{PASSWORDS, with_password};
use crate::scripted::label;
use crate::world::{LENDER, PROTECTED, Packet, World, address_of};

/// A protected simulation without clients. alice and bob register and upload their CSKs. The other users are fixed
/// positions, whose CSKs are configured.
fn bare(edits: &[(&str, &str)]) -> World {
    bare_world(0, &[&[PROTECTED, LENDER], &PASSWORDS[..], edits].concat())
}

fn world(names: &[&'static str], change: impl Fn(&mut ClientConfig)) -> World {
    let mut world = bare(&[]);
    names.iter().for_each(|name| world.arrive(name, &change));
    world
}

impl World {
    fn arrive(&mut self, name: &'static str, change: impl FnOnce(&mut ClientConfig)) {
        let logs_on = ["alice", "bob"].contains(&name);
        let change = |config: &mut ClientConfig| {
            logs_on.then(|| with_password(config));
            change(config);
        };
        self.log_on(name, change).unwrap();
        self.run(A_WHILE);
    }

    /// Lets the talker send three speech frames in its latest call, and asserts that each listener receives exactly
    /// those.
    #[track_caller]
    pub fn assert_heard(&mut self, talker: &str, listeners: &[&str]) {
        self.does(talker, Action::Media(MediaAction::Request(None)));
        let spoken = [0, 1, 2].map(speech);
        spoken.iter().for_each(|frame| self.does(talker, Action::Media(MediaAction::Send(frame.clone()))));
        self.does(talker, Action::Media(MediaAction::Release));
        self.run(Duration::from_millis(300));
        for listener in listeners {
            let heard = Vec::from_iter(self.frames(listener).into_iter().map(|frame| frame.data));
            assert_eq!(heard, spoken.clone().map(|frame| frame.data), "{listener} from {talker}");
        }
    }

    /// Takes the client's outputs, and returns whether they report a call with end-to-end protection.
    fn was_end_to_end(&mut self, name: &str) -> bool {
        self.outputs(name).iter().any(|output| matches!(output, Output::EndToEnd(_, true)))
    }

    /// The SIP messages that were sent from or to a user's address.
    fn exchanged(&self, name: &str) -> impl DoubleEndedIterator<Item = (&Packet, Message)> {
        let own = self.sent.iter().filter(move |packet| [packet.from, packet.to].contains(&address_of(name)));
        own.filter_map(|packet| Some((packet, Message::parse(packet.bytes.clone().into()).ok()?)))
    }

    fn last_sent(&self, name: &str, wanted: &str) -> Packet {
        let is_it =
            |(packet, message): &(&Packet, Message)| packet.from == address_of(name) && label(message) == wanted;
        self.exchanged(name).rfind(is_it).unwrap().0.clone()
    }

    fn uploads_of(&self, name: &str) -> usize {
        let bodies = self.exchanged(name).map(|(_, message)| parts_of(&message).unwrap());
        let messages = bodies.flatten().filter(|part| part.is("application/mikey")).map(|part| part.content);
        BTreeSet::from_iter(messages).len()
    }
}
