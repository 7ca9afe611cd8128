//! Telling which call each message on the wire belongs to, for its ladder and for HEP.
//!
//! Within a dialog our tag says so. Anything else is known by its Call-ID, which admission introduces. A request is
//! seen before it has been admitted, so what is seen waits until the shard has nothing more to send.

use std::hash::BuildHasher;
use std::sync::Arc;

use bytes::Bytes;

use crate::observe::{Capture, Counter, Direction, Ladder, Party, Story, What};
use crate::server::names;
use crate::server::node::Node;
use crate::server::owner::TransactionOwner;
use crate::server::registry::Handle;
use crate::sip::{Hop, Leg, Transmit};
use crate::time::Moment;
use crate::wire::control::Kind;
use crate::wire::sip::{Message, MessageSummary, Method, Status};

/// A newer Call-ID takes the place of an older, whose CANCEL or ACK then goes unnoted.
const INTRODUCTIONS: usize = 1 << 13;
/// What a capture weighs beside its bytes.
const CAPTURE_OVERHEAD: usize = 256;

#[derive(Default)]
pub struct Witness {
    seen: Vec<Sighting>,
    /// These leave after the SIP of the same moment.
    spoken: Vec<(Arc<Story>, Moment, Leg, Kind)>,
    /// By a hash of the Call-ID.
    introductions: Vec<Option<(u64, Handle, Party)>>,
}

struct Sighting {
    at: Moment,
    direction: Direction,
    what: What,
    call_id: u64,
    by_tag: Option<(TransactionOwner, Leg)>,
    copy: Option<(Hop, Bytes)>,
}

enum Seat {
    Known(Party),
    OnLeg(Leg),
}

impl Witness {
    pub fn introduce(&mut self, node: &Node, request: &Message, call: Handle, party: Party) {
        let hash = node.shards.hasher.hash_one(request.call_id());
        self.introductions.resize(INTRODUCTIONS, None);
        self.introductions[place_of(hash)] = Some((hash, call, party));
    }

    pub fn see_received(&mut self, node: &Node, now: Moment, message: &Message, source: Hop) {
        self.see(node, now, Direction::In, MessageSummary::of_received(message), || (source, message.to_bytes()));
    }

    pub fn see_sent(&mut self, node: &Node, now: Moment, Transmit { hop, message }: &Transmit) {
        self.see(node, now, Direction::Out, message.summary(), || (*hop, message.bytes.clone()));
    }

    pub fn hear_spoken(&mut self, story: Arc<Story>, now: Moment, leg: Leg, kind: Kind) {
        self.spoken.push((story, now, leg, kind));
    }

    pub fn settle(&mut self, node: &Node) {
        if self.seen.is_empty() && self.spoken.is_empty() {
            return;
        }
        let mut seen = std::mem::take(&mut self.seen);
        for sighting in seen.drain(..) {
            let call = self.find(node, &sighting).and_then(|(story, seat)| {
                let party = |ladder: &Ladder| match seat {
                    Seat::Known(party) => Some(party),
                    Seat::OnLeg(leg) => ladder.party_on(leg),
                };
                // A client's probes would crowd everything else out of a long call's ladder.
                let is_probe = matches!(
                    sighting.what,
                    What::Request(Method::Options) | What::Response(Method::Options, Status::OK)
                );
                (is_probe || story.note(sighting.at, party, sighting.direction, sighting.what)).then_some(story)
            });
            if let Some((spool, (hop, bytes))) = node.observer.captures.as_ref().zip(sighting.copy) {
                let (weight, unix_time) = (bytes.len() + CAPTURE_OVERHEAD, (node.wall_clock)(sighting.at));
                if !spool.push(Capture { unix_time, direction: sighting.direction, hop, bytes, call }, weight) {
                    node.counters.count(Counter::HepLost);
                }
            }
        }
        self.seen = seen;
        for (story, at, leg, kind) in self.spoken.drain(..) {
            story.note(at, |ladder| ladder.party_on(leg), Direction::Out, What::Control(kind));
        }
    }

    fn see(
        &mut self,
        node: &Node,
        at: Moment,
        direction: Direction,
        summary: MessageSummary<'_>,
        copy: impl FnOnce() -> (Hop, Bytes),
    ) {
        let MessageSummary { method, status, call_id, own_tag } = summary;
        self.seen.push(Sighting {
            at,
            direction,
            what: status.map_or(What::Request(method), |status| What::Response(method, status)),
            call_id: node.shards.hasher.hash_one(call_id),
            // A REFER may come within the dialog of a pre-established session, but it starts another call.
            by_tag: own_tag.filter(|_| method != Method::Refer).and_then(|tag| names::read_tag(node, tag)),
            copy: node.observer.captures.is_some().then(copy),
        });
    }

    fn find(&self, node: &Node, sighting: &Sighting) -> Option<(Arc<Story>, Seat)> {
        let by_tag = sighting.by_tag.and_then(|(owner, leg)| {
            let TransactionOwner::Call(call) = owner else { return None };
            node.story_of(call).map(|story| (story, leg)).or_else(|| node.borrower_of(call))
        });
        by_tag.map(|(story, leg)| (story, Seat::OnLeg(leg))).or_else(|| {
            let known = self.introductions.get(place_of(sighting.call_id))?.as_ref();
            let (_, call, party) = known.filter(|(hash, ..)| *hash == sighting.call_id)?;
            Some((node.story_of(*call)?, Seat::Known(*party)))
        })
    }
}

/// The low bits have chosen the shard.
fn place_of(hash: u64) -> usize {
    (hash >> 32) as usize % INTRODUCTIONS
}
