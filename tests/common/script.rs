//! SIP and SDP from text templates, so that the tests do not check Callout's message writers with those same writers.

use std::net::SocketAddr;

use callout::Service;
use callout::internals::wire::sip::{Header, Message, NameAddr};

/// One end of a SIP dialog, which writes that end's requests and responses as text.
#[derive(Clone)]
pub struct Script {
    pub name: &'static str,
    pub address: SocketAddr,
    pub service: Service,
    pub call_id: String,
    local: String,
    remote: String,
    target: String,
    cseq: u32,
    branches: u32,
}

impl Script {
    pub fn new(name: &'static str, address: SocketAddr, service: Service) -> Self {
        let target = format!("sip:{}@mc.example.org", prefix(service));
        let (local, remote) = (format!("<sip:{name}@ims.example.org>;tag={name}-tag"), format!("<{target}>"));
        Self { name, address, service, call_id: format!("{name}-call"), local, remote, target, cseq: 0, branches: 0 }
    }

    /// A script for the same user that starts a new dialog, or sends a standalone request, to `target`.
    pub fn new_dialog_to(&self, target: &str, call_id: &str) -> Self {
        let (target, remote, call_id) = (target.to_owned(), format!("<{target}>"), call_id.to_owned());
        Self { target, remote, call_id, ..Self::new(self.name, self.address, self.service) }
    }

    /// An SDP body with audio on `port`, video on `port + 2` and media plane control on `port + 4`. `control` holds the
    /// fmtp parameters of the control stream, if there is one.
    pub fn sdp(&self, port: u16, control: Option<&str>) -> String {
        let (ip, title) = (self.address.ip(), self.service);
        let family = if ip.is_ipv4() { "IP4" } else { "IP6" };
        let mut sdp = format!(
            "v=0\no=- 1 1 IN {family} {ip}\ns=-\nc=IN {family} {ip}\nt=0 0\nm=audio {port} RTP/AVP 96\na=rtpmap:96 AMR-WB/16000/1\n"
        );
        if self.service == Service::McVideo {
            sdp +=
                &format!("m=video {} RTP/AVP 97\na=rtpmap:97 H264/90000\na=fmtp:97 packetization-mode=1\n", port + 2);
        }
        if let Some(parameters) = control {
            sdp += &format!("m=application {} udp {title}\na=fmtp:{title} {parameters}\n", port + 4);
        }
        sdp
    }

    pub fn invite(&mut self, callee: &str, headers: &str, sdp: &str) -> String {
        self.private_invite(callee, "", &format!("Supported: timer\n{headers}"), sdp)
    }

    /// An INVITE for a private call, with further `parameters` in its info body.
    pub fn private_invite(&mut self, callee: &str, parameters: &str, headers: &str, sdp: &str) -> String {
        let parts =
            [self.info_part(&format!("<session-type>private</session-type>{parameters}")), resource_list(&[callee])];
        self.with_parts("INVITE", headers, sdp, &parts)
    }

    /// An INVITE for a group call. The `parameters` of the info body say which kind of group call.
    pub fn group_invite(&mut self, parameters: &str, headers: &str, sdp: &str, others: &[String]) -> String {
        let prefix = prefix(self.service);
        let headers = format!(
            "Supported: timer\nAccept-Contact: *;+g.3gpp.{prefix};require;explicit\n\
             Accept-Contact: *;+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.{prefix}\";require;explicit\n{headers}"
        );
        self.with_parts("INVITE", &headers, sdp, &[&[self.info_part(parameters)], others].concat())
    }

    /// The mcvideo-info or mcptt-info body part. In an element's name, `@` stands for `mcvideo` or `mcptt`.
    pub fn info_part(&self, parameters: &str) -> String {
        let prefix = prefix(self.service);
        let parameters = parameters.replace("<@", &format!("<{prefix}")).replace("</@", &format!("</{prefix}"));
        format!(
            "Content-Type: application/vnd.3gpp.{prefix}-info+xml\n\n<{prefix}info xmlns=\"urn:3gpp:ns:{prefix}Info:1.0\">\
             <{prefix}-Params>{parameters}</{prefix}-Params></{prefix}info>"
        )
    }

    /// A request with a P-Asserted-Identity and a multipart body. If `sdp` is empty, the body has no SDP part.
    pub fn with_parts(&mut self, method: &str, headers: &str, sdp: &str, parts: &[String]) -> String {
        let name = self.name;
        let headers = format!(
            "P-Asserted-Identity: <sip:{name}@ims.example.org>\n{headers}Content-Type: multipart/mixed;boundary=b\n"
        );
        self.request(method, &headers, &multipart(sdp, parts))
    }

    /// The next request. The body is taken to be SDP unless `headers` has a Content-Type.
    pub fn request(&mut self, method: &str, headers: &str, body: &str) -> String {
        self.cseq += u32::from(!matches!(method, "ACK" | "CANCEL"));
        self.branches += u32::from(method != "CANCEL");
        let Self { name, address, call_id, local, remote, target, cseq, branches, .. } = self;
        format!(
            "{method} {target} SIP/2.0\nVia: SIP/2.0/UDP {address};branch=z9hG4bK-{name}-{branches}\nMax-Forwards: 70\n\
             From: {local}\nTo: {remote}\nCall-ID: {call_id}\nCSeq: {cseq} {method}\n{}",
            contact_and_body(name, *address, headers, body)
        )
    }

    pub fn response(&self, request: &Message, status: &str, headers: &str, body: &str) -> String {
        let mut text = format!("SIP/2.0 {status}\n");
        for name in [Header::Via, Header::From, Header::To, Header::CallId, Header::CSeq, Header::RecordRoute] {
            let tag = if name == Header::To && request.tag_of_to().is_none() {
                format!(";tag={}-tag", self.name)
            } else {
                String::new()
            };
            text.extend(request.headers(name).map(|value| format!("{name}: {value}{tag}\n")));
        }
        text + &contact_and_body(self.name, self.address, headers, body)
    }

    /// Takes the dialog's state from a received INVITE, or from the 200 response to this script's INVITE.
    pub fn enter_dialog(&mut self, message: &Message) {
        let header = |name| message.header(name).unwrap().to_owned();
        self.target = NameAddr::parse(&header(Header::Contact)).unwrap().uri.to_owned();
        self.call_id = header(Header::CallId);
        match message.status() {
            Some(_) => self.remote = header(Header::To),
            None => {
                (self.local, self.remote) =
                    (format!("{};tag={}-tag", header(Header::To), self.name), header(Header::From))
            }
        }
    }
}

pub fn multipart(sdp: &str, parts: &[String]) -> String {
    let sdp = (!sdp.is_empty()).then(|| format!("Content-Type: application/sdp\n\n{sdp}"));
    sdp.iter().chain(parts).map(|part| format!("--b\n{part}\n")).collect::<String>() + "--b--\n"
}

/// A body part.
/// A resource-lists body part that names these users.
pub fn resource_list(names: &[&str]) -> String {
    let entries: String = names.iter().map(|name| format!("<entry uri=\"sip:{name}@mc.example.org\"/>")).collect();
    format!(
        "Content-Type: application/resource-lists+xml\n\n\
         <resource-lists xmlns=\"urn:ietf:params:xml:ns:resource-lists\"><list>{entries}</list></resource-lists>"
    )
}

/// Converts a message to its wire form: lines end in CRLF, and `[length]` becomes the length of the body.
pub fn to_wire(text: &str) -> Vec<u8> {
    let text = text.replace('\n', "\r\n");
    let length = text.split_once("\r\n\r\n").map_or(0, |(_, body)| body.len());
    text.replacen("[length]", &length.to_string(), 1).into_bytes()
}

pub fn body_of(message: &Message) -> String {
    String::from_utf8_lossy(message.body()).into_owned()
}

/// The address of the first media description of this kind (such as `audio`) in a message's SDP.
pub fn media_address(message: &Message, kind: &str) -> SocketAddr {
    let body = body_of(message);
    let word =
        |start: &str, n: usize| body.lines().find(|line| line.starts_with(start)).unwrap().split(' ').nth(n).unwrap();
    SocketAddr::new(word("c=", 2).parse().unwrap(), word(&format!("m={kind}"), 1).parse().unwrap())
}

pub fn rtp(ssrc: u32, sequence: u16, size: usize) -> Vec<u8> {
    let mut packet = [&[0x80, 96][..], &sequence.to_be_bytes(), &[0; 4], &ssrc.to_be_bytes()].concat();
    packet.resize(size, sequence as u8);
    packet
}

pub const RECEIVER_REPORT: &[u8] = &[0x80, 201, 0, 1, 0, 0, 0, 7];

fn prefix(service: Service) -> String {
    service.to_string().to_lowercase()
}

fn contact_and_body(name: &str, address: SocketAddr, headers: &str, body: &str) -> String {
    let content_type =
        if body.is_empty() || headers.contains("Content-Type") { "" } else { "Content-Type: application/sdp\n" };
    format!("Contact: <sip:{name}@{address}>\n{headers}{content_type}Content-Length: [length]\n\n{body}")
}
