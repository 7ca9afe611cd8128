//! The router between the SIP sockets and the shards. It hands each message to the shard of the message's Call-ID.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::mpsc;

use super::dispatch::{can_be_shed, classify, may_be_urgent};
use super::node::Node;
use crate::counters::Counter;
use crate::observe::Fault;
use crate::sip::{Hop, Inbound, ServerId, Transport};
use crate::transport::{Inbox, SocketOperation, clock, is_buffer_full};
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
        self.deliver_event(match Inbound::parse(bytes, source) {
            Inbound::Message(request, source) if was_shed && request.status().is_none() => {
                Inbound::RetransmissionOfShed(request, source)
            }
            inbound => inbound,
        });
    }

    fn deliver_event(&self, inbound: Inbound) {
        let inbox = &self.inboxes[self.node.shards.of(inbound.call_id())];
        // Responses, ACKs and urgent requests must not be dropped, because over TCP no sender would retransmit them. So
        // ordinary requests may fill only three quarters of the queue.
        let would_wait = || match &inbound {
            Inbound::Message(message, source) | Inbound::RetransmissionOfShed(message, source) => {
                message.status().is_none() && classify(&self.node, message, *source).queue.is_some()
            }
            _ => false,
        };
        let must_yield = inbox.capacity() < INBOX_LENGTH / 4 && would_wait();
        if must_yield || inbox.try_send(inbound).is_err() {
            self.node.counters.increment(Counter::SipShed);
        }
    }

    fn should_shed(&self, bytes: &[u8], transport: Transport) -> bool {
        let now = clock::now();
        let sheds = can_be_shed(&self.node, now, bytes);
        if sheds {
            self.node.counters.increment(Counter::SipShed);
        }
        if sheds && transport == Transport::Udp {
            self.node.overload.record_shed(now, bytes);
        }
        sheds
    }

    fn may_be_urgent(&self, request: &Message, source: Hop) -> bool {
        may_be_urgent(&self.node, request, source)
    }

    fn report_failure(&self, operation: SocketOperation, local: SocketAddr, error: &io::Error) {
        let (faults, now) = (&self.node.observer.faults, clock::now());
        match operation {
            SocketOperation::Send(remote) => {
                self.node.counters.increment(Counter::SipUnsent);
                let fault = if is_buffer_full(error) { Fault::SipBlocked } else { Fault::SipUnsent };
                faults.report_transient(fault, now, || format!("SIP from {local} cannot be sent to {remote}: {error}"));
            }
            SocketOperation::Accept => {
                let describe = || format!("connections to {local} cannot be accepted: {error}");
                faults.report_transient(Fault::Descriptors, now, describe);
            }
            SocketOperation::Listen => {
                faults.report(Fault::Listener, Err(format!("the SIP listener {local} has failed: {error}")))
            }
        }
    }

    fn host_name_at(&self, remote: SocketAddr) -> Option<String> {
        self.node.state.host_name_at(&self.node.directory().partners, remote)
    }

    fn identify_server(&self, has_name: &dyn Fn(&str) -> bool) -> Option<ServerId> {
        self.node.directory().partners.server_with_certificate(has_name)
    }
}
