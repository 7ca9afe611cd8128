//! Tests against published test vectors, and against messages from other vendors' products.

use std::time::Duration;

use callout::Service::McVideo;
use callout::internals::security::mikey::kms::{Certificate, KeyPeriods, KeySet};
use callout::internals::security::mikey::{KeyRing, MikeyError, eccsi, precheck, sakke};
use callout::internals::security::srtp::{Cipher, MediaCipher, SenderRole};
use callout::internals::security::xml::{self, SIGNATURES_TYPE, XmlKeys};
use callout::internals::security::{
    Derivation, HopEnd, HopKey, Key, KeyId, KeyOrigin, KeyPurpose, ProtectionPolicy, SecurityContext, SrtcpIndexes,
    SrtpMaster, kdf,
};
use callout::internals::wire::mikey::NTP_ERA_TO_UNIX;
use callout::internals::wire::{Part, Ssrc};
use serde_json::Value;

fn vector_file(name: &str) -> Value {
    let folder = std::env::var("CONFORMANCE_DATA").unwrap();
    serde_json::from_slice(&std::fs::read(format!("{folder}/vectors/{name}.json")).unwrap()).unwrap()
}

fn items(list: &Value, count: usize) -> &[Value] {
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

fn calendar(kms: &Value) -> KeyPeriods {
    KeyPeriods { period: number(&kms["key_period"]).try_into().unwrap(), offset: number(&kms["key_offset"]) }
}

fn unix_time(ntp_seconds: &Value) -> Duration {
    Duration::from_secs(number(ntp_seconds)) - NTP_ERA_TO_UNIX
}

#[test]
#[ignore = "needs CONFORMANCE_DATA"]
fn conformance_eccsi_gives_the_values_of_rfc_6507() {
    let rfc = vector_file("rfc6507-eccsi");
    let [id, message, signature] = ["id", "message", "signature"].map(|name| octets(&rfc[name]));
    let [v, j] = ["v", "j"].map(|name| eccsi::Ephemeral::from_octets(&octets(&rfc[name])).unwrap());
    let master = eccsi::Ksak::from_octets(&octets(&rfc["KSAK"])).unwrap();
    let public = master.public_key();
    assert_eq!(public.octets(), octets(&rfc["KPAK"]));
    let key = master.issue(&public, &id, &v).unwrap();
    assert_eq!((key.ssk_octets(), key.pvt_octets()), (octets(&rfc["SSK"]).into(), octets(&rfc["PVT"])));
    assert!(public.is_valid_signing_key(&id, &key) && !public.is_valid_signing_key(b"another", &key));
    assert_eq!(key.sign(&public, &id, &message, &j).unwrap(), signature);
    assert!(public.verify(&id, &message, &signature) && !public.verify(&id, b"another", &signature));
}

#[test]
#[ignore = "needs CONFORMANCE_DATA"]
fn conformance_sakke_gives_the_values_of_rfc_6508() {
    let rfc = vector_file("rfc6508-sakke");
    let (id, data, master) = (octets(&rfc["id"]), octets(&rfc["encapsulated_data"]), octets(&rfc["z"]));
    let master = sakke::KmsMasterSecret::from_octets(&master).unwrap();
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
    let rfc = vector_file("rfc7714-srtp-gcm");
    let cipher = Cipher::new(&array(&rfc["key"]), &array(&rfc["salt"]));
    let [plain, protected] = ["plain", "protected"].map(|name| octets(&rfc["srtp"][name]));
    let index = u16::from_be_bytes([plain[2], plain[3]]).into();
    assert_eq!(
        (cipher.protect_rtp(&plain, index).unwrap(), cipher.unprotect_rtp(&protected, index).unwrap()),
        (protected, plain)
    );
    let [plain, protected, signed] =
        ["plain", "protected", "authenticated_only"].map(|name| octets(&rfc["srtcp"][name]));
    let index = number(&rfc["srtcp"]["index"]) as u32;
    assert_eq!(cipher.protect_rtcp(&plain, index).unwrap(), protected);
    [protected, signed]
        .iter()
        .for_each(|packet| assert_eq!(cipher.unprotect_rtcp(packet).unwrap(), (plain.clone(), index)));
}

#[test]
#[ignore = "needs CONFORMANCE_DATA"]
fn conformance_uids_and_derived_keys_are_those_of_ts_33180() {
    for case in items(&vector_file("ts33180-uid")["cases"], 6) {
        let period = number(&case["period_number"]);
        assert_eq!(calendar(case).uid(text(&case["uri"]), text(&case["kms_uri"]), period), array(&case["uid"]));
        assert!(case["ntp_seconds"].is_null() || calendar(case).period_at(unix_time(&case["ntp_seconds"])) == period);
    }
    let derived = vector_file("ts33180-key-derivation");
    for case in items(&derived["srtp_master"], 11) {
        let key = key(&case["csb_id"], &case["tgk"], &case["rand"]);
        let SrtpMaster { key: master, salt } = key.srtp_master(number(&case["cs_id"]) as u8, key.id);
        assert_eq!((*master, *salt), (array(&case["master_key"]), array(&case["master_salt"])));
    }
    for case in items(&derived["guk_id"], 3) {
        let key = key(&case["gmk_id"], &case["gmk"], &Value::Null);
        assert_eq!(key.guk_id(text(&case["user"])), key_id(&case["guk_id"]));
    }
    for case in items(&derived["dpck"], 1) {
        assert_eq!(*kdf(&array(&case["key"]), 0x53, &[&octets(&case["key_id"])]), array(&case["dpck"]));
    }
}

#[test]
#[ignore = "needs CONFORMANCE_DATA"]
fn conformance_the_i_messages_of_two_vendors_are_verified_and_decrypted() {
    for (set, count) in items(&vector_file("mikey-sakke-messages")["sets"], 2).iter().zip([3, 2]) {
        let certificate = Certificate {
            uri: text(&set["kms"]["kms_uri"]).into(),
            key_periods: calendar(&set["kms"]),
            encryption: sakke::KmsPublicKey::from_octets(&octets(&set["kms"]["PubEncKey"])).unwrap(),
            authentication: eccsi::Kpak::from_octets(&octets(&set["kms"]["PubAuthKey"])).unwrap(),
        };
        let key_sets = Vec::from_iter(items(&set["users"], 3).iter().map(|user| {
            KeySet {
                kms: certificate.uri.clone(),
                user: text(&user["uri"]).into(),
                period: number(&user["period_number"]),
                decryption: sakke::ReceiverSecretKey::from_octets(
                    &octets(&user["RSK"]),
                    &certificate.encryption,
                    &octets(&user["uid"]),
                )
                .unwrap(),
                signing: eccsi::SigningKey::from_octets(&octets(&user["SSK"]), &octets(&user["PVT"])).unwrap(),
            }
        }));
        assert!(key_sets.iter().all(|set| certificate.is_valid_key_set(set)));
        let ring = KeyRing { certificates: vec![certificate], key_sets, shared_keys: Vec::new() };
        for case in items(&set["messages"], count) {
            let purposes = [("GMK", KeyPurpose::Gmk), ("CSK", KeyPurpose::Csk), ("PCK", KeyPurpose::Pck)];
            let (_, purpose) = purposes.into_iter().find(|(kind, _)| case["kind"] == *kind).unwrap();
            let (mut bytes, time) = (octets(&case["i_message"]), unix_time(&case["ntp_seconds"]));
            let [from, to] = ["initiator", "responder"].map(|name| text(&case[name]));
            let decrypt =
                |bytes: &[u8], from| ring.verify_and_decrypt(&precheck(bytes, purpose, time)?, Some(from), to);
            let decrypted = decrypt(&bytes, from).unwrap();
            assert_eq!(decrypted, key(&case["csb_id"], &case["key"], &case["rand"]));
            assert!(purpose != KeyPurpose::Gmk || decrypted.guk_id(to) == key_id(&case["key_id"]));
            assert_eq!(decrypt(&bytes, to), Err(MikeyError::WrongInitiator));
            bytes[7] ^= 1;
            assert_eq!(decrypt(&bytes, from), Err(MikeyError::Signature));
        }
    }
}

#[test]
#[ignore = "needs CONFORMANCE_DATA"]
fn conformance_srtp_and_srtcp_packets_match_the_vectors_for_a_pck_and_a_csk() {
    let cases = vector_file("mc-srtp-packets");
    let [media, control] = items(&cases["cases"], 2) else { unreachable!() };
    let [pck, csk] = [media, control].map(|case| key(&case["key_id"], &case["tgk"], &case["rand"]));
    let [plain, protected] = ["plain", "protected"].map(|name| octets(&media[name]));
    assert_eq!(MediaCipher::private(McVideo, &pck, SenderRole::Caller).protect(&plain).unwrap(), protected);
    assert_eq!(MediaCipher::private(McVideo, &pck, SenderRole::Callee).unprotect(&protected).unwrap(), plain);

    let [plain, protected] = ["plain", "protected"].map(|name| octets(&control[name]));
    let key = HopKey::new(
        csk,
        "sip:alice@example.org",
        HopEnd::Server,
        KeyOrigin::Configured,
        SrtcpIndexes::new(1..2, Ssrc(9)),
    );
    let srtcp = SecurityContext::new(ProtectionPolicy::ON, key).srtcp(McVideo).unwrap();
    assert_eq!(
        (srtcp.protect(&plain).unwrap(), srtcp.unprotect(&protected).unwrap()),
        (protected.clone(), plain.clone())
    );
    assert_ne!(srtcp.protect(&plain).unwrap()[4..8], protected[4..8], "its only index comes again under another SSRC");
}

#[test]
#[ignore = "needs CONFORMANCE_DATA"]
fn conformance_protected_xml_bodies_are_verified_and_decrypted() {
    let vector = vector_file("mc-xml-protection");
    let (key, user) = (key(&vector["xpk_id"], &vector["xpk"], &Value::Null), text(&vector["user"]));
    for (derivation, name) in
        [(Derivation::XmlEncryption, "confidentiality_key"), (Derivation::XmlSigning, "integrity_key")]
    {
        assert_eq!(*key.derive(derivation, &[user.as_bytes(), &key.id.octets()]), array(&vector[name]));
    }
    let bodies = items(&vector["signed_bodies"], 2).iter().map(|body| {
        let mut part = Part::new("application/xml", text(&body["body"]).to_owned());
        part.set_content_id(text(&body["content_id"]).trim_matches(['<', '>']));
        part
    });
    let parts = bodies.chain([Part::new(SIGNATURES_TYPE, text(&vector["signatures_document"]).to_owned())]).collect();
    let decrypted = xml::unprotect(parts, &[&XmlKeys::new(&key, user)], ProtectionPolicy::ON).unwrap();
    let [info, list] = [0, 1].map(|position| str::from_utf8(&decrypted[position].part.content).unwrap());
    items(&vector["elements"], 2)
        .iter()
        .for_each(|element| assert!(info.contains(text(&element["plaintext"])), "{info}"));
    assert!(list.contains(&format!("uri=\"{}\"", text(&vector["uri"]["plaintext"]))), "{list}");
}
