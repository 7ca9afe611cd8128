//! Checks that ten times the input costs a parser about ten times as much. The parsers run in this process, without
//! sockets.

use std::hint::black_box;
use std::time::Instant;

use callout::internals::security::xml::{self, XmlKeys};
use callout::internals::security::{Key, KeyPurpose, ProtectionPolicy};
use callout::internals::wire::sip::{Framer, Header, Message};
use callout::internals::wire::xml::{Info, resource_lists};
use callout::internals::wire::{Description, h264, multipart};
use callout::{Config, Service};

use crate::effort::Effort;
use crate::error::Result;
use crate::servers::lab_without_shedding;
use crate::table::Goal::AtMost;
use crate::table::{Table, heading};

/// Processes one prepared input, and returns whether the input was accepted.
type Work = Box<dyn Fn() -> bool>;
/// A case has a label (which names the larger size), the smaller size, and a function that prepares the work for a
/// size.
type Case = (&'static str, usize, fn(usize) -> Work);

const CASES: [Case; 8] = [
    ("Parsing SIP with 200 headers", 20, headers),
    ("Framing SIP with 200 headers, as single octets come", 20, octet_by_octet),
    ("Splitting a MIME body of 50 kB that is full of near boundaries", 1000, near_boundaries),
    ("Parsing SDP with 100 formats", 10, formats),
    ("Parsing an info body with 1,000 extensions", 100, extensions),
    ("Protecting and opening a list of 300 users", 30, protected_list),
    ("Cutting up and assembling a picture of 1 MB", 100_000, picture),
    ("Loading a configuration of 20,000 users", 2000, users),
];

pub fn compare(table: &mut Table, effort: Effort) -> Result<()> {
    for (name, size, make) in CASES {
        let [large, small] = [10 * size, size]
            .map(|size| least_microseconds(&make(size), effort).ok_or(format!("{name}: it is refused")));
        table.add(heading(name, "µs", "a tenth of that", AtMost(15.0)), large?, small?);
    }
    Ok(())
}

/// The time of the fastest run. The work is always the same, so any extra time is noise from the host.
fn least_microseconds(work: &Work, effort: Effort) -> Option<f64> {
    let (start, mut least) = (Instant::now(), f64::MAX);
    while start.elapsed() < effort.time(0.5) {
        let began = Instant::now();
        black_box(work()).then_some(())?;
        least = least.min(began.elapsed().as_secs_f64() * 1e6);
    }
    Some(least)
}

fn request(headers: usize) -> String {
    let routes = String::from_iter((0..headers).map(|number| format!("Route: <sip:proxy{number}.example.org;lr>\r\n")));
    format!(
        "INFO sip:a SIP/2.0\r\nVia: SIP/2.0/UDP a\r\nFrom: <sip:a>;tag=a\r\nTo: <sip:a>\r\nCall-ID: a\r\nCSeq: 1 INFO\r\n{routes}Content-Length: 0\r\n\r\n"
    )
}

fn headers(count: usize) -> Work {
    let bytes = bytes::Bytes::from(request(count));
    Box::new(move || Message::parse(bytes.clone()).is_ok_and(|message| message.list(Header::Route).count() == count))
}

fn octet_by_octet(count: usize) -> Work {
    let text = request(count);
    Box::new(move || {
        let mut framer = Framer::default();
        text.bytes().any(|octet| {
            framer.buffer().extend_from_slice(&[octet]);
            matches!(framer.poll(), Ok(Some(_)))
        })
    })
}

fn near_boundaries(lines: usize) -> Work {
    let body = format!("--ab\r\nContent-Type: text/plain\r\n\r\n{}--ab--\r\n", "--a\r\n".repeat(lines)).into();
    Box::new(move || multipart::parts_in("multipart/mixed;boundary=ab", &body).is_ok())
}

fn formats(count: usize) -> Work {
    let types = String::from_iter((0..count).map(|number| format!(" {number}")));
    let lines =
        String::from_iter((0..count).map(|it| format!("a=rtpmap:{it} AMR-WB/16000\r\na=fmtp:{it} octet-align=1\r\n")));
    let text = format!(
        "v=0\r\no=- 1 1 IN IP4 192.0.2.1\r\ns=-\r\nc=IN IP4 192.0.2.1\r\nt=0 0\r\nm=audio 4000 RTP/AVP{types}\r\n{lines}"
    );
    Box::new(move || Description::parse(Service::McPtt, text.as_bytes()).is_ok())
}

fn extensions(count: usize) -> Work {
    let elements = String::from_iter((0..count).map(|number| format!("<x{number}>a</x{number}>")));
    let text = format!("<mcpttinfo><mcptt-Params><anyExt>{elements}</anyExt></mcptt-Params></mcpttinfo>");
    Box::new(move || Info::parse(Service::McPtt, text.as_bytes()).is_ok())
}

fn protected_list(count: usize) -> Work {
    let keys = XmlKeys::new(&Key::new(KeyPurpose::Csk, &mut rand::rng()), "sip:alice@mc.example.org");
    let list = [resource_lists::to_part((0..count).map(|number| format!("sip:user{number}@mc.example.org")))];
    let switches = ProtectionPolicy { confidentiality: true, integrity: true, control: true };
    Box::new(move || xml::unprotect(keys.protect(&list, switches), &[&keys], switches).is_ok())
}

fn picture(size: usize) -> Work {
    let unit = [&[0, 0, 0, 1, 0x65][..], &vec![0xaa; size]].concat();
    Box::new(move || {
        let mut assembler = h264::Depacketiser::default();
        h264::packetise(&unit, 1200).iter().for_each(|payload| assembler.push(payload));
        assembler.finish().is_some()
    })
}

fn users(count: usize) -> Work {
    let text = lab_without_shedding(count as u32);
    Box::new(move || Config::from_toml(&text).is_ok())
}
