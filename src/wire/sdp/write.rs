//! Writes a session description. The address in the `o=` line is also the session-level connection address.

use std::fmt::{self, Write};
use std::net::IpAddr;

use super::{CONTENT_TYPE, Description, Direction, Media, Origin, RtcpAddress};
use crate::wire::Part;

impl Description {
    pub fn to_part(&self) -> Part {
        Part::new(CONTENT_TYPE, self.to_text())
    }

    pub fn to_text(&self) -> String {
        let mut text = String::with_capacity(1024);
        // Writing to a String cannot fail.
        let _ = self.write(&mut text);
        text
    }

    fn write(&self, f: &mut String) -> fmt::Result {
        let Origin { id, version, address } = self.origin;
        let (family, ip) = (family_of(address), address);
        write!(f, "v=0\r\no=- {id} {version} IN {family} {ip}\r\ns=-\r\nc=IN {family} {ip}\r\n")?;
        // The t= line stands between the b= lines and the a= lines.
        let lines = self.lines.as_deref().unwrap_or_default();
        let bandwidths = lines.split_inclusive('\n').take_while(|line| line.starts_with("b=")).map(str::len).sum();
        let (bandwidths, attributes) = lines.split_at(bandwidths);
        f.extend([bandwidths, "t=0 0\r\n", attributes]);
        self.media.iter().try_for_each(|media| write_section(f, media, address))
    }
}

fn write_section(f: &mut String, media: &Media, session: IpAddr) -> fmt::Result {
    let content = media.content.fields();
    let port = media.address.map_or(0, |address| address.port());
    write!(f, "m={} {port} {} {}\r\n", content.name, content.protocol, content.formats)?;
    if port == 0 {
        return Ok(());
    }
    if !content.title.is_empty() {
        f.extend(["i=", content.title, "\r\n"]);
    }
    if let Some(ip) = media.address.map(|address| address.ip()).filter(|ip| *ip != session) {
        write!(f, "c=IN {} {ip}\r\n", family_of(ip))?;
    }
    f.write_str(content.lines)?;
    match media.rtcp {
        RtcpAddress::NextPort => {}
        RtcpAddress::At(ip, port) if media.address.is_some_and(|rtp| rtp.ip() != ip) => {
            write!(f, "a=rtcp:{port} IN {} {ip}\r\n", family_of(ip))?
        }
        RtcpAddress::At(_, port) => write!(f, "a=rtcp:{port}\r\n")?,
        RtcpAddress::Multiplexed => f.write_str("a=rtcp-mux\r\n")?,
    }
    if media.direction != Direction::SendReceive {
        f.extend(["a=", media.direction.attribute(), "\r\n"]);
    }
    media.control.write(f, content.formats)
}

fn family_of(address: IpAddr) -> &'static str {
    if address.is_ipv4() { "IP4" } else { "IP6" }
}
