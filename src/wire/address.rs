//! Writing addresses. A call has some forty, and std formats each octet of IPv4 apart.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

/// It displays as std's address does.
#[derive(Clone, Copy, Debug)]
pub struct Written<T>(pub T);

impl fmt::Display for Written<IpAddr> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            IpAddr::V4(ip) => write_dotted(f, ip, None),
            IpAddr::V6(ip) => ip.fmt(f),
        }
    }
}

impl fmt::Display for Written<SocketAddr> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            SocketAddr::V4(address) => write_dotted(f, *address.ip(), Some(address.port())),
            SocketAddr::V6(address) => address.fmt(f),
        }
    }
}

fn write_dotted(f: &mut fmt::Formatter<'_>, ip: Ipv4Addr, port: Option<u16>) -> fmt::Result {
    let mut text = [0; ".255.255.255.255:65535".len()];
    let mut start = text.len();
    let mut prepend = |separator, mut number: u16| {
        loop {
            start -= 1;
            text[start] = b'0' + (number % 10) as u8;
            number /= 10;
            if number == 0 {
                break;
            }
        }
        start -= 1;
        text[start] = separator;
    };
    if let Some(port) = port {
        prepend(b':', port);
    }
    for octet in ip.octets().into_iter().rev() {
        prepend(b'.', octet.into());
    }
    f.write_str(str::from_utf8(&text[start + 1..]).map_err(|_| fmt::Error)?)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn any_address_is_written_as_std_writes_it(address: SocketAddr) {
            let extremes = ["0.0.0.0:0", "255.255.255.255:65535"].map(|text| text.parse::<SocketAddr>().unwrap());
            for address in extremes.into_iter().chain([address]) {
                prop_assert_eq!(Written(address).to_string(), address.to_string());
                prop_assert_eq!(Written(address.ip()).to_string(), address.ip().to_string());
            }
        }
    }
}
