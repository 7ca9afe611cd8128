//! Tests of `src/wire/sip/header.rs`.

use callout::internals::wire::sip::{NameAddr, Via, split_list};

#[test]
fn commas_in_quotes_and_brackets_do_not_split() {
    let list = r#""Doe, \"J" <sip:a,b@h>;language="en,fr" , <sip:c@h>"#;
    let items: Vec<_> = split_list(list, b',').collect();
    assert_eq!(items, [r#""Doe, \"J" <sip:a,b@h>;language="en,fr""#, "<sip:c@h>"]);
    let first = NameAddr::parse(items[0]).unwrap();
    assert_eq!((first.uri, first.parameters.get("LANGUAGE")), ("sip:a,b@h", Some("en,fr")));
}

#[test]
fn without_brackets_parameters_belong_to_the_header() {
    let address = NameAddr::parse("sip:a@h ; tag = 7").unwrap();
    assert_eq!((address.uri, address.tag()), ("sip:a@h", Some("7")));
}

#[test]
fn via_allows_white_space_and_ipv6() {
    let via = Via::parse("SIP / 2.0 / UDP [2001:db8::1] : 5070;rport;branch=z9").unwrap();
    assert_eq!((via.host, via.port), ("[2001:db8::1]", Some(5070)));
    assert_eq!(via.parameters.get("rport"), Some(""));
}
