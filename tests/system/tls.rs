//! Tests of TLS and OpenID Connect, with OpenSSL at the other end.

use std::path::Path;
use std::process::Command;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use callout::Service::McVideo;
use callout::internals::wire::sip::Header;
use serde_json::json;
use tempfile::TempDir;

use crate::lab::{CLEAR, Lab, free_ports, loopback, start_in, wait_for_listener, wait_until};
use crate::script::{Script, to_wire};
use crate::scripted_peer::ScriptedPeer;

pub const LISTEN: (&str, &str) = ("tcp://127.0.0.1:5060", "tls://127.0.0.1:5061");
pub const CERTIFICATE: &str = "[tls]\ncertificate = 'server.pem'\nkey = 'server.key'\nca = 'ca.pem'\n";

/// A folder of certificates. `ca` has signed `server` and `device`, and `stranger` is self-signed.
pub fn certificates() -> TempDir {
    let folder = TempDir::new().unwrap();
    ["ca", "stranger"].into_iter().for_each(|name| make_certificate(folder.path(), name, ""));
    ["server", "device"].into_iter().for_each(|name| certify(folder.path(), name, "DNS:mc.example.org,IP:127.0.0.1"));
    folder
}

/// Makes a certificate that the folder's `ca` signs.
pub fn certify(folder: &Path, name: &str, subjects: &str) {
    let signed = "-CA ca.pem -CAkey ca.key -addext basicConstraints=CA:false";
    make_certificate(folder, name, &format!("{signed} -addext subjectAltName={subjects}"));
}

fn make_certificate(folder: &Path, name: &str, options: &str) {
    let request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2";
    start_in(folder, &format!("{request} -subj /CN={name} -keyout {name}.key -out {name}.pem {options}")).finish(0);
}

fn shell(folder: &Path, script: &str) -> Vec<u8> {
    Command::new("sh").args(["-c", script]).current_dir(folder).output().unwrap().stdout
}

#[test]
#[ignore = "needs OpenSSL"]
fn a_call_runs_over_tls_and_each_side_checks_the_others_certificate() {
    let lab = Lab::start_in(
        certificates(),
        &[
            LISTEN,
            ("[media]", &format!("{CERTIFICATE}client-ca = 'ca.pem'\nrequire-client-certificate = true\n[media]")),
        ],
    );
    let client = |command: &str| {
        format!("callout {command} --config lab.toml --tls --ca ca.pem --certificate device.pem --key device.key")
    };
    lab.assert_video_arrives(&client("call"), &client("answer"));
    for (options, cause) in [
        ("--ca stranger.pem --certificate device.pem --key device.key", "Name its CA with --ca"),
        ("--ca ca.pem", "CertificateRequired"),
        ("--ca ca.pem --certificate stranger.pem --key stranger.key", "received fatal alert"),
        ("--ca ca.pem --certificate device.pem --key server.key", "server.key is not the key of device.pem"),
    ] {
        let output = lab.call(&format!("bob --tls {options}")).finish(1);
        assert!(output.contains(cause), "{output}");
    }
}

#[test]
#[ignore = "needs OpenSSL"]
fn the_server_interoperates_with_openssl_as_a_client_and_as_a_server() {
    let lab = Lab::start_in(
        certificates(),
        &[
            &[CLEAR],
            &crate::lab::FIXED_POSITIONS[..],
            &[LISTEN, (":5072", ":5072;transport=tls"), ("[media]", &format!("{CERTIFICATE}[media]"))],
        ]
        .concat(),
    );
    let tls = loopback(lab.address.port() + 5);
    let options = to_wire(
        &Script::new("alice", tls, McVideo)
            .request("OPTIONS", "", "")
            .replace("/UDP", "/TLS")
            .replace("OPTIONS sip:", "OPTIONS sips:"),
    );
    // The invalid message at the end makes the server close the connection.
    std::fs::write(lab.path("request"), [&options[..], b"the end\r\nl: x\r\n\r\n"].concat()).unwrap();
    for version in ["-tls1_2", "-tls1_3"] {
        let command = format!(
            "openssl s_client -quiet {version} -connect {tls} -CAfile ca.pem -verify_return_error -verify_hostname mc.example.org <request"
        );
        assert!(shell(&lab.path(""), &command).starts_with(b"SIP/2.0 200 OK"), "{version}");
    }

    let (bob, mut alice) = (lab.contact_of("bob"), ScriptedPeer::new(&lab, "alice"));
    for name in ["stranger", "device"] {
        // OpenSSL logs what it receives, and sends each line back reversed.
        let mut server = lab.run(&format!(
            "openssl s_server -rev -trace -accept {bob} -cert {name}.pem -key {name}.key -CAfile ca.pem -Verify 1"
        ));
        // Wait for the log line, because the port's entry in /proc could belong to a closed connection of the previous
        // server.
        server.wait_for("ACCEPT");
        alice.script.call_id = name.into();
        let invite = alice.script.invite("bob", "", &alice.script.sdp(40_000, None));
        alice.send(&invite);
        match name {
            "stranger" => drop(alice.expect("SIP/2.0 480")),
            _ => drop([
                server.wait_for("Peer certificate: CN = server"),
                server.wait_for("Inner Content Type = ApplicationData"),
            ]),
        }
    }
}

#[test]
#[ignore = "needs OpenSSL"]
fn token_keys_come_from_an_issuer_over_https_and_follow_its_rotation_while_calls_go_on() {
    let (folder, port) = (certificates(), free_ports(2));
    let (place, issuer) = (folder.path().to_owned(), format!("https://127.0.0.1:{port}"));
    let rotate_to = |key: &str| {
        let modulus = shell(
            &place,
            &format!(
                "openssl genrsa -out {key} 2048 && openssl rsa -in {key} -noout -modulus | cut -d= -f2 | basenc -d --base16"
            ),
        );
        std::fs::write(
            place.join("keys"),
            json!({ "keys": [{ "kty": "RSA", "kid": key, "n": BASE64.encode(modulus), "e": "AQAB" }] }).to_string(),
        )
        .unwrap();
        let claims = json!({ "iss": issuer, "exp": 4_000_000_000_u64, "scope": "3gpp:mc:video_service", "client_id": "app", "mcvideo_id": "sip:carol@mc.example.org" });
        let text =
            [json!({ "alg": "RS256", "kid": key }), claims].map(|part| BASE64.encode(part.to_string())).join(".");
        format!(
            "{text}.{}",
            BASE64.encode(shell(&place, &format!("printf %s {text} | openssl dgst -sha256 -sign {key}")))
        )
    };
    std::fs::create_dir(place.join(".well-known")).unwrap();
    std::fs::write(
        place.join(".well-known/openid-configuration"),
        json!({ "issuer": issuer, "jwks_uri": format!("{issuer}/keys") }).to_string(),
    )
    .unwrap();
    let old = rotate_to("old");
    let web =
        start_in(&place, &format!("openssl s_server -WWW -accept 127.0.0.1:{port} -cert server.pem -key server.key"));
    wait_for_listener("tcp", port);
    let lab = Lab::start_in(
        folder,
        &[CLEAR, ("[media]", &format!("[tls]\nca = 'ca.pem'\n[tokens]\nissuer = '{issuer}'\n[media]"))],
    );

    let mut carol = ScriptedPeer::new(&lab, "carol");
    let mut publish = |token: &str| {
        let headers = "P-Asserted-Identity: <sip:carol@ims.example.org>\nEvent: poc-settings\nContent-Type: application/vnd.3gpp.mcvideo-info+xml\n";
        let request = carol.script.request("PUBLISH", headers, &format!("<mcvideoinfo><mcvideo-Params><mcvideo-access-token>{token}</mcvideo-access-token></mcvideo-Params></mcvideoinfo>"));
        carol.send(&request);
        let response = carol.expect("SIP/2.0");
        (response.status().unwrap().0, response.header(Header::RetryAfter).is_some())
    };
    wait_until("the first key is taken", || publish(&old) == (200, false));
    let new = rotate_to("new");
    wait_until("the next key is taken", || publish(&new) == (200, false));
    assert_eq!(publish(&old), (403, false));

    web.signal(nix::sys::signal::Signal::SIGSTOP);
    wait_until("an unknown key makes it ask the issuer, which hangs", || publish(&old) == (503, true));
    assert_eq!(publish(&new), (200, false));
    lab.assert_video_arrives("callout call --config lab.toml", "callout answer --config lab.toml");
}
