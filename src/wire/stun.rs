//! The STUN binding exchange (RFC 8489) that keeps a SIP flow over UDP alive (RFC 5626 4.4.2).

use std::net::{IpAddr, SocketAddr};

use super::reader::Reader;

const REQUEST: [u8; 2] = [0x00, 0x01];
const SUCCESS: [u8; 2] = [0x01, 0x01];
const COOKIE: [u8; 4] = [0x21, 0x12, 0xa4, 0x42];
const XOR_MAPPED_ADDRESS: u16 = 0x0020;

pub fn request(id: [u8; 12]) -> Vec<u8> {
    [&REQUEST[..], &[0, 0], &COOKIE, &id].concat()
}

/// The success response to a datagram from `source`, if the datagram is a Binding request.
pub fn response(datagram: &[u8], source: SocketAddr) -> Option<Vec<u8>> {
    let (mask, _) = read_header(datagram, REQUEST)?;
    let (family, ip) = match source.ip() {
        IpAddr::V4(ip) => (1, ip.octets().to_vec()),
        IpAddr::V6(ip) => (2, ip.octets().to_vec()),
    };
    let value = [vec![0, family], xor(&source.port().to_be_bytes(), &mask), xor(&ip, &mask)].concat();
    let length = value.len() as u16;
    let (message_length, attribute_type) = ((length + 4).to_be_bytes(), XOR_MAPPED_ADDRESS.to_be_bytes());
    Some([&SUCCESS[..], &message_length, &mask, &attribute_type, &length.to_be_bytes(), &value].concat())
}

/// The XOR-MAPPED-ADDRESS in a datagram, if the datagram is a success response to a Binding request.
pub fn mapped_address(datagram: &[u8]) -> Option<SocketAddr> {
    let (mask, mut attributes) = read_header(datagram, SUCCESS)?;
    loop {
        let (kind, length) = (attributes.u16()?, usize::from(attributes.u16()?));
        let value = attributes.take(length.next_multiple_of(4))?;
        if kind == XOR_MAPPED_ADDRESS {
            let port = u16::from_be_bytes(xor(value.get(2..4)?, &mask).try_into().ok()?);
            let ip = xor(value.get(4..length)?, &mask);
            let ip = <[u8; 4]>::try_from(&ip[..]).map(IpAddr::from).or(<[u8; 16]>::try_from(&ip[..]).map(IpAddr::from));
            return Some(SocketAddr::new(ip.ok()?, port));
        }
    }
}

/// Returns the magic cookie joined with the transaction ID, and a reader of the attributes.
fn read_header(datagram: &[u8], kind: [u8; 2]) -> Option<([u8; 16], Reader<'_>)> {
    let mut reader = Reader::new(datagram.strip_prefix(&kind)?);
    reader.u16()?;
    Some((reader.array().filter(|mask: &[u8; 16]| mask.starts_with(&COOKIE))?, reader))
}

fn xor(octets: &[u8], mask: &[u8; 16]) -> Vec<u8> {
    octets.iter().zip(mask).map(|(octet, mask)| octet ^ mask).collect()
}
