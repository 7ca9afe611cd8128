//! The protection of one hop, under a CSK or an SPK: its XML, and its RTCP and control packets.

mod indexes;

use std::borrow::Cow;
use std::fmt;
use std::sync::{Arc, Mutex, OnceLock, PoisonError, RwLock, Weak};

pub use self::indexes::{End, Indexes};
use super::key::{Key, KeyId};
use super::mikey::Fingerprint;
use super::srtp::{Cipher, Role, Traffic, WideWindow, Windows, last_word, rtcp_ssrc};
use super::xml::{self, Breach, Opened, XmlKeys};
use crate::wire::multipart::{self, Part};
use crate::wire::rtp::Ssrc;
use crate::wire::service::Service;
use crate::wire::sip::{Content, Message};

/// What is protected when it is sent, and refused when it comes unprotected.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Switches {
    pub confidentiality: bool,
    pub integrity: bool,
    pub control: bool,
}

pub struct HopKey {
    pub key: Key,
    pub origin: Origin,
    pub indexes: Arc<Indexes>,
    end: End,
    xml: XmlKeys,
    /// Under an SPK, each direction has its own.
    their_xml: Option<Box<XmlKeys>>,
    /// By service.
    ciphers: [OnceLock<Cipher>; 2],
    heard: Mutex<Heard>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Configured,
    /// A client's, which it has drawn itself.
    Own,
    Uploaded(Fingerprint),
    /// Uploaded so many restarts ago.
    Stored(u32),
}

#[derive(Default)]
struct Heard {
    windows: Windows<(Service, Ssrc)>,
    /// The highest index of the sources that have been forgotten.
    floor: u64,
    /// Under an SPK, which has too many sources for those.
    by_key: Option<WideWindow>,
}

/// What a hop's dialogs and streams share, so that they all follow a change of key. The default protects nothing.
#[derive(Clone, Default)]
pub struct Shield(Option<Arc<Armour>>);

/// It finds a shield again for as long as any call or session has that.
pub struct WeakShield(Weak<Armour>);

struct Armour {
    switches: Switches,
    /// The key to send with, and another that is still taken or already is.
    keys: RwLock<[Arc<HopKey>; 2]>,
}

/// A shield that is on for control, as one service uses it.
#[derive(Clone, Debug)]
pub struct Srtcp(Shield, Service);

impl Switches {
    pub const ON: Self = Self { confidentiality: true, integrity: true, control: true };

    pub fn any(self) -> bool {
        self != Self::default()
    }
}

impl HopKey {
    /// `user` is the client's, at both ends.
    pub fn new(key: Key, user: &str, end: End, origin: Origin, indexes: Arc<Indexes>) -> Arc<Self> {
        let (xml, ciphers, heard) = (XmlKeys::new(&key, user), Default::default(), Mutex::default());
        Self { key, origin, indexes, end, xml, their_xml: None, ciphers, heard }.into()
    }

    /// An SPK, with our identity and the other server's.
    pub fn between_servers(key: Key, identities: [&str; 2], indexes: Arc<Indexes>) -> Arc<Self> {
        let [xml, theirs] = identities.map(|sender| XmlKeys::new(&key, sender));
        let end = End::between(identities);
        let heard = Heard { by_key: Some(WideWindow::default()), ..Heard::default() }.into();
        let (origin, their_xml) = (Origin::Configured, Some(theirs.into()));
        Self { key, origin, indexes, end, xml, their_xml, ciphers: Default::default(), heard }.into()
    }

    pub fn is_named_in(&self, body: &[u8]) -> bool {
        memchr::memmem::find(body, self.xml.name.as_bytes()).is_some()
    }

    fn cipher(&self, service: Service) -> &Cipher {
        let derive = || Cipher::derive(&self.key, Role::Hop.crypto_session(service), self.key.id, Traffic::Rtcp);
        self.ciphers[service.index()].get_or_init(derive)
    }

    /// What was heard lasts as long as the key, or a packet of one call could be played into the next.
    fn is_new(&self, source: (Service, Ssrc), index: u32) -> bool {
        let Heard { windows, floor, by_key } = &mut *self.heard.lock().unwrap_or_else(PoisonError::into_inner);
        let is_reflected = self.end == End::Server && End::Server.range().contains(&index);
        if let Some(window) = by_key.as_mut().filter(|_| index >= indexes::COUNTED_BY_KEY) {
            return !is_reflected && window.admit(index);
        }
        let is_forgotten =
            index >= indexes::COUNTED_BY_KEY && u64::from(index) <= *floor && windows.of(&source).is_none();
        !is_reflected && !is_forgotten && windows.admit(source, index.into(), |old| *floor = old.highest.max(*floor))
    }
}

impl Shield {
    pub fn new(switches: Switches, key: Arc<HopKey>) -> Self {
        Self(Some(Armour { switches, keys: [key.clone(), key].into() }.into()))
    }

    pub fn downgrade(&self) -> WeakShield {
        WeakShield(self.0.as_ref().map(Arc::downgrade).unwrap_or_default())
    }

    /// The one that it sends with.
    pub fn key(&self) -> Option<Arc<HopKey>> {
        self.keys().map(|[key, _]| key)
    }

    pub fn key_named(&self, id: KeyId) -> Option<Arc<HopKey>> {
        self.keys()?.into_iter().find(|known| known.key.id == id)
    }

    /// Takes this key too, before sending with it.
    pub fn expect(&self, key: Arc<HopKey>) {
        self.change(|[_, other]| *other = key);
    }

    /// What is on its way under the former key is still taken.
    pub fn switch_to(&self, key: Arc<HopKey>) {
        self.change(|[current, other]| {
            if !Arc::ptr_eq(current, &key) {
                *other = std::mem::replace(current, key);
            }
        });
    }

    pub fn srtcp(&self, service: Service) -> Option<Srtcp> {
        self.switches().control.then(|| Srtcp(self.clone(), service))
    }

    /// The bodies as they are to leave.
    pub fn seal<'a>(&self, content: &'a Content) -> Cow<'a, Content> {
        let may_hold_xml = content.bodies().iter().any(|part| xml::is_xml(part) || part.is(multipart::MULTIPART));
        if may_hold_xml && let Some(key) = self.key() {
            return Cow::Owned(content.with_bodies(key.xml.seal(content.bodies(), self.switches())));
        }
        Cow::Borrowed(content)
    }

    /// Verifies and decrypts, so that everyone after finds clear bodies. After a breach there are none.
    pub fn open(&self, message: &mut Message) -> Result<(), Breach> {
        self.open_demanding(message, self.switches())
    }

    /// For a receiver that may lack the key which its switches call for.
    pub fn open_demanding(&self, message: &mut Message, switches: Switches) -> Result<(), Breach> {
        let is_plain = || self.0.is_none() && !switches.any() && !xml::may_be_protected(message.body());
        if message.body().is_empty() || is_plain() {
            return Ok(());
        }
        // Bodies that cannot be told apart are of no use to anyone after, who will say so.
        let Ok(parts) = multipart::parts_of(message) else { return Ok(()) };
        let opened = self.open_parts(parts, switches).inspect_err(|_| message.replace_bodies(Vec::new()))?;
        message.replace_bodies(opened.into_iter().map(|opened| opened.part).collect());
        Ok(())
    }

    pub fn open_parts(&self, parts: Vec<Part>, switches: Switches) -> Result<Vec<Opened>, Breach> {
        match &self.keys() {
            Some(keys) => {
                xml::open(parts, &keys.each_ref().map(|key| key.their_xml.as_deref().unwrap_or(&key.xml)), switches)
            }
            None => xml::open(parts, &[], switches),
        }
    }

    fn switches(&self) -> Switches {
        self.0.as_ref().map(|armour| armour.switches).unwrap_or_default()
    }

    fn keys(&self) -> Option<[Arc<HopKey>; 2]> {
        Some(self.0.as_ref()?.keys.read().unwrap_or_else(PoisonError::into_inner).clone())
    }

    fn change(&self, change: impl FnOnce(&mut [Arc<HopKey>; 2])) {
        if let Some(armour) = &self.0 {
            change(&mut armour.keys.write().unwrap_or_else(PoisonError::into_inner));
        }
    }
}

impl WeakShield {
    pub fn upgrade(&self) -> Option<Shield> {
        self.0.upgrade().map(|armour| Shield(Some(armour)))
    }
}

impl Srtcp {
    /// `None` if the key has no index left.
    pub fn seal(&self, packet: &[u8]) -> Option<Vec<u8>> {
        let key = self.0.key()?;
        let mut sealed = key.cipher(self.1).seal_rtcp(packet, key.indexes.take()?)?;
        sealed.extend(key.key.id.octets());
        Some(sealed)
    }

    /// `None` for one that is forged, damaged or repeated.
    pub fn open(&self, packet: &[u8]) -> Option<Vec<u8>> {
        let (key, clear, index) = self.decrypt(packet)?;
        key.is_new((self.1, rtcp_ssrc(packet)?), index).then_some(clear)
    }

    /// For showing a packet, whether it has been seen or not.
    pub fn peek(&self, packet: &[u8]) -> Option<Vec<u8>> {
        self.decrypt(packet).map(|(_, clear, _)| clear)
    }

    fn decrypt(&self, packet: &[u8]) -> Option<(Arc<HopKey>, Vec<u8>, u32)> {
        let (sealed, mki) = last_word(packet)?;
        let key = self.0.key_named(KeyId(mki))?;
        key.cipher(self.1).open_rtcp(sealed).map(|(clear, index)| (key, clear, index))
    }
}

impl PartialEq for Shield {
    fn eq(&self, other: &Self) -> bool {
        self.0.as_ref().map(Arc::as_ptr) == other.0.as_ref().map(Arc::as_ptr)
    }
}

impl Eq for Shield {}

impl fmt::Debug for Shield {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Shield({:?})", self.key().map(|key| key.key.id))
    }
}
