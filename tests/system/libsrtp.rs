//! Tests that libsrtp2 and Callout's SRTP can read each other's packets. The library is loaded at run time, so the
//! other tests do not need it.
#![expect(unsafe_code, reason = "the judge is a C library")]

use std::collections::BTreeMap;
use std::ffi::{c_int, c_uint, c_ulong, c_void};
use std::ptr::{null, null_mut};
use std::sync::LazyLock;

use callout::Service::{McPtt, McVideo};
use callout::internals::ring_of;
use callout::internals::security::srtp::{MediaCipher, SenderRole};
use callout::internals::security::{
    HopEnd, HopKey, Key, KeyId, KeyOrigin, KeyPurpose, ProtectionPolicy, SecurityContext, SrtcpIndexes, SrtpMaster,
};
use callout::internals::wire::rtcp;
use callout::internals::wire::rtp::{self, PacketClass};
use callout::{CallKind, CallOptions, Event};
use libloading::{Library, Symbol};

use crate::groups::mc_id;
use crate::lab::{CLIP, Lab, frames_of, until};
use crate::protection::Capture;
use crate::script::{RECEIVER_REPORT, rtp};

static LIBRARY: LazyLock<Library> = LazyLock::new(|| {
    // SAFETY: the library has no initialisers, and `srtp_init` has this signature.
    unsafe {
        let library = Library::new("libsrtp2.so.1").unwrap();
        assert_eq!(library.get::<unsafe extern "C" fn() -> c_int>(b"srtp_init").unwrap()(), 0);
        library
    }
});

/// `srtp_master_key_t`.
#[repr(C)]
struct MasterKey(*const u8, *const u8, c_uint);

/// `srtp_policy_t`.
#[repr(C)]
struct Policy {
    ssrc: [c_uint; 2],
    rtp: [c_int; 6],
    rtcp: [c_int; 6],
    key: *const u8,
    keys: *const *const MasterKey,
    key_count: c_ulong,
    unused: *const c_void,
    window: c_ulong,
    allows_repeats: c_int,
    extensions: *const c_int,
    extension_count: c_int,
    next: *const c_void,
}

/// A libsrtp2 session, and the one SSRC that the session handles.
struct Session(*mut c_void, u32);

/// # Safety
///
/// `F` must be the signature that srtp.h gives the function.
unsafe fn function<F>(name: &str) -> Symbol<'static, F> {
    // SAFETY: the caller guarantees the signature.
    unsafe { LIBRARY.get(name.as_bytes()).unwrap() }
}

impl Session {
    fn new(key: &Key, crypto_session: u8, bundle: KeyId, mki: &[u8], ssrc: u32) -> Self {
        const SPECIFIC: c_uint = 1;
        let SrtpMaster { key: master, salt } = key.srtp_master(crypto_session, bundle);
        let (both, mut gcm, mut session) = ([&master[..], &salt[..]].concat(), [0; 6], null_mut());
        let key = MasterKey(both.as_ptr(), mki.as_ptr(), mki.len() as c_uint);
        let keys = [&raw const key];
        // SAFETY: the signatures and layouts are those of srtp.h, and libsrtp2 copies all that the policy points to.
        unsafe {
            function::<unsafe extern "C" fn(*mut [c_int; 6])>("srtp_crypto_policy_set_aes_gcm_128_16_auth")(&mut gcm);
            let policy = Policy {
                ssrc: [SPECIFIC, ssrc],
                rtp: gcm,
                rtcp: gcm,
                key: null(),
                keys: keys.as_ptr(),
                key_count: 1,
                unused: null(),
                window: 128,
                allows_repeats: 0,
                extensions: null(),
                extension_count: 0,
                next: null(),
            };
            let create = function::<unsafe extern "C" fn(*mut *mut c_void, *const Policy) -> c_int>("srtp_create");
            assert_eq!(create(&mut session, &policy), 0);
        }
        Self(session, ssrc)
    }

    /// Sets the rollover counter, because libsrtp2 has no mode in which the packets carry that counter.
    fn set_rollover(&self, counter: u32) {
        // SAFETY: the signature is that of srtp.h, and the session is alive.
        let status = unsafe {
            function::<unsafe extern "C" fn(*mut c_void, u32, u32) -> c_int>("srtp_set_stream_roc")(
                self.0, self.1, counter,
            )
        };
        assert_eq!(status, 0);
    }

    /// `operation` is `protect`, `unprotect`, `protect_rtcp` or `unprotect_rtcp`.
    fn apply(&self, operation: &str, packet: &[u8]) -> Option<Vec<u8>> {
        type Protect = unsafe extern "C" fn(*mut c_void, *mut u8, *mut c_int, c_uint, c_uint) -> c_int;
        type Unprotect = unsafe extern "C" fn(*mut c_void, *mut u8, *mut c_int, c_uint) -> c_int;
        const MAX_TRAILER: usize = 148;
        let (mut buffer, mut length, name) =
            ([packet, &[0; MAX_TRAILER]].concat(), packet.len() as c_int, format!("srtp_{operation}_mki"));
        // SAFETY: the signatures are those of srtp.h, and the buffer has room for the longest trailer.
        let status = unsafe {
            match operation.starts_with("protect") {
                true => function::<Protect>(&name)(self.0, buffer.as_mut_ptr(), &mut length, 1, 0),
                false => function::<Unprotect>(&name)(self.0, buffer.as_mut_ptr(), &mut length, 1),
            }
        };
        (status == 0).then(|| buffer[..length as usize].to_vec())
    }
}

/// RTP packets whose sequence numbers roll over. Every second packet has a CSRC and a header extension.
fn packets(ssrc: u32) -> impl Iterator<Item = Vec<u8>> {
    (65_500..=u16::MAX).chain(0..40).map(move |sequence| {
        let mut packet = rtp(ssrc, sequence, 40 + usize::from(sequence % 1000));
        if sequence % 2 == 0 {
            packet[0] |= 0x11;
            packet[16..20].copy_from_slice(&[0xbe, 0xde, 0, 1]);
        }
        packet
    })
}

#[test]
#[ignore = "needs libsrtp2"]
fn libsrtp_and_callout_read_each_others_private_call_and_control_packets() {
    let [pck, csk] = [KeyPurpose::Pck, KeyPurpose::Csk].map(|purpose| Key::new(purpose, &mut rand::rng()));
    for (service, callers, callees, hops) in [(McPtt, 0, 1, 6), (McVideo, 2, 3, 8)] {
        let mut caller = MediaCipher::private(service, &pck, SenderRole::Caller);
        let [reader, writer] =
            [callers, callees].map(|session| Session::new(&pck, session, pck.id, &pck.id.octets(), 7));
        for packet in packets(7) {
            assert_eq!(reader.apply("unprotect", &caller.protect(&packet).unwrap()).unwrap(), packet);
            assert_eq!(caller.unprotect(&writer.apply("protect", &packet).unwrap()).unwrap(), packet);
        }
        let indexes = SrtcpIndexes::random(HopEnd::Client, &mut rand::rng());
        let key = HopKey::new(csk.clone(), "sip:a@b", HopEnd::Client, KeyOrigin::Generated, indexes);
        let srtcp = SecurityContext::new(ProtectionPolicy::ON, key).srtcp(service).unwrap();
        let [reader, writer] = [(); 2].map(|()| Session::new(&csk, hops, csk.id, &csk.id.octets(), 7));
        let packet = [RECEIVER_REPORT, b"\x80\xcc\x00\x03\x00\x00\x00\x07MCPT\x00\x02\x05\x00"].concat();
        for _ in 0..3 {
            assert_eq!(reader.apply("unprotect_rtcp", &srtcp.protect(&packet).unwrap()).unwrap(), packet);
            assert_eq!(srtcp.unprotect(&writer.apply("protect_rtcp", &packet).unwrap()).unwrap(), packet);
        }
    }
}

#[test]
#[ignore = "needs libsrtp2"]
fn libsrtp_replay_protection_accepts_a_resumed_call_after_every_restart() {
    let (csk, mut readers) = (Key::new(KeyPurpose::Csk, &mut rand::rng()), BTreeMap::new());
    for start in 0..20 {
        let indexes = SrtcpIndexes::random(HopEnd::Server, &mut rand::rng());
        let context = SecurityContext::new(
            ProtectionPolicy::ON,
            HopKey::new(csk.clone(), "sip:a@b", HopEnd::Server, KeyOrigin::Stored, indexes),
        );
        let srtcp = if start == 0 { context } else { context.for_restored_call() }.srtcp(McPtt).unwrap();
        for packet in [RECEIVER_REPORT, b"\x80\xcc\x00\x03\x00\x00\x00\x07MCPT\x00\x02\x05\x00"] {
            let encrypted = srtcp.protect(packet).unwrap();
            let ssrc = u32::from_be_bytes(encrypted[4..8].try_into().unwrap());
            let reader = readers.entry(ssrc).or_insert_with(|| Session::new(&csk, 6, csk.id, &csk.id.octets(), ssrc));
            let decrypted = reader.apply("unprotect_rtcp", &encrypted).unwrap();
            let length: usize = rtcp::packets(&decrypted).map(|packet| 4 + packet.body.len()).sum();
            assert!(decrypted.ends_with(packet) && decrypted[1] == packet[1] && length == decrypted.len());
        }
    }
}

#[test]
#[ignore = "needs libsrtp2"]
fn callout_decrypts_group_packets_from_libsrtp() {
    let gmk = Key::new(KeyPurpose::Gmk, &mut rand::rng());
    let sender = gmk.guk_id("sip:a@b");
    let writer = Session::new(&gmk, 4, sender, &[gmk.id.octets(), sender.octets()].concat(), 7);
    let mut member = MediaCipher::group(McPtt, vec![gmk], "sip:c@d", &mut rand::rng()).unwrap();
    for packet in packets(7) {
        let rollover = u32::from(packet[2] == 0).to_be_bytes();
        assert_eq!(
            member.unprotect(&[&writer.apply("protect", &packet).unwrap()[..], &rollover].concat()).unwrap(),
            packet
        );
    }
}

#[tokio::test]
#[ignore = "needs libsrtp2"]
async fn libsrtp_decrypts_a_real_group_call_and_the_servers_control_packets() {
    let (lab, wire, picture) = (Lab::start(&[]), Capture::default(), frames_of(CLIP).remove(0));
    let ((alice, mut alices), (_control, mut controls)) =
        (lab.connect("alice").await, wire.connect(lab.client_config("control")).await);
    alice.affiliate(McVideo, [mc_id("fire-north")]).await.unwrap();
    let call = alice
        .call(CallOptions::new(McVideo, mc_id("fire-north")).kind(CallKind::Prearranged).request_to_send())
        .await
        .unwrap();
    until!(alices, Event::Watched(_));
    call.send(picture.clone()).await.unwrap();
    until!(controls, Event::Frame(_));

    let keys = lab.client_config("control").keys.unwrap();
    let [gmk, csk] = [(KeyPurpose::Gmk, "fire-north"), (KeyPurpose::Csk, "control")]
        .map(|(purpose, owner)| ring_of(&keys).shared_keys(purpose, &mc_id(owner)).next().unwrap());
    let (sender, mut media, mut control) = (gmk.guk_id("sip:alice@mc.example.org"), Vec::new(), Vec::new());
    for packet in wire.packets().into_iter().map(|captured| captured.bytes) {
        match rtp::classify(&packet) {
            PacketClass::Media(ssrc) => {
                let (encrypted, rollover) = packet.split_last_chunk().unwrap();
                let reader = Session::new(gmk, 5, sender, &[gmk.id.octets(), sender.octets()].concat(), ssrc.0);
                reader.set_rollover(u32::from_be_bytes(*rollover));
                media = reader.apply("unprotect", encrypted).unwrap();
            }
            PacketClass::Rtcp => {
                let ssrc = u32::from_be_bytes(packet[4..8].try_into().unwrap());
                control.extend(
                    Session::new(csk, 8, csk.id, &csk.id.octets(), ssrc).apply("unprotect_rtcp", &packet).unwrap(),
                );
            }
            _ => {}
        }
    }
    assert!(media.ends_with(picture.data.last_chunk::<16>().unwrap()));
    assert!(String::from_utf8_lossy(&control).contains("sip:alice@mc.example.org"));
}
