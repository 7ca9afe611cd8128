//! Tests of `src/wire/warning.rs`.

use callout::internals::wire::{Warning, WarningCode};

#[test]
fn a_code_travels_inside_the_text() {
    let header = Warning::from(WarningCode::USER_UNKNOWN).header_value("mc.example.org").to_string();
    assert_eq!(header, "399 mc.example.org \"141 user unknown to the participating function\"");
    assert_eq!(Warning::parse(&header).unwrap().code, Some(WarningCode(141)));
}

#[test]
fn quoted_input_stays_inside_the_quotes() {
    let header = Warning::plain("bad \"a\\\"\r\nVia: x").header_value("h").to_string();
    assert_eq!(header, r#"399 h "bad \"a\\\"  Via: x""#);
    assert_eq!(Warning::parse(&header), Some(Warning::plain("bad \"a\\\"  Via: x")));
}
