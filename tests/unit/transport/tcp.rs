//! Tests of SIP over TCP.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use callout::internals::sip::{Hop, Inbound, Transport};
use callout::internals::transport::Inbox;
use callout::internals::transport::connections::{Connections, NewConnection};
use callout::internals::transport::tcp::{Connection, MESSAGE_TIMEOUT, READ_SIZE, TcpTransport};
use callout::internals::transport::tls::CurrentTls;
use callout::internals::wire::TrafficClass;
use callout::internals::wire::sip::PING;
use tokio::io::AsyncWriteExt;
use tokio::time::Instant;

struct NullInbox;

impl Inbox for NullInbox {
    fn deliver(&self, _: Bytes, _: Hop) {}

    fn deliver_event(&self, _: Inbound) {}

    fn host_name_at(&self, _: SocketAddr) -> Option<String> {
        None
    }
}

#[tokio::test]
async fn a_connection_that_has_sent_something_is_closed_after_the_idle_timeout() {
    const SHORT_TIMEOUT: Duration = Duration::from_millis(50);
    let (class, connections) = (TrafficClass(0), Connections::new(1));
    let (tls, inbox) = (CurrentTls::default(), Arc::new(NullInbox));
    let tcp = Arc::new(TcpTransport { bound_addresses: Vec::new(), connections, tls, class, inbox });
    let address = "127.0.0.1:5060".parse().unwrap();
    let NewConnection { hop, queue, is_over_limit, .. } =
        tcp.connections.accept(Hop::new(Transport::Tcp, address, address));
    let mut connection = Connection { tcp, hop, queue, is_over_limit, cause: String::new() };
    let (mut ours, mut theirs) = tokio::io::duplex(READ_SIZE);
    theirs.write_all(PING).await.unwrap();
    let start = Instant::now();
    let error = connection.exchange(&mut ours, SHORT_TIMEOUT).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::TimedOut);
    assert!((SHORT_TIMEOUT..MESSAGE_TIMEOUT).contains(&start.elapsed()), "it was another timer");
}
