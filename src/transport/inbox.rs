//! The interface through which the transport layer delivers messages and reports failures.

use std::io;
use std::net::SocketAddr;

use bytes::Bytes;

use crate::sip::{Hop, Inbound, ServerId, Transport};
use crate::wire::sip::Message;

/// The receiver of the messages and events of the transport layer.
pub trait Inbox: Send + Sync + 'static {
    /// Delivers a received message that has not been parsed yet.
    fn deliver(&self, bytes: Bytes, source: Hop);

    /// Delivers any other event, such as a keep-alive response, a closed connection or an undeliverable message.
    fn deliver_event(&self, inbound: Inbound);

    /// Whether to drop a message without delivering it. Called only while messages arrive faster than they are read.
    fn should_shed(&self, _message: &[u8], _: Transport) -> bool {
        false
    }

    /// Whether a request may be an emergency. Called for the first message on a connection that is over the limit.
    fn may_be_urgent(&self, _request: &Message, _source: Hop) -> bool {
        false
    }

    /// Reports that a socket operation has failed. `own` is the address of the listener.
    fn report_failure(&self, _: SocketOperation, _own: SocketAddr, _: &io::Error) {}

    /// The name that the certificate of a TLS peer at this address must have. If `None`, the certificate must have the
    /// IP address.
    fn host_name_at(&self, remote: SocketAddr) -> Option<String>;

    /// Identifies a TLS peer as a known server. `has_name` says whether the peer's verified certificate has a given
    /// name.
    fn identify_server(&self, _has_name: &dyn Fn(&str) -> bool) -> Option<ServerId> {
        None
    }
}

/// The socket operation that has failed.
#[derive(Clone, Copy)]
pub enum SocketOperation {
    Send(SocketAddr),
    Accept,
    /// The listener has ended.
    Listen,
}

/// Reports one of our messages as undeliverable. Only the headers up to CSeq are parsed, because an ICMP error quotes
/// only the start of a datagram.
pub fn report_undeliverable(inbox: &dyn Inbox, bytes: Bytes) {
    let head = memchr::memmem::find(&bytes, b"\r\nCSeq:")
        .and_then(|cseq| Some(cseq + 2 + memchr::memchr(b'\n', &bytes[cseq + 2..])?))
        .and_then(|end| Message::parse(bytes.slice(..=end)).ok());
    if let Some(head) = head {
        inbox.deliver_event(Inbound::Undeliverable(head.into()));
    }
}
