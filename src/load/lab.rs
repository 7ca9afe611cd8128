//! Generates a server configuration with as many users as a load test needs.

use std::fmt::Write;
use std::net::{Ipv4Addr, SocketAddr};
use std::ops::RangeInclusive;

/// The address of the first device. On Linux, all the addresses that follow are on the loopback interface too.
const FIRST_DEVICE: Ipv4Addr = Ipv4Addr::new(127, 1, 0, 1);

const UNPROTECTED: &str = "[protection]\nconfidentiality = false\nintegrity = false\n";

/// Turns all protection on in a configuration from [`lab_config`].
pub fn protected(lab: &str) -> String {
    lab.replace(UNPROTECTED, "")
}

/// The text of a server configuration without protection. Each device has its own address, and listens there on the
/// same port number as the server.
pub fn lab_config(server: SocketAddr, media_ports: RangeInclusive<u16>, devices: u32) -> String {
    let mut text = format!(
        r#"# A lab for `callout load`, on loopback. Its timers are long enough to hold any call.
domain = "mc.example.org"

[sip]
listen = ["udp://{server}"]
trusted = ["127.0.0.0/8"]

[media]
ports = "{}-{}"

[control]
hang-time = "24h"
talk-time = "24h"
end-of-speech-time = "24h"

{UNPROTECTED}
[adhoc]
max-participants = 10000
preconfigured-group = "sip:adhoc-keys@mc.example.org"

[profiles.load]
allow-adhoc-group-call = true
allow-adhoc-group-call-participation = true
allow-private-call = true
allow-private-call-participation = true
allow-automatic-commencement = true
allow-manual-commencement = true
allow-emergency-private-call = true
allow-emergency-adhoc-group-call = true
max-private-call-duration = "24h"
"#,
        media_ports.start(),
        media_ports.end(),
    );
    for number in 0..devices {
        let contact = SocketAddr::from((Ipv4Addr::from_bits(FIRST_DEVICE.to_bits() + number), server.port()));
        // Writing to a String cannot fail.
        let _ = write!(
            text,
            "\n[[users]]\nid = \"sip:user{number}@mc.example.org\"\npublic-identity = \"sip:user{number}@ims.example.org\"\n\
             profile = \"load\"\ncontact = \"sip:user{number}@{contact}\"\nanswer-mode = \"automatic\"\n"
        );
    }
    text
}
