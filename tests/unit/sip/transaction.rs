//! Tests of the transaction layer alone, for cases that are hard to bring about in a whole call.

use bytes::Bytes;
use callout::internals::sip::*;
use callout::internals::time::Moment;
use callout::internals::wire::sip::{Content, Head, Message, Method, Status};
use rand::SeedableRng;
use rand::rngs::StdRng;

fn branch(seed: u64) -> Branch {
    Branch::new(&mut StdRng::seed_from_u64(seed))
}

fn hop() -> Hop {
    let hop = Hop::new(Transport::Udp, "192.0.2.1:5060".parse().unwrap(), "192.0.2.2:5060".parse().unwrap());
    Hop { routing: Routing::AnyTransport, ..hop }
}

fn message(first_line: &str, method: &str, branch: Branch, padding: usize) -> Bytes {
    let padding = "x".repeat(padding);
    let text = format!(
        "{first_line}\r\nVia: SIP/2.0/UDP 192.0.2.1:5060;branch={branch}\r\nMax-Forwards: 70\r\nFrom: <sip:a@b>;tag=a\r\n\
         To: <sip:b@b>;tag=b\r\nCall-ID: c\r\nCSeq: 1 {method}\r\nSubject: {padding}\r\nContent-Length: 0\r\n\r\n"
    );
    text.into()
}

fn request(method: &str, branch: Branch, kind: RequestKind, padding: usize) -> Command {
    let mut request = Head::new(Method::parse(method)).write_request("", &Content::new());
    request.bytes = message(&format!("{method} sip:b@192.0.2.2 SIP/2.0"), method, branch, padding);
    Command::Request { branch, kind, transmit: Transmit { hop: hop(), message: request } }
}

fn receive(transactions: &mut Transactions<()>, now: Moment, bytes: Bytes) {
    transactions.handle_inbound(now, Inbound::Message(Message::parse(bytes).unwrap().into(), hop()));
}

/// Returns the first word and the transport of each message that has been sent.
fn sent(transactions: &mut Transactions<()>) -> Vec<String> {
    let describe = |output| {
        let TransactionOutput::Transmit(Transmit { hop, message }) = output else { return None };
        Some(format!("{} {}", String::from_utf8_lossy(&message.bytes).split(' ').next()?, hop.transport))
    };
    std::iter::from_fn(|| transactions.poll()).filter_map(describe).collect()
}

#[test]
fn a_reinvite_that_is_withdrawn_while_it_tries_tcp_is_cancelled_over_udp() {
    let (mut transactions, branch) = (Transactions::new(16, &mut StdRng::seed_from_u64(0)), branch(1));
    transactions.send_large_requests_by_tcp();
    transactions.execute(Moment::START, Some(()), request("INVITE", branch, RequestKind::ReInvite, 3000));
    transactions.execute(Moment::START, Some(()), Command::CancelReinvite(branch));
    let later = transactions.deadline().unwrap();
    transactions.handle_timeout(later);
    receive(&mut transactions, later, message("SIP/2.0 180 Ringing", "INVITE", branch, 1));
    assert_eq!(sent(&mut transactions), ["INVITE TCP", "INVITE UDP", "CANCEL UDP"]);
}

#[test]
fn no_request_that_waits_for_an_ack_is_lost_to_a_second_or_to_a_later_invite() {
    let (mut transactions, now) = (Transactions::new(16, &mut StdRng::seed_from_u64(0)), Moment::START);
    receive(&mut transactions, now, message("INVITE sip:a@192.0.2.1 SIP/2.0", "INVITE", branch(1), 1));
    let Some(TransactionOutput::Request(invite)) = transactions.poll() else { panic!("the INVITE") };
    transactions.execute(now, Some(()), invite.respond(Status::OK, &Content::new()));
    transactions.execute(now, Some(()), request("INFO", branch(2), RequestKind::AfterAck(invite.key), 1));
    assert_eq!(sent(&mut transactions), ["SIP/2.0 UDP"]);
    transactions.execute(now, Some(()), request("MESSAGE", branch(3), RequestKind::AfterAck(invite.key), 1));
    assert_eq!(sent(&mut transactions), ["INFO UDP"]);
    transactions.execute(now, Some(()), Command::AssumeAck(invite.key));
    assert_eq!(sent(&mut transactions), ["MESSAGE UDP"]);
}
