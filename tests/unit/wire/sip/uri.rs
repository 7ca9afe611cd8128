//! Tests of `src/wire/sip/uri.rs`.

use callout::internals::wire::sip::{Uri, parse_ip};

#[test]
fn the_user_part_runs_to_the_at_sign() {
    let uri = Uri::parse("sip:+123;phone-context=ims.example@ims.example;user=phone").unwrap();
    assert_eq!(uri.user, Some("+123;phone-context=ims.example"));
    assert_eq!(uri.host, "ims.example");
    assert_eq!(uri.parameters.get("user"), Some("phone"));
}

#[test]
fn only_a_number_after_the_bracket_is_a_port() {
    let address = |text| Uri::parse(text).map(|uri| (parse_ip(uri.host).unwrap().to_string(), uri.port)).unwrap();
    assert_eq!(address("sip:[2001:db8::10:5070]"), ("2001:db8::10:5070".into(), None));
    assert_eq!(address("sip:[2001:db8::10]:5070"), ("2001:db8::10".into(), Some(5070)));
    assert!(Uri::parse("sip:2001:db8::10").is_none());
    assert!(Uri::parse("sip:a@h:70000").is_none());
}
