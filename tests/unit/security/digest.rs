//! Tests of `src/security/digest.rs`.

use callout::internals::security::digest::*;

/// The example of RFC 7616 3.9.1. Its method is GET, which SIP lacks, so the test computes the last step itself.
#[test]
fn the_hashes_are_those_of_the_rfc() {
    let (nonce, client_nonce) =
        ("7ypf/xlj9XXwfDPEoM4URrv/xwf94BcCAzFZH4GiTo0v", "f2/wE4q74E6zIJEtWaHKaf5wv/H5QzzpXusqGemxURZJ");
    for (algorithm, expected) in [
        (Algorithm::Md5, "8ca523f5e9506fed4657c9700eebdbec"),
        (Algorithm::Sha256, "753927fa0e85d155564e2e272a28d1802ca10daf4496794697cf8db5856cb6c1"),
    ] {
        let secret =
            Password::Clear("Circle of Life".into()).ha1(algorithm, "Mufasa", "http-auth@example.org").unwrap();
        let request = algorithm.hash(&["GET", "/dir/index.html"]);
        assert_eq!(algorithm.hash(&[&secret, nonce, "00000001", client_nonce, "auth", &request]), expected);
    }
}

#[test]
fn credentials_read_back_whatever_their_name_holds() {
    let challenge = Challenge::parse("digest  realm=\"a, b\",nonce=n, QOP=\"auth-int, auth\", opaque=\"\"").unwrap();
    assert_eq!((&*challenge.realm, challenge.algorithm, challenge.has_qop), ("a, b", Algorithm::Md5, true));
    let (username, uri, client_nonce, response) = ("x\", y=\\".into(), "sip:h".into(), "c".into(), "0f".into());
    let credentials = Credentials { challenge, username, uri, nonce_count: 26, client_nonce, response };
    assert_eq!(Credentials::parse(&credentials.to_string()), Some(credentials));
}
