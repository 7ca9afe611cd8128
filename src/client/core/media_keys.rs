//! Chooses the key that protects a call's media from end to end (TS 33.180 7.2 to 7.4).

use super::Context;
use crate::client::{CallKind, CallOptions, ClientConfig, EndReason, MediaProtection};
use crate::security::mikey::{Fingerprint, KeyRing, MikeyError, Responder, precheck};
use crate::security::srtp::{MediaCipher, SenderRole};
use crate::security::{Key, KeyPurpose, sha256};
use crate::sip::Rejection;
use crate::wire::sdp::SECURE_RTP;
use crate::wire::sip::{Content, Status};
use crate::wire::xml::{CalloutExtension, MediaStatement};
use crate::wire::{Description, Identity, Info, MediaKind, Service, Urgency, WarningCode};

/// The end-to-end cipher of a call. `None` for a call in clear.
pub type Cipher = Option<Box<MediaCipher>>;

/// The key that an outgoing call offers.
pub enum OutgoingKey {
    /// The call is in clear, by this client's choice or because the other side is in clear.
    Clear,
    /// The call is in clear, because this client lacks the key.
    NoKey,
    /// A new private call key (PCK), with the MIKEY-SAKKE I_MESSAGE that carries the key.
    Private(Key, Vec<u8>),
    /// The key of this group. `None` for an ad hoc call, where the 200 response names the preconfigured group.
    Group(Option<Identity>),
}

/// The key that an incoming call offers.
pub enum IncomingKey<'a> {
    Clear,
    Private { message: Option<Vec<u8>>, caller: Option<&'a Identity> },
    Group(Option<&'a Identity>),
}

/// The reason why a call's media cannot be protected as the policy requires.
#[derive(Clone, Debug, thiserror::Error)]
pub enum MediaKeyError {
    #[error("the call's media is in clear, and this client requires it to be protected")]
    Clear,
    #[error("this client does not protect media")]
    Off,
    #[error("there is no key of the group {0}")]
    NoGroupKey(Identity),
    #[error("there is no group key for an ad hoc call")]
    NoPreconfiguredGroup,
    #[error(transparent)]
    Mikey(#[from] MikeyError),
}

impl OutgoingKey {
    /// Chooses the key for an outgoing call, or falls back to clear if the policy allows. `holder` is the user behind a
    /// called functional alias.
    pub fn choose(
        context: &mut Context,
        options: &CallOptions,
        holder: Option<&Identity>,
        urgency: Urgency,
    ) -> Result<Self, MediaKeyError> {
        let may_be_clear = context.device.config.protection.media.allows_clear(urgency);
        Self::choose_protected(context, options, holder).or_else(|error| match error {
            MediaKeyError::Off if may_be_clear => Ok(Self::Clear),
            _ if may_be_clear => Ok(Self::NoKey),
            error => Err(error),
        })
    }

    pub fn is_secure(&self) -> bool {
        !matches!(self, Self::Clear | Self::NoKey)
    }

    /// Describes the protection for the signed info body. This is needed because the SDP is not signed.
    pub fn statement(&self) -> Option<MediaStatement> {
        match self {
            Self::Clear => None,
            Self::NoKey => Some(MediaStatement::NoKey),
            Self::Private(_, message) => Some(MediaStatement::Protected(Some(digest_of(message)))),
            Self::Group(_) => Some(MediaStatement::Protected(None)),
        }
    }

    /// Switches the offer to SRTP and adds the I_MESSAGE, as the key requires.
    pub fn apply_to_offer(&self, mut offer: Description) -> Description {
        if self.is_secure() {
            let streams = offer.media.iter_mut().filter(|media| media.kind != Some(MediaKind::Control));
            streams.for_each(|media| *media = media.with_protocol(SECURE_RTP));
        }
        if let Self::Private(_, message) = self {
            offer.set_i_message(message);
        }
        offer
    }

    /// Creates the cipher. `preconfigured_group` is the `preconfigured-group-id` of the 200 response.
    pub fn cipher(
        &self,
        context: &mut Context,
        service: Service,
        preconfigured_group: Option<&Identity>,
    ) -> Result<Cipher, MediaKeyError> {
        match self {
            Self::Clear | Self::NoKey => Ok(None),
            Self::Private(key, _) => Ok(Some(MediaCipher::private(service, key, SenderRole::Caller).into())),
            Self::Group(group) => {
                IncomingKey::Group(preconfigured_group.or(group.as_ref())).cipher(context, service, Urgency::Normal)
            }
        }
    }

    fn choose_protected(
        context: &mut Context,
        options: &CallOptions,
        holder: Option<&Identity>,
    ) -> Result<Self, MediaKeyError> {
        let (config, unix_time) = (&context.device.config, context.unix_time());
        let ring = media_key_ring(config).ok_or(MediaKeyError::Off)?;
        match holder.or(options.callee()).filter(|_| options.kind != CallKind::Adhoc) {
            None if ring.shared_keys.iter().any(|shared| shared.purpose == KeyPurpose::Gmk) => Ok(Self::Group(None)),
            None => Err(MediaKeyError::NoPreconfiguredGroup),
            Some(group) if options.kind.is_group() => match ring.shared_keys(KeyPurpose::Gmk, group).next() {
                Some(_) => Ok(Self::Group(Some(group.clone()))),
                None => Err(MediaKeyError::NoGroupKey(group.clone())),
            },
            Some(callee) => {
                let key = Key::new(KeyPurpose::Pck, &mut context.random);
                let responder = Responder { uri: callee.as_str(), kms: config.kms_of(options.service, callee) };
                let (user, identity_hiding) = (config.user.as_str(), config.protection.identity_hiding());
                let message =
                    ring.build_i_message(&key, user, responder, identity_hiding, unix_time, &mut context.random)?;
                Ok(Self::Private(key, message))
            }
        }
    }
}

impl<'a> IncomingKey<'a> {
    /// `party` is the caller of a private call, or the group whose key a group call uses.
    pub fn secure(kind: CallKind, party: Option<&'a Identity>, message: Option<Vec<u8>>) -> Self {
        if kind.is_group() { Self::Group(party) } else { Self::Private { message, caller: party } }
    }

    /// Creates the cipher. For a private call, verifies and decrypts the I_MESSAGE and rejects a replay.
    pub fn cipher(self, context: &mut Context, service: Service, urgency: Urgency) -> Result<Cipher, MediaKeyError> {
        let (unix_time, device) = (context.unix_time(), &mut context.device);
        let (user, ring) = (device.config.user.as_str(), media_key_ring(&device.config).ok_or(MediaKeyError::Off));
        let cipher = match self {
            Self::Clear if device.config.protection.media.allows_clear(urgency) => return Ok(None),
            Self::Clear => return Err(MediaKeyError::Clear),
            Self::Group(group) => {
                let (ring, group) = (ring?, group.ok_or(MediaKeyError::NoPreconfiguredGroup)?);
                let keys = ring.shared_keys(KeyPurpose::Gmk, group).cloned().collect();
                MediaCipher::group(service, keys, user, &mut context.random)
                    .ok_or_else(|| MediaKeyError::NoGroupKey(group.clone()))?
            }
            Self::Private { message, caller } => {
                let (ring, message, replays) = (ring?, message.unwrap_or_default(), &mut device.csk.replays);
                let signed = precheck(&message, KeyPurpose::Pck, unix_time)?;
                replays.check(Fingerprint::of(&signed), service)?;
                let key = ring.verify_and_decrypt(&signed, caller.map(Identity::as_str), user)?;
                replays.record(Fingerprint::of(&signed), service, unix_time)?;
                MediaCipher::private(service, &key, SenderRole::Callee)
            }
        };
        Ok(Some(cipher.into()))
    }
}

impl MediaKeyError {
    /// The rejection of an INVITE that has this info body.
    ///
    /// The rejection may carry a signed statement that allows the caller to retry in clear. The statement is added only
    /// if this client really lacks the key, and the INVITE is as its caller signed it.
    pub fn refusal_of(&self, service: Service, info: &Info, key_message: Option<&[u8]>) -> Rejection {
        let is_intact = info.callout.media == Some(MediaStatement::Protected(key_message.map(digest_of)));
        let is_replay = matches!(self, Self::Mikey(MikeyError::Replayed));
        let request_id = info.callout.request_id;
        let callout =
            CalloutExtension { request_id, media: Some(MediaStatement::NoKey), ..CalloutExtension::default() };
        let statement = (is_intact && !is_replay).then(|| Info { callout, ..Info::default() }.to_part(service));
        Rejection { content: Content::new().parts(statement), ..self.rejection() }
    }

    pub fn rejection(&self) -> Rejection {
        match self {
            Self::Mikey(_) => Rejection::coded(Status::NOT_ACCEPTABLE_HERE, WarningCode::KEY_MESSAGE_REFUSED),
            // The Warning header is not encrypted, so the text must not name the group.
            Self::NoGroupKey(_) => Rejection::because(Status::NOT_ACCEPTABLE_HERE, "this client lacks the group's key"),
            other => Rejection::because(Status::NOT_ACCEPTABLE_HERE, other),
        }
    }

    pub fn end_reason(self) -> EndReason {
        EndReason::NoKey(self.to_string())
    }
}

/// The keys for end-to-end protection. `None` if this client's calls are in clear.
pub fn media_key_ring(config: &ClientConfig) -> Option<&KeyRing> {
    config.keys.as_ref().filter(|_| config.protection.media != MediaProtection::Off).map(|keys| &*keys.ring)
}

fn digest_of(key_message: &[u8]) -> u64 {
    sha256(&[key_message]).first_chunk().copied().map_or(0, u64::from_be_bytes)
}
