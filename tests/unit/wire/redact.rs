//! Tests of `src/wire/redact.rs`.

use callout::internals::wire::redact::without_credentials;
use memchr::memmem;

#[test]
fn each_secret_is_overwritten_in_place_and_nothing_else() {
    for message in [
        "Authorization: Digest username=\"a,b\", response=\"SECRET\",\r\n cnonce=SECRET,qop=auth\r\nTo: a\r\n",
        "x\r\n\r\nREGISTER sip:a SIP/2.0\r\nPROXY-AUTHORIZATION :\r\n\tBearer SECRET\r\n",
        "Authorization: SECRET\nAuthentication-Info: rspauth=\"SECRET\", nc=00000001\n",
        "WWW-Authenticate: Digest realm=\"a\", ck=\"SECRET\", ik=\"SECRET\"\r\n",
        "v=0\r\na=key-mgmt:mikey SECRET\r\na=crypto:1 SECRET SECRET\r\nk=clear:SECRET\r\na=sendrecv\r\n",
        "--b\r\nContent-Type: Application/MIKEY\r\nContent-ID: <1>\r\n\r\nSECRET\r\n--b\r\n\r\nkept\r\n--b--",
        "c: application/mikey\r\nl: 6\r\n\r\nSECRET",
        "<m:mcptt-access-token type=\"Normal\"><m:mcpttString>SECRET</m:mcpttString></m:mcptt-access-token><a>kept</a>",
        "<mcvideo-access-token\n><![CDATA[SECRET]]> SECRET</mcvideo-access-token >kept",
        "<mcptt-access-token/>kept<mcptt-access-token />kept<mcptt-access-token>SECRET",
    ] {
        let copy = String::from_utf8(without_credentials(message.as_bytes())).unwrap();
        assert_eq!(copy, message.replace("SECRET", "xxxxxx"));
    }
}

#[test]
fn odd_quoting_and_padding_let_no_secret_through() {
    for value in ["Digest username=\"a\\\"\", response=\"SECRET\"", "Basic SECRET==", "Digest nc=1 response=SECRET"] {
        let message = format!("Authorization: {value}\r\n");
        assert_eq!(memmem::find(&without_credentials(message.as_bytes()), b"SECRET"), None, "{value}");
    }
}

proptest::proptest! {
    #[test]
    fn any_text_keeps_its_length(text in r#"(<|>|/|<!\[CDATA\[|\]\]>|access-token|k=|c:application/mikey|Authorization:|[=", \n\ra]|--){0,30}"#) {
        assert_eq!(without_credentials(text.as_bytes()).len(), text.len());
    }
}
