//! Tests of `src/wire/stun.rs`.

use callout::internals::wire::stun::*;

/// The transaction and addresses of RFC 5769 2.2 and 2.3.
#[test]
fn the_response_holds_the_address_as_the_rfc_codes_it() {
    let id = [0xb7, 0xe7, 0xa7, 0x01, 0xbc, 0x34, 0xd6, 0x86, 0xfa, 0x87, 0xdf, 0xae];
    let bytes = response(&request(id), "192.0.2.1:32853".parse().unwrap()).unwrap();
    assert_eq!(bytes[20..], [0x00, 0x20, 0x00, 0x08, 0x00, 0x01, 0xa1, 0x47, 0xe1, 0x12, 0xa6, 0x43]);
    for source in ["192.0.2.1:32853", "[2001:db8:1234:5678:11:2233:4455:6677]:32853"].map(|text| text.parse().unwrap())
    {
        assert_eq!(mapped_address(&response(&request(id), source).unwrap()), Some(source));
    }
    assert_eq!(response(&bytes, "192.0.2.1:1".parse().unwrap()), None);
}
