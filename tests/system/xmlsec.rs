//! Tests XML encryption and signatures between xmlsec1 and the real server, in both directions, with the key of the
//! fixed position.

use base64::prelude::{BASE64_STANDARD, Engine};
use callout::Service::McVideo;
use callout::internals::ring_of;
use callout::internals::security::xml::SIGNATURES_TYPE;
use callout::internals::security::{Derivation, KeyPurpose};
use callout::internals::wire::multipart::{Part, parts_of};
use callout::internals::wire::sip::Message;
use callout::{Client, Event, MediaProtection, Urgency};

use crate::groups::mc_id;
use crate::lab::{Lab, to, until};
use crate::protection::Capture;
use crate::scripted_peer::ScriptedPeer;

const URI_END: &str = ";alg=128-aes-gcm@mc1-encryption.3gppnetwork.org";

/// Runs xmlsec1 with the fixed position's keys.
struct Xmlsec<'a> {
    lab: &'a Lab,
    key_name: String,
}

impl<'a> Xmlsec<'a> {
    /// xmlsec1 does not know the key derivation function, so this writes the derived keys to files.
    fn new(lab: &'a Lab) -> Self {
        let (keys, user) = (lab.client_config("control").keys.unwrap(), mc_id("control"));
        let key = ring_of(&keys).shared_keys(KeyPurpose::Csk, &user).next().unwrap();
        for (file, derivation) in [("enc.key", Derivation::XmlEncryption), ("sig.key", Derivation::XmlSigning)] {
            std::fs::write(lab.path(file), *key.derive(derivation, &[user.as_str().as_bytes(), &key.id.octets()]))
                .unwrap();
        }
        Self { lab, key_name: BASE64_STANDARD.encode(key.id.octets()) }
    }

    /// Writes `files` and runs xmlsec1, with the last of the files as input.
    #[track_caller]
    fn run(&self, arguments: &str, files: &[(&str, &str)], status: i32) -> String {
        files.iter().for_each(|(name, text)| std::fs::write(self.lab.path(name), text).unwrap());
        let (name, input) = (&self.key_name, files.last().unwrap().0);
        let key = if arguments.contains("crypt") {
            format!("--aeskey:{name} enc.key")
        } else {
            format!("--hmackey:{name} sig.key")
        };
        self.lab.run(&format!("xmlsec1 {arguments} {key} {input}")).finish(status)
    }

    fn template(&self, attributes: &str, value: &str) -> String {
        format!(
            "<EncryptedData xmlns='http://www.w3.org/2001/04/xmlenc#' {attributes}><EncryptionMethod Algorithm='http://www.w3.org/2009/xmlenc11#aes128-gcm'/>\
             <KeyInfo xmlns='http://www.w3.org/2000/09/xmldsig#'><KeyName>{}</KeyName></KeyInfo><CipherData><CipherValue>{value}</CipherValue></CipherData></EncryptedData>",
            self.key_name
        )
    }

    /// Verifies the signature of each XML body, and returns all the message's XML, decrypted.
    fn verify_and_decrypt(&self, message: &Message) -> String {
        let parts = parts_of(message).unwrap();
        let text = |bytes: &[u8]| String::from_utf8(bytes.into()).unwrap();
        let signatures = text(&parts.iter().find(|part| part.has_type(SIGNATURES_TYPE)).unwrap().content);
        let bodies = parts.iter().filter(|part| part.content_type.ends_with("+xml") && !part.has_type(SIGNATURES_TYPE));
        let open = |(number, part): (u32, &Part)| {
            let verify =
                format!("--verify --url-map:cid:{} body.xml --node-xpath /*/*[{number}]", part.content_id().unwrap());
            let mut xml = text(&part.content);
            self.run(&verify, &[("body.xml", &xml), ("signatures.xml", &signatures)], 0);
            self.run(&verify, &[("body.xml", &format!("{xml} ")), ("signatures.xml", &signatures)], 1);
            // xmlsec1 would use its key whatever the KeyName says, so check the names here.
            let names = [&xml, &signatures]
                .map(|text| text.split("KeyName>").skip(1).step_by(2).all(|rest| rest.starts_with(&self.key_name)));
            assert_eq!(names, [true; 2]);
            while xml.contains("EncryptedData") {
                xml = self.run("--decrypt", &[("body.xml", &xml)], 0);
            }
            xml.split('"').map(|piece| self.decrypt_uri(piece).unwrap_or(piece.into())).collect::<Vec<_>>().join("\"")
        };
        (1..).zip(bodies).map(open).collect()
    }

    fn decrypt_uri(&self, uri: &str) -> Option<String> {
        let rest = uri.strip_prefix("sip:")?.strip_suffix(&format!(";key-id={}{URI_END}", self.key_name))?;
        let (ciphertext, iv) = rest.split_once(";iv=")?;
        let value = BASE64_STANDARD.encode([iv, ciphertext].map(|text| BASE64_STANDARD.decode(text).unwrap()).concat());
        Some(self.run("--decrypt", &[("uri.xml", &self.template("", &value))], 0).trim_end().into())
    }

    fn encrypt(&self, xml: &str, element: &str) -> String {
        let template = self.template("Type='http://www.w3.org/2001/04/xmlenc#Content'", "");
        let arguments = format!("--encrypt --xml-data body.xml --node-xpath //*[local-name()='{element}']");
        self.run(&arguments, &[("body.xml", xml), ("template.xml", &template)], 0)
    }

    fn encrypt_uri(&self, uri: &str) -> String {
        let made =
            self.run("--encrypt --binary-data uri", &[("uri", uri), ("template.xml", &self.template("", ""))], 0);
        let value = BASE64_STANDARD
            .decode(made.split("CipherValue>").nth(1).unwrap().replace(['\n', '<'], "").strip_suffix('/').unwrap())
            .unwrap();
        let [iv, ciphertext] = [&value[..12], &value[12..]].map(|octets| BASE64_STANDARD.encode(octets));
        format!("sip:{ciphertext};iv={iv};key-id={}{URI_END}", self.key_name)
    }

    /// Signs the bodies. The template has a namespace prefix and white space, so that its canonical form differs from
    /// the text.
    fn sign(&self, bodies: &[String], canonicalisation: &str) -> String {
        let template = |number| {
            format!(
                "\n <ds:Signature Id='s{number}'>\n  <ds:SignedInfo>\n   <ds:CanonicalizationMethod Algorithm='{canonicalisation}'/>\
                 <ds:SignatureMethod Algorithm='http://www.w3.org/2001/04/xmldsig-more#hmac-sha256'/><ds:Reference URI='cid:b{number}@x' Id='r{number}'>\
                 <ds:DigestMethod Algorithm='http://www.w3.org/2001/04/xmlenc#sha256'/><ds:DigestValue/></ds:Reference></ds:SignedInfo>\
                 <ds:SignatureValue/><ds:KeyInfo><ds:KeyName>{}</ds:KeyName></ds:KeyInfo></ds:Signature>",
                self.key_name
            )
        };
        let templates: String = (1..=bodies.len()).map(template).collect();
        let document = format!(
            "<signatures xmlns='urn:3gpp:ns:mcpttSignedDoc:1.0' xmlns:ds='http://www.w3.org/2000/09/xmldsig#'>{templates}</signatures>"
        );
        (1..).zip(bodies).fold(document, |document, (number, body)| {
            let arguments = format!("--sign --url-map:cid:b{number}@x body.xml --node-xpath /*/*[{number}]");
            self.run(&arguments, &[("body.xml", &body.replace('\n', "\r\n")), ("signatures.xml", &document)], 0)
        })
    }
}

#[tokio::test]
#[ignore = "needs xmlsec1"]
async fn xmlsec1_verifies_and_decrypts_what_the_server_and_the_client_send() {
    let (lab, wire) = (Lab::start(&[]), Capture::default());
    let mut config = lab.client_config("alice");
    config.location = "48.8584,2.2945".parse().ok();
    let ((alice, mut alices), (control, _controls)) =
        (Client::connect(config).await.unwrap(), wire.connect(lab.client_config("control")).await);
    control.call(to(McVideo, "alice")).await.unwrap();
    until!(alices, Event::Connected);
    alice.call(to(McVideo, "control").emergency()).await.unwrap();
    until!(alices, Event::Connected);

    let invites = wire.packets().into_iter().filter(|captured| captured.bytes.starts_with(b"INVITE"));
    let decrypted = Vec::from_iter(
        invites.map(|captured| Xmlsec::new(&lab).verify_and_decrypt(&Message::parse(captured.bytes).unwrap())),
    );
    let (clients, servers) = (decrypted.first().unwrap(), decrypted.last().unwrap());
    assert!(
        clients.contains("uri=\"sip:alice@mc.example.org\"") && clients.contains("<mcvideoString>urn:uuid:"),
        "{clients}"
    );
    for text in ["<mcvideoURI>sip:alice@mc.example.org</mcvideoURI>", "<mcvideoBoolean>true", "threebytes>4553"] {
        assert!(servers.contains(text), "no {text} in {servers}");
    }
}

#[tokio::test]
#[ignore = "needs xmlsec1"]
async fn the_server_verifies_and_decrypts_what_xmlsec1_has_signed_and_encrypted() {
    let lab = Lab::start(&[("priority = 200", "allow-emergency-private-call = true")]);
    let mut config = lab.client_config("bob");
    config.protection.media = MediaProtection::Preferred;
    let ((_bob, mut bobs), xmlsec, mut control) =
        (Client::connect(config).await.unwrap(), Xmlsec::new(&lab), ScriptedPeer::new(&lab, "control"));
    for canonicalisation in
        ["http://www.w3.org/TR/2001/REC-xml-c14n-20010315", "http://www.w3.org/2001/10/xml-exc-c14n#"]
    {
        let info = "<mcvideoinfo xmlns='urn:3gpp:ns:mcvideoInfo:1.0'><mcvideo-Params><session-type>private</session-type>\
            <emergency-ind type='Encrypted'><mcvideoBoolean>true</mcvideoBoolean></emergency-ind></mcvideo-Params></mcvideoinfo>";
        let uri = xmlsec.encrypt_uri("sip:bob@mc.example.org");
        let list = format!(
            "<resource-lists xmlns='urn:ietf:params:xml:ns:resource-lists'><list><entry uri='{uri}'/></list></resource-lists>"
        );
        let bodies = [xmlsec.encrypt(info, "emergency-ind"), list];
        let parts = [
            format!("Content-Type: application/vnd.3gpp.mcvideo-info+xml\nContent-ID: <b1@x>\n\n{}", bodies[0]),
            format!("Content-Type: application/resource-lists+xml\nContent-ID: <b2@x>\n\n{}", bodies[1]),
            format!("Content-Type: {SIGNATURES_TYPE}\n\n{}", xmlsec.sign(&bodies, canonicalisation)),
        ];
        assert!(!bodies[0].contains("true"));
        control.script.call_id = canonicalisation.len().to_string();
        let invite = control.script.with_parts("INVITE", "", &control.script.sdp(4000, None), &parts);
        control.send(&invite);
        let (call, _) = until!(bobs, Event::Incoming(_));
        assert_eq!((call.peer(), call.urgency()), (Some(&mc_id("control")), Urgency::Emergency));
    }
}
