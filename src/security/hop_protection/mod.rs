//! The protection of one hop under a CSK or an SPK (TS 33.180). It covers XML bodies, RTCP and control messages.

mod indexes;
mod prefix;
mod replay;

use std::borrow::Cow;
use std::fmt;
use std::sync::{Arc, OnceLock, Weak};

use parking_lot::{Mutex, RwLock};

use self::indexes::AllocatedIndex;
pub use self::indexes::{HopEnd, ServerPair, SrtcpIndexes};
use self::replay::{ReplayScope, ReplayState, Source};
use super::key::{Key, KeyId};
use super::mikey::Fingerprint;
pub use super::policy::ProtectionPolicy;
use super::srtp::{Cipher, PacketType, SenderRole, rtcp_ssrc, split_last_word};
use super::xml::{self, ClearBody, ProtectionError, XmlKeys};
use crate::wire::sip::{Content, Message};
use crate::wire::{Part, Service, Ssrc, multipart};

/// A CSK or an SPK, with the keys derived from it, its SRTCP index counter and its replay state.
pub struct HopKey {
    pub key: Key,
    pub origin: KeyOrigin,
    pub indexes: SrtcpIndexes,
    end: HopEnd,
    xml: XmlKeys,
    /// The keys for the XML that the peer sends. Only under an SPK do the two directions have different keys.
    peer_xml: Option<Box<XmlKeys>>,
    /// The SRTCP cipher of each service, derived on first use.
    ciphers: [OnceLock<Cipher>; 2],
    replays: Mutex<ReplayState>,
}

/// Where a hop's key has come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyOrigin {
    /// The CSK of a fixed position, or the SPK for a partner.
    Configured,
    /// The SPK between two nodes of a cluster.
    Cluster,
    /// A CSK that this client has generated.
    Generated,
    /// A CSK that a client has uploaded to this process, with the fingerprint of its I_MESSAGE.
    Uploaded(Fingerprint),
    /// A CSK that was uploaded to an earlier process, and has been read from the store.
    Stored,
}

/// The security context of one hop: its keys and its protection policy.
///
/// All dialogs and streams of the hop share one context, so a change of key applies to all of them. The default context
/// protects nothing.
#[derive(Clone, Default)]
pub struct SecurityContext {
    inner: Option<Arc<SecurityContextInner>>,
    is_restored: bool,
}

/// A weak reference to a [`SecurityContext`]. It can be upgraded for as long as any call or session holds the context.
pub struct WeakSecurityContext(Weak<SecurityContextInner>);

struct SecurityContextInner {
    policy: ProtectionPolicy,
    keys: RwLock<HopKeys>,
}

/// The two keys that a hop accepts. Both are the same key until the first change of key.
#[derive(Clone)]
struct HopKeys {
    sending: Arc<HopKey>,
    /// The previous key, or the next key while its upload is unconfirmed. It is only used for receiving.
    alternate: Arc<HopKey>,
}

/// SRTCP for one service, on a hop whose policy protects control messages.
#[derive(Clone, Debug)]
pub struct Srtcp {
    context: SecurityContext,
    service: Service,
}

/// An SRTCP packet that has been verified and decrypted, but not yet checked for replay.
struct DecryptedRtcp {
    /// The key that the MKI names.
    key: Arc<HopKey>,
    /// The packet, without its prefix.
    clear: Vec<u8>,
    index: u32,
    /// The SSRC in the prefix, if the packet had a prefix.
    run_ssrc: Option<Ssrc>,
}

impl HopKey {
    /// Wraps a CSK. `user` is the client's user, at both ends of the hop.
    pub fn new(key: Key, user: &str, end: HopEnd, origin: KeyOrigin, indexes: SrtcpIndexes) -> Arc<Self> {
        let (xml, replays) = (XmlKeys::new(&key, user), ReplayState::new(ReplayScope::PerSource).into());
        Self { key, origin, indexes, end, xml, peer_xml: None, ciphers: Default::default(), replays }.into()
    }

    /// Wraps an SPK.
    pub fn between_servers(key: Key, servers: ServerPair<'_>, origin: KeyOrigin, indexes: SrtcpIndexes) -> Arc<Self> {
        let (xml, peer_xml) = (XmlKeys::new(&key, servers.ours), Some(XmlKeys::new(&key, servers.theirs).into()));
        let end = HopEnd::between(servers);
        let replays = ReplayState::new(ReplayScope::PerKey).into();
        Self { key, origin, indexes, end, xml, peer_xml, ciphers: Default::default(), replays }.into()
    }

    /// Whether `body` contains this key's ID in the form of a `KeyName`. The body is not parsed.
    pub fn is_named_in(&self, body: &[u8]) -> bool {
        memchr::memmem::find(body, self.xml.name.as_bytes()).is_some()
    }

    fn cipher(&self, service: Service) -> &Cipher {
        let derive = || Cipher::derive(&self.key, SenderRole::Hop.cs_id(service), self.key.id, PacketType::Rtcp);
        self.ciphers[service.index()].get_or_init(derive)
    }

    /// Records a packet's index, and returns whether the packet is new. A server also rejects an index from its own
    /// range, because that packet is one of its own that has been reflected.
    fn check_replay(&self, run_ssrc: Option<Ssrc>, source: Source, index: u32) -> bool {
        let is_reflected = self.end == HopEnd::Server && HopEnd::Server.range().contains(&index);
        !is_reflected && self.replays.lock().check_and_record(run_ssrc, source, index)
    }
}

impl SecurityContext {
    pub fn new(policy: ProtectionPolicy, key: Arc<HopKey>) -> Self {
        let keys = HopKeys { sending: key.clone(), alternate: key }.into();
        Self { inner: Some(SecurityContextInner { policy, keys }.into()), is_restored: false }
    }

    /// Marks the context as that of a call restored from the store. The process that saved the call has sent under the
    /// call's SSRCs, and a clone may do so too. So every SRTCP packet needs a prefix.
    pub fn for_restored_call(self) -> Self {
        Self { is_restored: true, ..self }
    }

    pub fn downgrade(&self) -> WeakSecurityContext {
        WeakSecurityContext(self.inner.as_ref().map(Arc::downgrade).unwrap_or_default())
    }

    /// The key with which we send.
    pub fn sending_key(&self) -> Option<Arc<HopKey>> {
        self.keys().map(|keys| keys.sending)
    }

    pub fn key_with_id(&self, id: KeyId) -> Option<Arc<HopKey>> {
        let HopKeys { sending, alternate } = self.keys()?;
        [sending, alternate].into_iter().find(|known| known.key.id == id)
    }

    /// Accepts `key` for receiving, before we start to send with it.
    pub fn accept_key(&self, key: Arc<HopKey>) {
        if let Some(inner) = &self.inner {
            inner.keys.write().alternate = key;
        }
    }

    /// Starts to send with `key`. The previous key is still accepted, for messages that are in transit.
    pub fn switch_key(&self, key: Arc<HopKey>) {
        let Some(mut keys) = self.inner.as_ref().map(|inner| inner.keys.write()) else { return };
        if !Arc::ptr_eq(&keys.sending, &key) {
            keys.alternate = std::mem::replace(&mut keys.sending, key);
        }
    }

    /// `None` if the policy does not protect control messages.
    pub fn srtcp(&self, service: Service) -> Option<Srtcp> {
        self.policy().control.then(|| Srtcp { context: self.clone(), service })
    }

    /// Encrypts and signs the XML bodies of an outgoing message, as far as the policy requires.
    pub fn protect<'a>(&self, content: &'a Content) -> Cow<'a, Content> {
        let may_hold_xml = content.bodies().iter().any(|part| xml::is_xml(part) || part.has_type(multipart::MULTIPART));
        if may_hold_xml && let Some(key) = self.sending_key() {
            return Cow::Owned(content.with_bodies(key.xml.protect(content.bodies(), self.policy())));
        }
        Cow::Borrowed(content)
    }

    /// Verifies and decrypts the bodies of a received message in place, so that all later code sees clear bodies. After
    /// an error the message has no bodies.
    pub fn unprotect(&self, message: &mut Message) -> Result<(), ProtectionError> {
        self.unprotect_with_policy(message, self.policy())
    }

    /// Like [`Self::unprotect`], with an explicit policy. A receiver may have a policy and yet lack the key.
    pub fn unprotect_with_policy(
        &self,
        message: &mut Message,
        policy: ProtectionPolicy,
    ) -> Result<(), ProtectionError> {
        let is_plain = || self.inner.is_none() && !policy.protects_anything() && !xml::may_be_protected(message.body());
        if message.body().is_empty() || is_plain() {
            return Ok(());
        }
        // If the body cannot be split into parts, later code cannot read it either, and reports the error.
        let Ok(parts) = multipart::parts_of(message) else { return Ok(()) };
        let bodies = self.unprotect_parts(parts, policy).inspect_err(|_| message.replace_bodies(Vec::new()))?;
        message.replace_bodies(bodies.into_iter().map(|body| body.part).collect());
        Ok(())
    }

    pub fn unprotect_parts(
        &self,
        parts: Vec<Part>,
        policy: ProtectionPolicy,
    ) -> Result<Vec<ClearBody>, ProtectionError> {
        let Some(HopKeys { sending, alternate }) = &self.keys() else { return xml::unprotect(parts, &[], policy) };
        xml::unprotect(parts, &[sending, alternate].map(|key| key.peer_xml.as_deref().unwrap_or(&key.xml)), policy)
    }

    fn policy(&self) -> ProtectionPolicy {
        self.inner.as_ref().map(|inner| inner.policy).unwrap_or_default()
    }

    fn keys(&self) -> Option<HopKeys> {
        Some(self.inner.as_ref()?.keys.read().clone())
    }
}

impl WeakSecurityContext {
    pub fn upgrade(&self) -> Option<SecurityContext> {
        self.0.upgrade().map(|inner| SecurityContext { inner: Some(inner), is_restored: false })
    }
}

impl Srtcp {
    /// Turns RTCP into SRTCP, with the key's ID as the MKI. Returns `None` if the packet is too short to be RTCP.
    pub fn protect(&self, packet: &[u8]) -> Option<Vec<u8>> {
        let key = self.context.sending_key()?;
        let AllocatedIndex { index, ssrc, has_wrapped } = key.indexes.allocate();
        let prefixed =
            (has_wrapped || self.needs_prefix(&key, packet)).then(|| prefix::prepend(packet, ssrc, key.key.id));
        let mut protected = key.cipher(self.service).protect_rtcp(prefixed.as_deref().unwrap_or(packet), index)?;
        protected.extend(key.key.id.octets());
        Some(protected)
    }

    /// Verifies and decrypts a packet. Returns `None` if the packet is forged, damaged or replayed.
    pub fn unprotect(&self, packet: &[u8]) -> Option<Vec<u8>> {
        let DecryptedRtcp { key, clear, index, run_ssrc } = self.decrypt(packet)?;
        key.check_replay(run_ssrc, (self.service, rtcp_ssrc(&clear)?), index).then_some(clear)
    }

    /// Verifies and decrypts a packet for display, without the replay check.
    pub fn decrypt_for_display(&self, packet: &[u8]) -> Option<Vec<u8>> {
        Some(self.decrypt(packet)?.clear)
    }

    /// Whether another run of the key may have sent under the packet's own SSRC, which could repeat a nonce.
    fn needs_prefix(&self, key: &HopKey, packet: &[u8]) -> bool {
        match key.origin {
            _ if self.context.is_restored => true,
            KeyOrigin::Generated | KeyOrigin::Uploaded(_) => false,
            // A new call's control messages have a new SSRC, so they need no prefix. A peer may also find the call
            // by the first SSRC of the datagram (`mc_floor_ssrc`, TS 24.380 clause 14).
            KeyOrigin::Configured | KeyOrigin::Stored => !prefix::is_control(packet),
            KeyOrigin::Cluster => true,
        }
    }

    fn decrypt(&self, packet: &[u8]) -> Option<DecryptedRtcp> {
        let (protected, mki) = split_last_word(packet)?;
        let key = self.context.key_with_id(KeyId(mki))?;
        let (mut clear, index) = key.cipher(self.service).unprotect_rtcp(protected)?;
        let run_ssrc = prefix::remove(&mut clear, key.key.id);
        Some(DecryptedRtcp { key, clear, index, run_ssrc })
    }
}

impl PartialEq for SecurityContext {
    fn eq(&self, other: &Self) -> bool {
        self.inner.as_ref().map(Arc::as_ptr) == other.inner.as_ref().map(Arc::as_ptr)
    }
}

impl Eq for SecurityContext {}

impl fmt::Debug for SecurityContext {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SecurityContext({:?})", self.sending_key().map(|key| key.key.id))
    }
}
