//! Tests that SRTCP never repeats a nonce and rejects replays, across restarts and clones.

use std::collections::BTreeSet;

use callout::internals::security::{Key, KeyPurpose, *};
use callout::internals::wire::{Service, Ssrc};

const REPORT: &[u8] = b"\x80\xc9\x00\x01\x00\x00\x00\x07";
const FIRST: u32 = 1 << 28;

fn control(ssrc: u32) -> Vec<u8> {
    [&b"\x80\xcc\x00\x02"[..], &ssrc.to_be_bytes(), b"MCPT"].concat()
}

/// The context of a server under a stored key, with the given run of indexes.
fn sender(key: &Key, range: std::ops::Range<u32>, ssrc: u32) -> SecurityContext {
    let indexes = SrtcpIndexes::new(range, Ssrc(ssrc));
    SecurityContext::new(
        ProtectionPolicy::ON,
        HopKey::new(key.clone(), "sip:a@b", HopEnd::Server, KeyOrigin::Stored, indexes),
    )
}

/// Two receivers: a client under a CSK, and a server under an SPK.
fn receivers(key: &Key) -> [Srtcp; 2] {
    let indexes = || SrtcpIndexes::random(HopEnd::Client, &mut rand::rng());
    [
        HopKey::new(key.clone(), "sip:a@b", HopEnd::Client, KeyOrigin::Generated, indexes()),
        HopKey::between_servers(
            key.clone(),
            ServerPair { ours: "sip:a@b", theirs: "sip:c@d" },
            KeyOrigin::Configured,
            indexes(),
        ),
    ]
    .map(|key| srtcp(&SecurityContext::new(ProtectionPolicy::ON, key)))
}

fn srtcp(context: &SecurityContext) -> Srtcp {
    context.srtcp(Service::McPtt).unwrap()
}

fn nonce(protected: &[u8]) -> Vec<u8> {
    [&protected[4..8], &protected[protected.len() - 8..protected.len() - 4]].concat()
}

#[test]
fn clones_that_restore_one_call_at_one_index_share_no_nonce_and_are_both_accepted_once() {
    let key = Key::new(KeyPurpose::Csk, &mut rand::rng());
    let original = sender(&key, FIRST..FIRST + 9999, 1);
    let clones = [2, 3].map(|ssrc| sender(&key, FIRST..FIRST + 9999, ssrc).for_restored_call());
    let (receivers, mut sent) = (receivers(&key), Vec::new());
    for context in [&original].into_iter().chain(clones.iter().cycle().take(100)) {
        for packet in [REPORT.to_vec(), control(7)] {
            let protected = srtcp(context).protect(&packet).unwrap();
            receivers.iter().for_each(|receiver| assert_eq!(receiver.unprotect(&protected).as_ref(), Some(&packet)));
            sent.push(protected);
        }
    }
    assert_eq!(BTreeSet::from_iter(sent.iter().map(|protected| nonce(protected))).len(), sent.len());
    assert!(sent.iter().all(|protected| receivers.iter().all(|receiver| receiver.unprotect(protected).is_none())));
}

#[test]
fn a_run_that_begins_below_the_last_is_accepted_and_neither_can_be_replayed() {
    let key = Key::new(KeyPurpose::Csk, &mut rand::rng());
    let (receivers, mut sent) = (receivers(&key), Vec::new());
    for first in [FIRST + (1 << 26), FIRST] {
        let srtcp = srtcp(&sender(&key, first..first + 9999, first));
        // More sources than a receiver has windows for.
        for packet in (0..200).map(control) {
            let protected = srtcp.protect(&packet).unwrap();
            assert_eq!(protected[..8], packet[..8], "a new call's control message has no prefix");
            receivers.iter().for_each(|receiver| assert_eq!(receiver.unprotect(&protected).as_ref(), Some(&packet)));
            sent.push(protected);
        }
    }
    assert!(sent.iter().all(|protected| receivers.iter().all(|receiver| receiver.unprotect(protected).is_none())));
}

#[test]
fn a_run_goes_on_past_its_last_index_with_new_nonces() {
    let key = Key::new(KeyPurpose::Csk, &mut rand::rng());
    let (srtcp, receivers) = (srtcp(&sender(&key, FIRST..FIRST + 2000, 100)), receivers(&key));
    let mut nonces = BTreeSet::new();
    for _ in 0..7000 {
        let protected = srtcp.protect(&control(7)).unwrap();
        assert!(nonces.insert(nonce(&protected)));
        receivers.iter().for_each(|receiver| assert_eq!(receiver.unprotect(&protected), Some(control(7))));
    }
}
