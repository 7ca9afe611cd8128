//! Templates for the SIP messages of a flood. The messages come from the users that [`users`] defines.

use std::net::{Ipv4Addr, SocketAddr};

use crate::servers::loopback;

pub const FLOOD_ADDRESS: SocketAddr = loopback(5062);
/// The RTP port for speech. RTCP uses the next port, and floor control the port after that.
pub const MEDIA_PORT: u16 = 40_000;
pub const SERVICE: &str = "sip:mcptt@mc.example.org";
const PAIRS: u64 = 200;
const INFO_TYPE: &str = "application/vnd.3gpp.mcptt-info+xml";

/// A dialog that the flood has started. `number` is its Call-ID.
#[derive(Clone)]
pub struct Dialog {
    pub number: u64,
    pub target: String,
    pub to: String,
}

/// The `[[users]]` sections for the server's configuration. The `mobile` users send REGISTER, but never respond to the
/// challenge.
pub fn users() -> String {
    let two_users = |number| {
        format!(
            "[[users]]\nid = 'sip:flood{number}@mc.example.org'\nprofile = 'load'\ncontact = 'sip:flood{number}@{FLOOD_ADDRESS}'\n\
             answer-mode = 'automatic'\n[[users]]\nid = 'sip:mobile{number}@mc.example.org'\nprofile = 'load'\npassword = 'x'\n"
        )
    };
    (0..2 * PAIRS).map(two_users).collect()
}

impl Dialog {
    fn initial(number: u64, target: &str) -> Self {
        Self { number, target: target.into(), to: format!("<{target}>") }
    }

    /// A request without a body.
    pub fn request(&self, method: &str, branch: &str, cseq: u64) -> String {
        self.head(method, branch, cseq) + "Content-Length: 0\r\n\r\n"
    }

    fn caller(&self) -> u64 {
        self.number % PAIRS * 2
    }

    fn head(&self, method: &str, branch: &str, cseq: u64) -> String {
        let (Self { number, target, to }, caller) = (self, self.caller());
        format!(
            "{method} {target} SIP/2.0\r\nVia: SIP/2.0/UDP {FLOOD_ADDRESS};branch=z9hG4bK{number}{branch}{cseq}\r\nMax-Forwards: 70\r\n\
             From: <sip:flood{caller}@mc.example.org>;tag=t\r\nTo: {to}\r\nCall-ID: {number}\r\nCSeq: {cseq} {method}\r\n"
        )
    }

    fn with_body(&self, method: &str, cseq: u64, headers: &str, content_type: &str, body: &str) -> String {
        format!(
            "{}Contact: <sip:flood{caller}@{FLOOD_ADDRESS}>;+g.3gpp.mcptt\r\nP-Asserted-Identity: <sip:flood{caller}@mc.example.org>\r\n\
             {headers}Content-Type: {content_type}\r\nContent-Length: {}\r\n\r\n{body}",
            self.head(method, "first", cseq),
            body.len(),
            caller = self.caller(),
        )
    }
}

pub fn invite(number: u64, is_emergency: bool) -> String {
    let dialog = Dialog::initial(number, SERVICE);
    let (priority, indication) = match is_emergency {
        true => {
            ("Resource-Priority: mcpttp.15\r\n", "<emergency-ind><mcpttBoolean>true</mcpttBoolean></emergency-ind>")
        }
        false => ("", ""),
    };
    let body = format!(
        "--b\r\nContent-Type: application/sdp\r\n\r\n{}\r\n--b\r\nContent-Type: {INFO_TYPE}\r\n\r\n{}\r\n\
         --b\r\nContent-Type: application/resource-lists+xml\r\n\r\n{}\r\n--b--\r\n",
        sdp(dialog.caller()),
        info_body(&format!("<session-type>private</session-type>{indication}")),
        resource_list(&format!("sip:flood{}@mc.example.org", dialog.caller() + 1)),
    );
    let headers = format!("Answer-Mode: Auto\r\nSupported: timer\r\n{priority}");
    dialog.with_body("INVITE", 1, &headers, "multipart/mixed;boundary=b", &body)
}

/// An INVITE that sets up a pre-established session.
pub fn session_invite(number: u64) -> String {
    let dialog = Dialog::initial(number, "sip:mcptt-session@mc.example.org");
    dialog.with_body("INVITE", 1, "Supported: timer\r\n", "application/sdp", &sdp(dialog.caller()))
}

/// A REFER within the dialog of a pre-established session. The CSeq is `number`, by which the flood matches the
/// response.
pub fn refer(number: u64, session: &Dialog) -> String {
    let body = info_body("<session-type>private</session-type>").replace('<', "%3C").replace('>', "%3E");
    let body = body.replace(' ', "%20").replace('"', "%22").replace('=', "%3D");
    let entry = format!("sip:flood{}@mc.example.org?Answer-Mode=Auto&amp;body={body}", session.caller() + 1);
    let headers =
        "Refer-Sub: false\r\nSupported: norefersub\r\nRefer-To: <cid:list@flood>\r\nContent-ID: <list@flood>\r\n";
    session.with_body("REFER", number, headers, "application/resource-lists+xml", &resource_list(&entry))
}

pub fn register(number: u64) -> String {
    let dialog = Dialog::initial(number, "sip:mc.example.org");
    let own = format!("sip:flood{}@", dialog.caller());
    let head = Dialog { to: format!("<{own}mc.example.org>"), ..dialog.clone() }.head("REGISTER", "first", 1);
    format!("{head}Contact: <{own}{FLOOD_ADDRESS}>\r\nExpires: 600\r\nContent-Length: 0\r\n\r\n")
        .replace("sip:flood", "sip:mobile")
}

/// A SUBSCRIBE to the user's own affiliations.
pub fn subscribe(number: u64) -> String {
    let dialog = Dialog::initial(number, SERVICE);
    let user = format!(
        "<mcptt-request-uri><mcpttURI>sip:flood{}@mc.example.org</mcpttURI></mcptt-request-uri>",
        dialog.caller()
    );
    let headers = "Event: presence\r\nExpires: 4294967295\r\nAccept: application/pidf+xml\r\n";
    dialog.with_body("SUBSCRIBE", 1, headers, INFO_TYPE, &info_body(&user))
}

/// A 200 response to `request`. A retransmitted request gets the same response.
pub fn ok_response(request: &str) -> String {
    let [via, from, to, call_id, cseq] =
        ["Via", "From", "To", "Call-ID", "CSeq"].map(|name| header(request, name).unwrap_or_default());
    let callee = request.strip_prefix("INVITE sip:flood").and_then(|rest| rest.split('@').next()?.parse().ok());
    let (tag, body) = callee.map(|callee| (";tag=t", sdp(callee))).unwrap_or_default();
    format!(
        "SIP/2.0 200 OK\r\nVia: {via}\r\nFrom: {from}\r\nTo: {to}{tag}\r\nCall-ID: {call_id}\r\nCSeq: {cseq}\r\n\
         Contact: <sip:flood@{FLOOD_ADDRESS}>\r\nContent-Type: application/sdp\r\nContent-Length: {}\r\n\r\n{body}",
        body.len()
    )
}

/// An SDP body. Each user has a separate media address.
fn sdp(user: u64) -> String {
    let ip = Ipv4Addr::from_bits(Ipv4Addr::new(127, 2, 0, 1).to_bits() + user as u32);
    format!(
        "v=0\r\no=- 1 1 IN IP4 {ip}\r\ns=-\r\nc=IN IP4 {ip}\r\nt=0 0\r\nm=audio {MEDIA_PORT} RTP/AVP 96\r\n\
         a=rtpmap:96 AMR-WB/16000/1\r\nm=application {} udp MCPTT\r\na=fmtp:MCPTT mc_queueing\r\n",
        MEDIA_PORT + 2
    )
}

pub fn header<'a>(message: &'a str, name: &str) -> Option<&'a str> {
    message.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
}

fn info_body(parameters: &str) -> String {
    format!("<mcpttinfo xmlns=\"urn:3gpp:ns:mcpttInfo:1.0\"><mcptt-Params>{parameters}</mcptt-Params></mcpttinfo>")
}

fn resource_list(entry: &str) -> String {
    format!(
        "<resource-lists xmlns=\"urn:ietf:params:xml:ns:resource-lists\"><list><entry uri=\"{entry}\"/></list></resource-lists>"
    )
}
