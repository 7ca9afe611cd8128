//! Regression tests for the faults that the fuzzer has found.

use callout::internals::wire::sip::{Header, Message};

#[test]
fn a_header_line_that_begins_with_a_stray_cr_parses_the_same_after_a_round_trip() {
    let text = "SIP/2.0 200 OK\r\nVia: SIP/2.0/UDP a\r\nFrom: <sip:a>\r\nTo: <sip:a>\r\nCSeq: 1 INFO\r\nCall-ID: a\r\n\rb: c\r\n\r\n";
    let message = Message::parse(text.into()).unwrap();
    let copy = Message::parse(message.to_bytes()).unwrap();
    assert_eq!(copy.header(Header::CallId), message.header(Header::CallId));
}
