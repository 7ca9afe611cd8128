//! Tests of `src/wire/multipart/mod.rs`.

use bytes::Bytes;
use callout::internals::wire::multipart::*;
use callout::internals::wire::sip::Parameters;

fn split(body: &Bytes, boundary: &str) -> Result<Vec<Part>, MultipartError> {
    parts_in(&format!("{MULTIPART};boundary={boundary}"), body)
}

#[test]
fn parts_are_found_however_their_headers_are_spaced() {
    let body = "preamble\r\n--b \r\nContent-Type:application/sdp\r\nContent-Length: 3\r\n\r\nv=0\r\n\
        --b\nContent-ID: <1>\nVia: x\ncontent-type: a/b\n\n--bb\n\n--b--";
    let parts = split(&body.into(), "b").unwrap();
    assert_eq!(parts[0], Part::new("application/sdp", "v=0"));
    assert_eq!(parts[1], Part { other_headers: "Content-ID: <1>\r\n".into(), ..Part::new("a/b", "--bb\n") });
}

#[test]
fn binary_parts_that_hold_our_boundary_survive() {
    let parts = [Part::new("a/b", &b"\0\r\n--mc-boundary--\r\n\xff"[..]), Part::new("c/d", "")];
    let body = join(&parts).unwrap();
    let boundary = Parameters::split_off(&body.content_type).1.get("boundary").unwrap();
    assert_eq!(split(&body.content, boundary).unwrap(), parts);
}

#[test]
fn broken_and_oversized_bodies_are_named() {
    assert_eq!(split(&"--b\r\n\r\nx".into(), "b"), Err(MultipartError::Unterminated));
    let many = format!("{}--b--", "--b\r\n\r\nx\r\n".repeat(MAX_PARTS + 1));
    assert_eq!(split(&many.into(), "b"), Err(MultipartError::TooManyParts));
}
