//! Tests of `src/wire/topology_hiding.rs`.

use callout::internals::wire::topology_hiding::*;

#[test]
fn addresses_go_and_all_else_stays() {
    assert_eq!(masked("at 10.1.2.3:4000, or a@192.0.2.10."), "at xx.x.x.x:4000, or a@xxx.x.x.xx.");
    assert_eq!(masked("cname:fd00::1 [fd00::a]:5060 ::ffff:10.0.0.1"), "cname:xxxx::x [xxxx::x]:5060 ::xxxx:xx.x.x.x");
    assert_eq!(masked("at fd00::1."), "at xxxx::x.");
    let other = "a=fmtp:97 profile-level-id=42e01f;x=1.2.3 é sip:a@b.example.org 12:30";
    assert_eq!(masked(other), other);
}
