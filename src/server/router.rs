//! The router between the SIP sockets and the shards. It hands each message to the shard of the message's Call-ID.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::mpsc;

use super::dispatch::{can_be_shed, may_be_urgent, screen};
use super::node::Node;
use crate::observe::{Counter, Trouble};
use crate::sip::{Hop, Inbound, ServerId, Transport};
use crate::transport::{Fault, Inbox, clock};
use crate::wire::sip::Message;

pub const INBOX_LENGTH: usize = 4096;

/// The [`Inbox`] of the SIP transport, with a bounded queue to each shard.
pub struct Router {
    pub node: Arc<Node>,
    pub inboxes: Vec<mpsc::Sender<Inbound>>,
}

impl Inbox for Router {
    fn deliver(&self, bytes: Bytes, source: Hop) {
        let was_shed = source.transport == Transport::Udp && self.node.overload.has_shed(clock::now(), &bytes);
        self.report(match Inbound::parse(bytes, source) {
            Inbound::Message(request, source) if was_shed && request.status().is_none() => {
                Inbound::Shed(request, source)
            }
            inbound => inbound,
        });
    }

    fn report(&self, inbound: Inbound) {
        let inbox = &self.inboxes[self.node.shards.of(inbound.call_id())];
        // Nobody retransmits a message that is dropped after arriving over TCP. So the last quarter of the queue is
        // kept for the messages that never wait in an overload queue.
        let would_wait = || match &inbound {
            Inbound::Message(message, source) | Inbound::Shed(message, source) => {
                message.status().is_none() && screen(&self.node, message, *source).queue.is_some()
            }
            _ => false,
        };
        let must_yield = inbox.capacity() < INBOX_LENGTH / 4 && would_wait();
        if must_yield || inbox.try_send(inbound).is_err() {
            self.node.counters.count(Counter::SipShed);
        }
    }

    fn sheds(&self, bytes: &[u8], transport: Transport) -> bool {
        let now = clock::now();
        let sheds = can_be_shed(&self.node, now, bytes);
        if sheds {
            self.node.counters.count(Counter::SipShed);
        }
        if sheds && transport == Transport::Udp {
            self.node.overload.note_shed(now, bytes);
        }
        sheds
    }

    fn may_be_urgent(&self, request: &Message, source: Hop) -> bool {
        may_be_urgent(&self.node, request, source)
    }

    fn note_fault(&self, fault: Fault, own: SocketAddr, error: &io::Error) {
        let troubles = &self.node.observer.troubles;
        match fault {
            Fault::Send(remote) => {
                self.node.counters.count(Counter::SipUnsent);
                let trouble = if crate::transport::is_full(error) { Trouble::SipBlocked } else { Trouble::SipUnsent };
                troubles.report_passing(trouble, clock::now(), || {
                    format!("SIP from {own} cannot be sent to {remote}: {error}")
                });
            }
            Fault::Accept => troubles.report_passing(Trouble::Descriptors, clock::now(), || {
                format!("connections to {own} cannot be accepted: {error}")
            }),
            Fault::Listen => {
                troubles.report(Trouble::Listener, Err(format!("the SIP listener {own} has failed: {error}")))
            }
        }
    }

    fn host_name_at(&self, remote: SocketAddr) -> Option<String> {
        self.node.directory().host_name_at(remote)
    }

    fn server_certified(&self, has_name: &dyn Fn(&str) -> bool) -> Option<ServerId> {
        self.node.directory().partners.certified(has_name)
    }
}
