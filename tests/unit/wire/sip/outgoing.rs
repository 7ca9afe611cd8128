//! Tests of `src/wire/sip/outgoing.rs`.

use callout::internals::wire::sip::*;

#[test]
fn a_response_repeats_the_request_and_says_where_it_came_from() {
    let request = "BYE sip:a@h SIP/2.0\r\nv: SIP/2.0/UDP h;rport;branch=b, SIP/2.0/UDP g\r\n\
        f: <sip:b@h>;tag=1\r\nt: <sip:a@h>\r\ni: x\r\nCSeq: 7 BYE\r\n\r\n";
    let request = Message::parse(request.into()).unwrap();
    let head = Head::of_response(&request, "192.0.2.1:9".parse().unwrap(), "2");
    let content = Content::new().header(Header::Warning, "a\r\nInjected: b");
    let response = head.write_response(Status::OK, &content);
    let summary = MessageSummary { method: Method::Bye, status: Some(Status::OK), call_id: "x", local_tag: Some("2") };
    assert_eq!(response.summary(), summary);
    assert_eq!(
        response.bytes,
        "SIP/2.0 200 OK\r\nVia: SIP/2.0/UDP h;branch=b;received=192.0.2.1;rport=9\r\n\
         Via: SIP/2.0/UDP g\r\nFrom: <sip:b@h>;tag=1\r\nTo: <sip:a@h>;tag=2\r\nCall-ID: x\r\n\
         CSeq: 7 BYE\r\nWarning: a  Injected: b\r\nContent-Length: 0\r\n\r\n"
    );
}
