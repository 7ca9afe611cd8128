//! End-to-end protection of a call's RTP with SRTP (TS 33.180 7.4 and 7.5).

mod cipher;
mod window;

use foldhash::HashMap;
use rand::{CryptoRng, RngExt};

pub use self::cipher::{Cipher, PacketType, aes_gcm, rtcp_ssrc};
pub use self::window::{ReplayWindow, ReplayWindows, WideReplayWindow};
use super::key::{Key, KeyId, KeyPurpose};
use crate::wire::{Service, Ssrc};

/// The number of rollovers that a receiver in a private call may have missed. No packet of a private call carries the
/// rollover counter.
const MAX_MISSED_ROLLOVERS: u64 = 2;
const MAX_SENDERS: usize = 64;

/// The role of the sender under a key, which selects the crypto session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SenderRole {
    Caller,
    Callee,
    Member,
    /// Either end of a hop, sending SRTCP.
    Hop,
}

impl SenderRole {
    /// The ID of the crypto session (CS-ID), from TS 33.180 table E.1.3-1.
    pub fn cs_id(self, service: Service) -> u8 {
        let (mcptt, mcvideo) = match self {
            Self::Caller => (0, 2),
            Self::Callee => (1, 3),
            Self::Member => (4, 5),
            Self::Hop => (6, 8),
        };
        if service == Service::McPtt { mcptt } else { mcvideo }
    }
}

/// The SRTP state of one participant in one call, for sending and for receiving.
pub struct MediaCipher {
    ours: Cipher,
    mki: Vec<u8>,
    /// The last index that was sent under each of our SSRCs. A packet whose index is not higher is never encrypted, so
    /// no nonce is repeated, whichever SSRCs a server gives us.
    last_sent: HashMap<Ssrc, u64>,
    first_rollover: u32,
    senders: Senders,
    windows: ReplayWindows<(KeyId, Ssrc)>,
}

/// The keys of the other senders in the call.
enum Senders {
    /// The other party of a private call, with the ID of the PCK.
    Peer(KeyId, Cipher),
    /// The members of a group. Each member sends under a key of its own, which the MKI names.
    Members {
        service: Service,
        keys: Vec<Key>,
        /// The ciphers of the members from whom packets have come. The newest cipher comes last.
        ciphers: Vec<(GroupMki, Cipher)>,
    },
}

/// The MKI of a packet in a group call. It names the group's key and the sender.
#[derive(Clone, Copy, PartialEq, Eq)]
struct GroupMki {
    gmk_id: KeyId,
    guk_id: KeyId,
}

impl MediaCipher {
    pub fn private(service: Service, key: &Key, role: SenderRole) -> Self {
        let other = if role == SenderRole::Caller { SenderRole::Callee } else { SenderRole::Caller };
        let [ours, theirs] =
            [role, other].map(|role| Cipher::derive(key, role.cs_id(service), key.id, PacketType::Rtp));
        Self::new(ours, key.id.octets().into(), 0, Senders::Peer(key.id, theirs))
    }

    /// The cipher for a group call. It sends under the first of `keys`, and accepts any of them. Returns `None` if
    /// `keys` is empty.
    pub fn group(service: Service, keys: Vec<Key>, user: &str, random: &mut impl CryptoRng) -> Option<Self> {
        let (ours, mki) = sending_cipher(service, keys.first()?, user);
        // The GMK outlives the call, and the server may choose the SSRC. So only this random rollover counter keeps the
        // nonces of two calls apart.
        let first_rollover = random.random_range(0..u32::MAX / 2);
        Some(Self::new(ours, mki, first_rollover, Senders::Members { service, keys, ciphers: Vec::new() }))
    }

    /// Replaces the group's keys, and sends under the first new key. The indexes continue, so no nonce is used twice.
    pub fn replace_group_keys(&mut self, renewed: Vec<Key>, user: &str) {
        if let (Senders::Members { keys, .. }, Some(newest)) = (&mut self.senders, renewed.first().map(|key| key.id)) {
            *keys = renewed;
            self.use_sending_key(newest, user);
        }
    }

    /// The IDs of a group's keys, the newest first.
    pub fn group_keys(&self) -> impl Iterator<Item = KeyId> {
        let keys = if let Senders::Members { keys, .. } = &self.senders { &keys[..] } else { &[] };
        keys.iter().map(|key| key.id)
    }

    pub fn sending_key(&self) -> Option<KeyId> {
        self.mki.first_chunk().map(|id| KeyId(u32::from_be_bytes(*id)))
    }

    /// Sends under the group key that has this ID. An unknown ID changes nothing.
    pub fn use_sending_key(&mut self, id: KeyId, user: &str) {
        if let Senders::Members { service, keys, .. } = &self.senders
            && let Some(key) = keys.iter().find(|key| key.id == id)
        {
            (self.ours, self.mki) = sending_cipher(*service, key, user);
        }
    }

    /// Whether the MKI of a packet that could not be decrypted names a GMK that we do not have.
    pub fn lacks_key_of(&self, packet: &[u8]) -> bool {
        let named = || split_last_word(split_last_word(split_last_word(packet)?.0)?.0).map(|(_, group)| KeyId(group));
        matches!(self.senders, Senders::Members { .. })
            && named().is_some_and(|id| id.is_for(KeyPurpose::Gmk) && self.group_keys().all(|known| known != id))
    }

    /// Turns RTP into SRTP. Returns `None` if the packet is malformed, or if its index is not higher than the last.
    pub fn protect(&mut self, packet: &[u8]) -> Option<Vec<u8>> {
        let (ssrc, sequence) = cipher::rtp_ssrc_and_sequence(packet)?;
        let last = self.last_sent.get(&ssrc).copied();
        let first = u64::from(self.first_rollover) << 16 | u64::from(sequence);
        let index =
            last.map_or(Some(first), |last| Some(estimate_index(last, sequence)).filter(|index| *index > last))?;
        self.last_sent.insert(ssrc, index);
        let mut protected = self.ours.protect_rtp(packet, index)?;
        protected.extend(&self.mki);
        if let Senders::Members { .. } = self.senders {
            protected.extend(((index >> 16) as u32).to_be_bytes());
        }
        Some(protected)
    }

    /// Verifies and decrypts a packet. Returns `None` if the packet is forged, damaged or replayed.
    pub fn unprotect(&mut self, packet: &[u8]) -> Option<Vec<u8>> {
        let (ssrc, sequence) = cipher::rtp_ssrc_and_sequence(packet)?;
        // In a private call the last word is the MKI. In a group call it is the rollover counter, which follows the
        // MKI.
        let (rest, last) = split_last_word(packet)?;
        let (sender, index, clear) = match &mut self.senders {
            Senders::Peer(id, cipher) if KeyId(last) == *id => {
                let window = self.windows.get(&(*id, ssrc));
                let likely = window.map_or(sequence.into(), |window| estimate_index(window.highest, sequence));
                let mut indexes = (0..=MAX_MISSED_ROLLOVERS).map(|missed| likely + (missed << 16));
                indexes.find_map(|index| Some((*id, index, cipher.unprotect_rtp(rest, index)?)))?
            }
            Senders::Peer(..) => return None,
            Senders::Members { service, keys, ciphers } => {
                let (rest, member) = split_last_word(rest)?;
                let (protected, group) = split_last_word(rest)?;
                let mki = GroupMki { gmk_id: KeyId(group), guk_id: KeyId(member) };
                let index = u64::from(last) << 16 | u64::from(sequence);
                let clear = match ciphers.iter().find(|(known, _)| *known == mki) {
                    Some((_, cipher)) => cipher.unprotect_rtp(protected, index)?,
                    None => {
                        let key = keys.iter().find(|key| key.id == mki.gmk_id)?;
                        let cipher = member_cipher(*service, key, mki.guk_id);
                        let clear = cipher.unprotect_rtp(protected, index)?;
                        if ciphers.len() == MAX_SENDERS {
                            ciphers.remove(0);
                        }
                        ciphers.push((mki, cipher));
                        clear
                    }
                };
                (mki.guk_id, index, clear)
            }
        };
        self.windows.check_and_record((sender, ssrc), index, drop).then_some(clear)
    }

    fn new(ours: Cipher, mki: Vec<u8>, first_rollover: u32, senders: Senders) -> Self {
        Self { ours, mki, last_sent: HashMap::default(), first_rollover, senders, windows: ReplayWindows::default() }
    }
}

/// The cipher with which `user` sends under a GMK, and the MKI that names the cipher.
fn sending_cipher(service: Service, gmk: &Key, user: &str) -> (Cipher, Vec<u8>) {
    let guk_id = gmk.guk_id(user);
    (member_cipher(service, gmk, guk_id), [gmk.id.octets(), guk_id.octets()].concat())
}

fn member_cipher(service: Service, gmk: &Key, guk_id: KeyId) -> Cipher {
    Cipher::derive(gmk, SenderRole::Member.cs_id(service), guk_id, PacketType::Rtp)
}

/// Splits the last 32-bit word off a packet.
pub fn split_last_word(packet: &[u8]) -> Option<(&[u8], u32)> {
    packet.split_last_chunk().map(|(rest, word)| (rest, u32::from_be_bytes(*word)))
}

/// The packet index that has this sequence number and is nearest to the `known` index (RFC 3711 3.3.1).
fn estimate_index(known: u64, sequence: u16) -> u64 {
    let distance = sequence.wrapping_sub(known as u16).cast_signed();
    known.checked_add_signed(distance.into()).unwrap_or(sequence.into())
}
