//! Tests of `src/wire/identity.rs`.

use callout::internals::wire::{Identity, InvalidIdentity};

#[test]
fn spellings_of_one_identity_are_equal() {
    let normal = |text: &str| text.parse::<Identity>().unwrap().to_string();
    assert_eq!(normal(" SIP:%61lice%2f@Example.ORG;transport=tcp "), "sip:alice%2F@example.org");
    assert_eq!(normal("sip:Alice@example.org"), "sip:Alice@example.org");
    assert_eq!(normal("tel:+4912345"), "tel:+4912345");
}

#[test]
fn other_text_is_refused() {
    let long = format!("sip:{}@example.org", "a".repeat(250));
    for text in ["alice", "sip:example.org", "http://a@b", "sip:a b@c", "sip:a%4@c", "sip:a>@c", &long] {
        assert!(matches!(text.parse::<Identity>(), Err(InvalidIdentity { .. })), "{text}");
    }
}
