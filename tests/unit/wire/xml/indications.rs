//! Tests of `src/wire/xml/indications.rs`.

use callout::internals::wire::Info;

#[test]
fn an_indication_is_seen_without_parsing_even_if_it_is_encrypted() {
    for (body, expected) in [
        ("<emergency-ind type='Normal'><mcpttBoolean>true</mcpttBoolean></emergency-ind>", true),
        ("<m:adhoc-emergency-ind>1</m:adhoc-emergency-ind>", true),
        ("<alert-ind>false</alert-ind><imminentperil-ind>&#116;rue</imminentperil-ind>", true),
        ("<alert-ind type='Encrypted'><EncryptedData><CipherValue>ZmFsc2U=</CipherValue>", true),
        ("<emergency-ind type='Normal'>\n<mcpttBoolean> false </mcpttBoolean>\n</emergency-ind>", false),
        ("<m:alert-ind>0</m:alert-ind><broadcast-ind>true</broadcast-ind>", false),
        ("-ind", false),
    ] {
        assert_eq!(Info::may_indicate_emergency(body.as_bytes()), expected, "{body}");
    }
}
