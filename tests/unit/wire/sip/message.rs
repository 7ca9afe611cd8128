//! Tests of `src/wire/sip/message.rs`.

use bytes::Bytes;
use callout::internals::wire::sip::*;

const OPTIONS: &str = "OPTIONS sip:a@h SIP/2.0\r\nv: SIP/2.0/UDP h;branch=z9hG4bK1\r\n\
    Via: SIP/2.0/TCP g\r\nf: <sip:b@h>\r\n ;tag=1\r\nt: sip:a@h\r\ni: x\r\nCSeq: 7 OPTIONS\r\n\
    l: 2\r\n\r\nabcd";

fn parse(text: &str) -> Result<Message, MalformedMessage> {
    Message::parse(Bytes::copy_from_slice(text.as_bytes()))
}

#[test]
fn compact_folded_and_lf_only_forms_read_alike() {
    for text in [OPTIONS.to_owned(), OPTIONS.replace("\r\n", "\n")] {
        let message = parse(&text).unwrap();
        assert_eq!((message.method(), message.cseq()), (Method::Options, 7));
        assert_eq!((message.tag_of_from(), message.tag_of_to()), ("1", None));
        assert_eq!((message.call_id(), message.branch()), ("x", "z9hG4bK1"));
        assert_eq!(message.list(Header::Via).count(), 2);
        assert_eq!(message.body(), "ab");
    }
}

#[test]
fn each_parse_error_is_named() {
    let many = format!("{}i: x", "A: b\r\n".repeat(MAX_HEADERS));
    for (from, to, error) in [
        ("SIP/2.0\r\nv", "SIP/3.0\r\nv", ParseError::Version),
        ("sip:a@h SIP", "a SIP", ParseError::RequestUri),
        ("i: x\r\n", "", ParseError::Missing(Header::CallId)),
        ("i: x", "i: x\r\ni: y", ParseError::Repeated(Header::CallId)),
        ("i: x", "i: x\r\nnonsense", ParseError::HeaderLine),
        ("i: x", &many, ParseError::TooManyHeaders),
        ("7 OPTIONS", "7 BYE", ParseError::MethodMismatch),
        ("7 OPTIONS", "4294967296 OPTIONS", ParseError::Invalid(Header::CSeq)),
        ("l: 2", "l: 5", ParseError::ShortBody),
    ] {
        let malformed = parse(&OPTIONS.replace(from, to)).unwrap_err();
        assert_eq!(malformed.error, error);
        assert!(malformed.request.is_some(), "{error} can be answered");
    }
}

#[test]
fn a_value_never_holds_a_line_break() {
    let message = parse(&OPTIONS.replace("i: x", "i: x\rVia: y")).unwrap();
    assert_eq!(message.call_id(), "x Via: y");
}
