//! The protection of one hop, under a CSK or an SPK: its XML, and its RTCP and control packets.

mod indexes;
mod prefix;
mod replay;
#[cfg(test)]
mod tests;

use std::borrow::Cow;
use std::fmt;
use std::sync::{Arc, OnceLock, Weak};

use parking_lot::{Mutex, RwLock};

use self::indexes::Position;
pub use self::indexes::{End, Indexes};
use self::replay::{ReplayScope, ReplayState, Source};
use super::key::{Key, KeyId};
use super::mikey::Fingerprint;
pub use super::policy::Switches;
use super::srtp::{Cipher, Role, Traffic, last_word, rtcp_ssrc};
use super::xml::{self, Breach, Opened, XmlKeys};
use crate::wire::multipart::{self, Part};
use crate::wire::rtp::Ssrc;
use crate::wire::service::Service;
use crate::wire::sip::{Content, Message};

pub struct HopKey {
    pub key: Key,
    pub origin: Origin,
    pub indexes: Indexes,
    end: End,
    xml: XmlKeys,
    /// Under an SPK, each direction has its own.
    peer_xml: Option<Box<XmlKeys>>,
    /// By service.
    ciphers: [OnceLock<Cipher>; 2],
    replays: Mutex<ReplayState>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// A fixed position's key, or the SPK for a partner.
    Configured,
    /// The key between two nodes of a cluster.
    Cluster,
    /// A client's, which it has drawn itself.
    Own,
    Uploaded(Fingerprint),
    /// Uploaded to an earlier process.
    Stored,
}

/// What a hop's dialogs and streams share, so that they all follow a change of key. The default protects nothing.
#[derive(Clone, Default)]
pub struct Shield {
    inner: Option<Arc<SecurityContextInner>>,
    is_restored: bool,
}

/// It finds a shield again for as long as any call or session has that.
pub struct WeakShield(Weak<SecurityContextInner>);

struct SecurityContextInner {
    policy: Switches,
    keys: RwLock<HopKeys>,
}

/// The two keys that a hop accepts. Both are the same key until the first change of key.
#[derive(Clone)]
struct HopKeys {
    sending: Arc<HopKey>,
    /// The previous key, or the next key while its upload is unconfirmed. It is only used for receiving.
    alternate: Arc<HopKey>,
}

/// A shield that is on for control, as one service uses it.
#[derive(Clone, Debug)]
pub struct Srtcp {
    context: Shield,
    service: Service,
}

impl HopKey {
    /// `user` is the client's, at both ends.
    pub fn new(key: Key, user: &str, end: End, origin: Origin, indexes: Indexes) -> Arc<Self> {
        let (xml, replays) = (XmlKeys::new(&key, user), ReplayState::new(ReplayScope::PerSource).into());
        Self { key, origin, indexes, end, xml, peer_xml: None, ciphers: Default::default(), replays }.into()
    }

    /// An SPK, with our identity and the other server's.
    pub fn between_servers(key: Key, identities: [&str; 2], origin: Origin, indexes: Indexes) -> Arc<Self> {
        let [xml, theirs] = identities.map(|sender| XmlKeys::new(&key, sender));
        let (end, peer_xml) = (End::between(identities), Some(theirs.into()));
        let replays = ReplayState::new(ReplayScope::PerKey).into();
        Self { key, origin, indexes, end, xml, peer_xml, ciphers: Default::default(), replays }.into()
    }

    pub fn is_named_in(&self, body: &[u8]) -> bool {
        memchr::memmem::find(body, self.xml.name.as_bytes()).is_some()
    }

    fn cipher(&self, service: Service) -> &Cipher {
        let derive = || Cipher::derive(&self.key, Role::Hop.crypto_session(service), self.key.id, Traffic::Rtcp);
        self.ciphers[service.index()].get_or_init(derive)
    }

    fn check_replay(&self, run_ssrc: Option<Ssrc>, source: Source, index: u32) -> bool {
        let is_reflected = self.end == End::Server && End::Server.range().contains(&index);
        !is_reflected && self.replays.lock().admit(run_ssrc, source, index)
    }
}

impl Shield {
    pub fn new(policy: Switches, key: Arc<HopKey>) -> Self {
        let keys = HopKeys { sending: key.clone(), alternate: key }.into();
        Self { inner: Some(SecurityContextInner { policy, keys }.into()), is_restored: false }
    }

    /// For a call from the store. The process that saved the call has sent under the same SSRCs, and so may a clone.
    pub fn for_resumed_call(self) -> Self {
        Self { is_restored: true, ..self }
    }

    pub fn downgrade(&self) -> WeakShield {
        WeakShield(self.inner.as_ref().map(Arc::downgrade).unwrap_or_default())
    }

    /// The one that it sends with.
    pub fn key(&self) -> Option<Arc<HopKey>> {
        self.keys().map(|keys| keys.sending)
    }

    pub fn key_named(&self, id: KeyId) -> Option<Arc<HopKey>> {
        let HopKeys { sending, alternate } = self.keys()?;
        [sending, alternate].into_iter().find(|known| known.key.id == id)
    }

    /// Takes this key too, before sending with it.
    pub fn expect(&self, key: Arc<HopKey>) {
        self.update_keys(|keys| keys.alternate = key);
    }

    /// What is on its way under the former key is still taken.
    pub fn switch_to(&self, key: Arc<HopKey>) {
        self.update_keys(|keys| {
            if !Arc::ptr_eq(&keys.sending, &key) {
                keys.alternate = std::mem::replace(&mut keys.sending, key);
            }
        });
    }

    pub fn srtcp(&self, service: Service) -> Option<Srtcp> {
        self.policy().control.then(|| Srtcp { context: self.clone(), service })
    }

    /// The bodies as they are to leave.
    pub fn seal<'a>(&self, content: &'a Content) -> Cow<'a, Content> {
        let may_hold_xml = content.bodies().iter().any(|part| xml::is_xml(part) || part.is(multipart::MULTIPART));
        if may_hold_xml && let Some(key) = self.key() {
            return Cow::Owned(content.with_bodies(key.xml.seal(content.bodies(), self.policy())));
        }
        Cow::Borrowed(content)
    }

    /// Verifies and decrypts, so that everyone after finds clear bodies. After a breach there are none.
    pub fn open(&self, message: &mut Message) -> Result<(), Breach> {
        self.open_demanding(message, self.policy())
    }

    /// For a receiver that may lack the key which its switches call for.
    pub fn open_demanding(&self, message: &mut Message, policy: Switches) -> Result<(), Breach> {
        let is_plain = || self.inner.is_none() && !policy.any() && !xml::may_be_protected(message.body());
        if message.body().is_empty() || is_plain() {
            return Ok(());
        }
        // Bodies that cannot be told apart are of no use to anyone after, who will say so.
        let Ok(parts) = multipart::parts_of(message) else { return Ok(()) };
        let bodies = self.open_parts(parts, policy).inspect_err(|_| message.replace_bodies(Vec::new()))?;
        message.replace_bodies(bodies.into_iter().map(|body| body.part).collect());
        Ok(())
    }

    pub fn open_parts(&self, parts: Vec<Part>, policy: Switches) -> Result<Vec<Opened>, Breach> {
        let Some(HopKeys { sending, alternate }) = &self.keys() else { return xml::open(parts, &[], policy) };
        xml::open(parts, &[sending, alternate].map(|key| key.peer_xml.as_deref().unwrap_or(&key.xml)), policy)
    }

    fn policy(&self) -> Switches {
        self.inner.as_ref().map(|inner| inner.policy).unwrap_or_default()
    }

    fn keys(&self) -> Option<HopKeys> {
        Some(self.inner.as_ref()?.keys.read().clone())
    }

    fn update_keys(&self, update_keys: impl FnOnce(&mut HopKeys)) {
        if let Some(inner) = &self.inner {
            update_keys(&mut inner.keys.write());
        }
    }
}

impl WeakShield {
    pub fn upgrade(&self) -> Option<Shield> {
        self.0.upgrade().map(|inner| Shield { inner: Some(inner), is_restored: false })
    }
}

impl Srtcp {
    /// `None` if the packet is too short to be RTCP.
    pub fn seal(&self, packet: &[u8]) -> Option<Vec<u8>> {
        let key = self.context.key()?;
        let Position { index, ssrc, has_wrapped } = key.indexes.take();
        let prefixed =
            (has_wrapped || self.needs_prefix(&key, packet)).then(|| prefix::prepend(packet, ssrc, key.key.id));
        let mut protected = key.cipher(self.service).seal_rtcp(prefixed.as_deref().unwrap_or(packet), index)?;
        protected.extend(key.key.id.octets());
        Some(protected)
    }

    /// `None` for a packet that is forged, damaged or repeated.
    pub fn open(&self, packet: &[u8]) -> Option<Vec<u8>> {
        let (key, mut clear, index) = self.decrypt(packet)?;
        let run_ssrc = prefix::remove(&mut clear, key.key.id);
        key.check_replay(run_ssrc, (self.service, rtcp_ssrc(&clear)?), index).then_some(clear)
    }

    /// For showing a packet, whether the packet has been seen or not.
    pub fn peek(&self, packet: &[u8]) -> Option<Vec<u8>> {
        let (key, mut clear, _) = self.decrypt(packet)?;
        prefix::remove(&mut clear, key.key.id);
        Some(clear)
    }

    /// Whether another run of the key may have sent under the packet's own SSRC.
    fn needs_prefix(&self, key: &HopKey, packet: &[u8]) -> bool {
        self.context.is_restored
            || match key.origin {
                Origin::Own | Origin::Uploaded(_) => false,
                // A new call's control messages have a new SSRC, and a peer may find the call by the first SSRC of the
                // datagram (`mc_floor_ssrc`, TS 24.380 clause 14).
                Origin::Configured | Origin::Stored => !prefix::is_control(packet),
                Origin::Cluster => true,
            }
    }

    fn decrypt(&self, packet: &[u8]) -> Option<(Arc<HopKey>, Vec<u8>, u32)> {
        let (protected, mki) = last_word(packet)?;
        let key = self.context.key_named(KeyId(mki))?;
        key.cipher(self.service).open_rtcp(protected).map(|(clear, index)| (key, clear, index))
    }
}

impl PartialEq for Shield {
    fn eq(&self, other: &Self) -> bool {
        self.inner.as_ref().map(Arc::as_ptr) == other.inner.as_ref().map(Arc::as_ptr)
    }
}

impl Eq for Shield {}

impl fmt::Debug for Shield {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SecurityContext({:?})", self.key().map(|key| key.key.id))
    }
}
