//! Tests of `src/wire/sip/framer.rs`.

use callout::internals::wire::sip::*;

const FIRST: &str = "BYE sip:a@h SIP/2.0\r\nv: SIP/2.0/TCP h\r\nl: 4\r\n\r\n\r\n\r\n";
const SECOND: &str = "SIP/2.0 200 OK\r\nContent-Length:\r\n 1\r\n\r\nx";

fn frame(pieces: &[&str]) -> Result<Vec<Framed>, ParseError> {
    let mut framer = Framer::default();
    let mut frames = Vec::new();
    for piece in pieces {
        framer.buffer().extend_from_slice(piece.as_bytes());
        while let Some(frame) = framer.poll().map_err(|error| error.0.error)? {
            frames.push(frame);
        }
    }
    Ok(frames)
}

#[test]
fn a_stream_split_at_any_offset_gives_the_same_frames() {
    let stream = format!("\r\n{FIRST}\r\n\r\n{SECOND}\r\n");
    let expected = [Framed::Message(FIRST.into()), Framed::Ping, Framed::Message(SECOND.into())];
    for offset in 0..stream.len() {
        let (before, after) = stream.split_at(offset);
        assert_eq!(frame(&[before, after]).unwrap(), expected, "split at {offset}");
    }
}

#[test]
fn a_pong_is_never_answered() {
    let mut framer = Framer::default();
    for _ in 0..2 {
        framer.record_ping_sent();
        framer.buffer().extend_from_slice(PONG);
        assert_eq!((framer.poll().unwrap(), framer.poll().unwrap()), (Some(Framed::Pong), None));
    }
}

#[test]
fn a_stream_whose_framing_is_lost_fails() {
    let with_length = |length| FIRST.replace("l: 4", length);
    assert_eq!(frame(&[&with_length("l: -4")]), Err(ParseError::Invalid(Header::ContentLength)));
    assert_eq!(frame(&[&with_length("l: 4\r\nl: 5")]), Err(ParseError::Repeated(Header::ContentLength)));
    assert_eq!(frame(&[&with_length("l: 70000")]), Err(ParseError::TooLarge));
    assert_eq!(frame(&[&"x".repeat(70_000)]), Err(ParseError::TooLarge));
}
