//! Tests of `src/wire/xml/poc_settings.rs`.

use callout::internals::wire::sip::AnswerMode;
use callout::internals::wire::xml::poc_settings::*;

#[test]
fn the_profile_index_is_read_with_or_without_its_wrapper() {
    for index in ["<m:user-profile-index>2</m:user-profile-index>", " 2 "] {
        let element = format!(
            "<m:selected-user-profile-index xmlns:m='urn:3gpp:mcsSettings:1.0'>{index}</m:selected-user-profile-index></entity>"
        );
        let xml = String::from_utf8(to_part("a&b", AnswerMode::Manual).content.into())
            .unwrap()
            .replace("</entity>", &element);
        let expected = PocSettings {
            client_id: Some("a&b".into()),
            answer_mode: Some(AnswerMode::Manual),
            profile_index: Some(2),
        };
        assert_eq!(PocSettings::parse(xml.as_bytes()), Ok(expected));
    }
}
