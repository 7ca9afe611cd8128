//! Tests against published test vectors, and against messages from other vendors' products.

use std::time::Duration;

use callout::Service::McVideo;
use callout::internals::security::hop::{End, HopKey, Indexes, Origin, Shield, Switches};
use callout::internals::security::key::{Derivation, Key, KeyId, Purpose, kdf};
use callout::internals::security::mikey::kms::{Calendar, Certificate, KeySet};
use callout::internals::security::mikey::{KeyRing, MikeyError, eccsi, sakke, screen};
use callout::internals::security::srtp::{Cipher, MediaCipher, Role};
use callout::internals::security::xml::{self, SIGNATURES_TYPE, XmlKeys};
use callout::internals::wire::mikey::NTP_ERA_TO_UNIX;
use callout::internals::wire::multipart::Part;
use callout::internals::wire::rtp::Ssrc;
use serde_json::Value;

fn file(name: &str) -> Value {
    let folder = std::env::var("CONFORMANCE_DATA").unwrap();
    serde_json::from_slice(&std::fs::read(format!("{folder}/vectors/{name}.json")).unwrap()).unwrap()
}

fn each(list: &Value, count: usize) -> &[Value] {
    assert_eq!(list.as_array().unwrap().len(), count);
    list.as_array().unwrap()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

fn number(value: &Value) -> u64 {
    value.as_u64().unwrap()
}

fn octets(value: &Value) -> Vec<u8> {
    hex::decode(text(value)).unwrap()
}

fn array<const N: usize>(value: &Value) -> [u8; N] {
    octets(value).try_into().unwrap()
}

fn key_id(value: &Value) -> KeyId {
    KeyId(u32::from_be_bytes(array(value)))
}

fn key(id: &Value, secret: &Value, rand: &Value) -> Key {
    Key { id: key_id(id), secret: array(secret).into(), rand: rand.as_str().map(|_| octets(rand)).unwrap_or_default() }
}

fn calendar(kms: &Value) -> Calendar {
    Calendar { period: number(&kms["key_period"]).try_into().unwrap(), offset: number(&kms["key_offset"]) }
}

fn unix_time(ntp_seconds: &Value) -> Duration {
    Duration::from_secs(number(ntp_seconds)) - NTP_ERA_TO_UNIX
}

#[test]
#[ignore = "needs CONFORMANCE_DATA"]
fn conformance_eccsi_gives_the_values_of_rfc_6507() {
    let rfc = file("rfc6507-eccsi");
    let [id, message, signature] = ["id", "message", "signature"].map(|name| octets(&rfc[name]));
    let [v, j] = ["v", "j"].map(|name| eccsi::Ephemeral::from_octets(&octets(&rfc[name])).unwrap());
    let master = eccsi::MasterKey::from_octets(&octets(&rfc["KSAK"])).unwrap();
    let public = master.public_key();
    assert_eq!(public.octets(), octets(&rfc["KPAK"]));
    let key = master.issue(&public, &id, &v).unwrap();
    assert_eq!(key.octets(), (octets(&rfc["SSK"]).into(), octets(&rfc["PVT"])));
    assert!(public.has_issued(&id, &key) && !public.has_issued(b"another", &key));
    assert_eq!(key.sign(&public, &id, &message, &j).unwrap(), signature);
    assert!(public.verifies(&id, &message, &signature) && !public.verifies(&id, b"another", &signature));
}

#[test]
#[ignore = "needs CONFORMANCE_DATA"]
fn conformance_sakke_gives_the_values_of_rfc_6508() {
    let rfc = file("rfc6508-sakke");
    let (id, data, master) = (octets(&rfc["id"]), octets(&rfc["encapsulated_data"]), octets(&rfc["z"]));
    let master = sakke::MasterKey::from_octets(&master).unwrap();
    let public = master.public_key();
    assert_eq!(public.octets(), octets(&rfc["Z"]));
    let key = master.issue(&public, &id).unwrap();
    assert!(*key.octets() == octets(&rfc["RSK"]) && key.is_valid());
    assert_eq!(public.encapsulate(&id, &array(&rfc["SSV"]).into()).unwrap(), data);
    assert_eq!(*key.decapsulate(&data).unwrap(), array(&rfc["SSV"]));
    for position in [1, 200, data.len() - 1] {
        let mut changed = data.clone();
        changed[position] ^= 1;
        assert!(key.decapsulate(&changed).is_none());
    }
}

#[test]
#[ignore = "needs CONFORMANCE_DATA"]
fn conformance_srtp_gives_the_packets_of_rfc_7714() {
    let rfc = file("rfc7714-srtp-gcm");
    let cipher = Cipher::new(&array(&rfc["key"]), &array(&rfc["salt"]));
    let [plain, sealed] = ["plain", "protected"].map(|name| octets(&rfc["srtp"][name]));
    let index = u16::from_be_bytes([plain[2], plain[3]]).into();
    assert_eq!((cipher.seal_rtp(&plain, index).unwrap(), cipher.open_rtp(&sealed, index).unwrap()), (sealed, plain));
    let [plain, sealed, signed] = ["plain", "protected", "authenticated_only"].map(|name| octets(&rfc["srtcp"][name]));
    let index = number(&rfc["srtcp"]["index"]) as u32;
    assert_eq!(cipher.seal_rtcp(&plain, index).unwrap(), sealed);
    [sealed, signed].iter().for_each(|packet| assert_eq!(cipher.open_rtcp(packet).unwrap(), (plain.clone(), index)));
}

#[test]
#[ignore = "needs CONFORMANCE_DATA"]
fn conformance_uids_and_derived_keys_are_those_of_ts_33180() {
    for case in each(&file("ts33180-uid")["cases"], 6) {
        let period = number(&case["period_number"]);
        assert_eq!(calendar(case).uid(text(&case["uri"]), text(&case["kms_uri"]), period), array(&case["uid"]));
        assert!(case["ntp_seconds"].is_null() || calendar(case).period_at(unix_time(&case["ntp_seconds"])) == period);
    }
    let derived = file("ts33180-key-derivation");
    for case in each(&derived["srtp_master"], 11) {
        let key = key(&case["csb_id"], &case["tgk"], &case["rand"]);
        let (master, salt) = key.srtp_master(number(&case["cs_id"]) as u8, key.id);
        assert_eq!((*master, *salt), (array(&case["master_key"]), array(&case["master_salt"])));
    }
    for case in each(&derived["guk_id"], 3) {
        let key = key(&case["gmk_id"], &case["gmk"], &Value::Null);
        assert_eq!(key.id_for_member(text(&case["user"])), key_id(&case["guk_id"]));
    }
    for case in each(&derived["dpck"], 1) {
        assert_eq!(*kdf(&array(&case["key"]), 0x53, &[&octets(&case["key_id"])]), array(&case["dpck"]));
    }
}

#[test]
#[ignore = "needs CONFORMANCE_DATA"]
fn conformance_two_vendors_i_messages_open() {
    for (set, count) in each(&file("mikey-sakke-messages")["sets"], 2).iter().zip([3, 2]) {
        let certificate = Certificate {
            uri: text(&set["kms"]["kms_uri"]).into(),
            calendar: calendar(&set["kms"]),
            encryption: sakke::PublicKey::from_octets(&octets(&set["kms"]["PubEncKey"])).unwrap(),
            authentication: eccsi::PublicKey::from_octets(&octets(&set["kms"]["PubAuthKey"])).unwrap(),
        };
        let key_sets = Vec::from_iter(each(&set["users"], 3).iter().map(|user| {
            KeySet {
                kms: certificate.uri.clone(),
                user: text(&user["uri"]).into(),
                period: number(&user["period_number"]),
                decryption: sakke::ReceiverKey::from_octets(
                    &octets(&user["RSK"]),
                    &certificate.encryption,
                    &octets(&user["uid"]),
                )
                .unwrap(),
                signing: eccsi::SigningKey::from_octets(&octets(&user["SSK"]), &octets(&user["PVT"])).unwrap(),
            }
        }));
        assert!(key_sets.iter().all(|set| certificate.has_issued(set)));
        let ring = KeyRing { certificates: vec![certificate], key_sets, shared: Vec::new() };
        for case in each(&set["messages"], count) {
            let purposes = [("GMK", Purpose::Group), ("CSK", Purpose::Client), ("PCK", Purpose::PrivateCall)];
            let (_, purpose) = purposes.into_iter().find(|(kind, _)| case["kind"] == *kind).unwrap();
            let (mut bytes, time) = (octets(&case["i_message"]), unix_time(&case["ntp_seconds"]));
            let [from, to] = ["initiator", "responder"].map(|name| text(&case[name]));
            let open = |bytes: &[u8], from| ring.unwrap(&screen(bytes, purpose, time)?, Some(from), to);
            let opened = open(&bytes, from).unwrap();
            assert_eq!(opened, key(&case["csb_id"], &case["key"], &case["rand"]));
            assert!(purpose != Purpose::Group || opened.id_for_member(to) == key_id(&case["key_id"]));
            assert_eq!(open(&bytes, to), Err(MikeyError::Initiator));
            bytes[7] ^= 1;
            assert_eq!(open(&bytes, from), Err(MikeyError::Signature));
        }
    }
}

#[test]
#[ignore = "needs CONFORMANCE_DATA"]
fn conformance_packets_follow_from_their_keys() {
    let cases = file("mc-srtp-packets");
    let [media, control] = each(&cases["cases"], 2) else { unreachable!() };
    let [pck, csk] = [media, control].map(|case| key(&case["key_id"], &case["tgk"], &case["rand"]));
    let [plain, sealed] = ["plain", "protected"].map(|name| octets(&media[name]));
    assert_eq!(MediaCipher::private(McVideo, &pck, Role::Caller).seal(&plain).unwrap(), sealed);
    assert_eq!(MediaCipher::private(McVideo, &pck, Role::Callee).open(&sealed).unwrap(), plain);

    let [plain, sealed] = ["plain", "protected"].map(|name| octets(&control[name]));
    let key = HopKey::new(csk, "sip:alice@example.org", End::Server, Origin::Configured, Indexes::new(1..2, Ssrc(9)));
    let srtcp = Shield::new(Switches::ON, key).srtcp(McVideo).unwrap();
    assert_eq!((srtcp.seal(&plain).unwrap(), srtcp.open(&sealed).unwrap()), (sealed.clone(), plain.clone()));
    assert_ne!(srtcp.seal(&plain).unwrap()[4..8], sealed[4..8], "its only index comes again under another SSRC");
}

#[test]
#[ignore = "needs CONFORMANCE_DATA"]
fn conformance_protected_bodies_open() {
    let vector = file("mc-xml-protection");
    let (key, user) = (key(&vector["xpk_id"], &vector["xpk"], &Value::Null), text(&vector["user"]));
    for (derivation, name) in
        [(Derivation::XmlEncryption, "confidentiality_key"), (Derivation::XmlSigning, "integrity_key")]
    {
        assert_eq!(*key.derive(derivation, &[user.as_bytes(), &key.id.octets()]), array(&vector[name]));
    }
    let bodies = each(&vector["signed_bodies"], 2).iter().map(|body| {
        let mut part = Part::new("application/xml", text(&body["body"]).to_owned());
        part.set_content_id(text(&body["content_id"]).trim_matches(['<', '>']));
        part
    });
    let parts = bodies.chain([Part::new(SIGNATURES_TYPE, text(&vector["signatures_document"]).to_owned())]).collect();
    let opened = xml::open(parts, &[&XmlKeys::new(&key, user)], Switches::ON).unwrap();
    let [info, list] = [0, 1].map(|position| str::from_utf8(&opened[position].part.content).unwrap());
    each(&vector["elements"], 2)
        .iter()
        .for_each(|element| assert!(info.contains(text(&element["plaintext"])), "{info}"));
    assert!(list.contains(&format!("uri=\"{}\"", text(&vector["uri"]["plaintext"]))), "{list}");
}
