//! Tests of SIP over UDP.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use callout::internals::sip::{Hop, Inbound, Transport};
use callout::internals::transport::Inbox;
use callout::internals::transport::udp::{BURST, bind, receive};
use tokio::sync::Notify;

const ORDINARY: &[u8] = b"ordinary";
const URGENT: &[u8] = b"urgent";
/// The number of datagrams in flight, which fits into any socket's buffer.
const IN_FLIGHT: usize = 64;
const FLOOD: usize = 3 * BURST;

/// An inbox that sends the next datagram of a flood whenever one is read. The last datagram is urgent.
struct FloodedInbox {
    socket: UdpSocket,
    sent: AtomicUsize,
    delivered: AtomicUsize,
    has_urgent: Notify,
}

impl FloodedInbox {
    fn send_next(&self) {
        match self.sent.fetch_add(1, Relaxed) {
            ..FLOOD => _ = self.socket.send(ORDINARY).unwrap(),
            FLOOD => _ = self.socket.send(URGENT).unwrap(),
            _ => {}
        }
    }
}

impl Inbox for FloodedInbox {
    fn deliver(&self, bytes: Bytes, _: Hop) {
        if bytes == URGENT {
            return self.has_urgent.notify_one();
        }
        self.delivered.fetch_add(1, Relaxed);
        self.send_next();
    }

    fn should_shed(&self, datagram: &[u8], _: Transport) -> bool {
        self.send_next();
        datagram == ORDINARY
    }

    fn deliver_event(&self, _: Inbound) {}

    fn host_name_at(&self, _: SocketAddr) -> Option<String> {
        None
    }
}

#[tokio::test]
async fn nothing_is_shed_until_a_whole_burst_has_not_emptied_the_socket() {
    let [listener, socket] = [(); 2].map(|()| bind((Ipv4Addr::LOCALHOST, 0).into()).unwrap());
    let address = listener.local_addr().unwrap();
    socket.connect(address).unwrap();
    let inbox = FloodedInbox { socket, sent: 0.into(), delivered: 0.into(), has_urgent: Notify::new() };
    (0..IN_FLIGHT).for_each(|_| inbox.send_next());
    tokio::select! {
        outcome = receive(listener, address, &inbox) => panic!("{outcome:?}"),
        urgent = tokio::time::timeout(Duration::from_secs(30), inbox.has_urgent.notified()) => urgent.unwrap(),
    }
    let delivered = inbox.delivered.into_inner();
    assert!((BURST..FLOOD).contains(&delivered), "{delivered}");
}
