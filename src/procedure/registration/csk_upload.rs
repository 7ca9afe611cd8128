//! The upload of a CSK, which a client sends in a MIKEY-SAKKE I_MESSAGE as it registers (TS 33.180 5.4).
//!
//! Decrypting the key takes milliseconds. So the request waits while another thread decrypts the key, and the shard
//! then handles the request again.

use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashMap;

use super::authentication::{authenticate_register, authenticate_sender};
use super::csk::{UPLOAD_CLAUSE, claimed_identities, claimed_users, refused_key};
use super::service_authorisation::{address_of_record, is_third_party};
use super::third_party::client_register;
use crate::directory::Directory;
use crate::procedure::{Refusal, RequestContext, UploadedCsk, event_of};
use crate::procedure_settings::Settings;
use crate::security::mikey::kms::{Certificate, Uid};
use crate::security::mikey::{Fingerprint, KeyRing, MikeyError, precheck};
use crate::security::{HopEnd, HopKey, Key, KeyOrigin, KeyPurpose, SrtcpIndexes};
use crate::sip::{IncomingRequest, Rejection};
use crate::state::Permit;
use crate::wire::mikey::{self, SignedIMessage};
use crate::wire::sip::{Header, Method, Status};
use crate::wire::xml::poc_settings;
use crate::wire::{Identity, Service, multipart};

/// This limit keeps one user from filling the queue.
const MAX_PENDING_PER_SENDER: u32 = 4;

/// The I_MESSAGEs of one request: at most one for each service.
pub struct CskUpload {
    /// The user whom the request has authenticated. The result is kept because a digest is valid only once.
    pub authenticated_user: Option<Identity>,
    messages: Vec<(Bytes, Fingerprint)>,
    decrypted: Vec<Result<(Identity, Key), MikeyError>>,
    _permit: Permit,
}

/// A cache that maps MIKEY UIDs to users, for the clients that hide their identities.
#[derive(Default)]
pub struct UidCache(Vec<UidTable>);

struct UidTable {
    kms: String,
    period: u64,
    /// The directory whose users these are. Every change to the users makes a new directory.
    directory: Weak<Directory>,
    users: HashMap<Uid, Identity>,
}

/// Finds the I_MESSAGEs in a REGISTER or a PUBLISH. The sender is authenticated first, so that an unknown sender cannot
/// make the server decrypt anything.
pub fn find_upload(request: &IncomingRequest, context: &mut RequestContext<'_>) -> Result<Option<CskUpload>, Refusal> {
    let (message, is_third_party) = (&request.message, is_third_party(request, context));
    let parts = match is_third_party {
        true => client_register(message, &address_of_record(message)?)?.map(|inner| multipart::parts_of(&inner)),
        false => Some(multipart::parts_of(message)),
    };
    let mut parts = parts.and_then(Result::ok).unwrap_or_default();
    parts.retain(|part| part.has_type(mikey::CONTENT_TYPE));
    // Only a PUBLISH of service settings may upload a key. No other PUBLISH checks who owns the key.
    let is_for_settings = || event_of(message).eq_ignore_ascii_case(poc_settings::EVENT);
    if parts.is_empty() || (message.method() == Method::Publish && !is_for_settings()) {
        return Ok(None);
    }
    match message.method() {
        Method::Register if is_third_party => {}
        Method::Register => _ = authenticate_register(request, context)?,
        _ => _ = authenticate_sender(request, context)?,
    }
    if !context.settings.protection.has_keys {
        return Err(refused_key(MikeyError::NoKeySet(context.settings.protection.identity.clone())));
    }
    let screened = parts.iter().take(Service::ALL.len()).map(|part| {
        let bytes = Bytes::copy_from_slice(&mikey::decode_if_base64(&part.content));
        let fingerprint = Fingerprint::of(&precheck(&bytes, KeyPurpose::Csk, context.unix_time)?);
        Ok((bytes, fingerprint))
    });
    let messages = screened.collect::<Result<Vec<_>, _>>().map_err(refused_key)?;
    // If a client uploads the same key for both services, the key is decrypted only once.
    let known: Option<Vec<_>> =
        messages.iter().map(|(_, fingerprint)| known_key(request, *fingerprint, context).map(Ok)).collect();
    let sender = claimed_identities(request, context).into_iter().next();
    let permit = sender.and_then(|sender| context.state.waiting_uploads.acquire(&sender, Some(MAX_PENDING_PER_SENDER)));
    let _permit = permit.ok_or_else(|| too_many_uploads("its sender has too many keys waiting to be opened"))?;
    let authenticated_user = context.authenticated_user.clone();
    Ok(Some(CskUpload { authenticated_user, messages, decrypted: known.unwrap_or_default(), _permit }))
}

/// Puts the keys of a decrypted upload into the context.
pub fn receive_upload(upload: CskUpload, context: &mut RequestContext<'_>) -> Result<(), Refusal> {
    context.authenticated_user = upload.authenticated_user;
    for ((_, fingerprint), decrypted) in upload.messages.into_iter().zip(upload.decrypted) {
        let (user, key) = decrypted.map_err(refused_key)?;
        // A key that is uploaded again must keep its SRTCP index counter.
        let bindings = context.state.bindings.of(&user, context.now);
        let mut known_keys = bindings.iter().filter_map(|binding| binding.security.key_with_id(key.id));
        let key = known_keys.find(|known_key| known_key.key == key).unwrap_or_else(|| {
            let indexes = SrtcpIndexes::random(HopEnd::Server, context.random);
            HopKey::new(key, user.as_str(), HopEnd::Server, KeyOrigin::Uploaded(fingerprint), indexes)
        });
        context.uploads.push(UploadedCsk { user, key, fingerprint });
    }
    Ok(())
}

/// The key that a binding of the sender has from an earlier upload of the same I_MESSAGE.
fn known_key(request: &IncomingRequest, message: Fingerprint, context: &RequestContext<'_>) -> Option<(Identity, Key)> {
    claimed_users(request, context).into_iter().find_map(|user| {
        let bindings = context.state.bindings.of(&user.id, context.now);
        let mut keys = bindings.iter().filter_map(|binding| binding.security.sending_key());
        Some((user.id.clone(), keys.find(|key| key.origin == KeyOrigin::Uploaded(message))?.key.clone()))
    })
}

impl CskUpload {
    pub fn is_decrypted(&self) -> bool {
        !self.decrypted.is_empty()
    }

    /// Whether decryption has failed for lack of a key set or a certificate, which newer key files might provide.
    pub fn lacked_key_material(&self) -> bool {
        let mut errors = self.decrypted.iter().filter_map(|decrypted| decrypted.as_ref().err());
        errors.any(|error| matches!(error, MikeyError::NoKeySet(_) | MikeyError::NoCertificate(_)))
    }

    /// Verifies and decrypts the I_MESSAGEs. This is the slow step, which runs on a worker thread.
    pub fn decrypt(&mut self, ring: &KeyRing, directory: &Arc<Directory>, settings: &Settings, uids: &mut UidCache) {
        let mut decrypt = |bytes: &Bytes| {
            let signed = SignedIMessage::parse(bytes).ok_or(MikeyError::Malformed)?;
            let (initiator, unix_time) = (signed.message.initiator, signed.message.unix_time);
            let user = match initiator.uri {
                Some(uri) => Identity::parse_loosely(uri).ok().filter(|id| directory.user(id).is_some()),
                None => uids.find(ring.certificate(initiator.kms)?, unix_time, initiator.uid, directory),
            };
            let user = user.ok_or(MikeyError::WrongInitiator)?;
            ring.verify_and_decrypt(&signed, Some(user.as_str()), &settings.protection.identity).map(|key| (user, key))
        };
        self.decrypted = self.messages.iter().map(|(bytes, _)| decrypt(bytes)).collect();
    }
}

impl UidCache {
    const MAX_TABLES: usize = 8;

    /// Finds the user of a UID. Building a table hashes every user, so a table is rebuilt only if it lacks the UID and
    /// users may have been added since.
    fn find(
        &mut self,
        kms: &Certificate,
        unix_time: Duration,
        uid: Option<&[u8]>,
        directory: &Arc<Directory>,
    ) -> Option<Identity> {
        let (uid, period) = (uid?, kms.key_periods.period_at(unix_time));
        let is_wanted = |table: &UidTable| table.kms == kms.uri && table.period == period;
        let is_current = |table: &UidTable| table.directory.as_ptr() == Arc::as_ptr(directory);
        if !self.0.iter().any(|table| is_wanted(table) && (is_current(table) || table.users.contains_key(uid))) {
            let users = directory.users().map(|user| (kms.uid(user.id.as_str(), period), user.id.clone())).collect();
            self.0.retain(|table| !is_wanted(table));
            self.0.truncate(Self::MAX_TABLES - 1);
            self.0.insert(0, UidTable { kms: kms.uri.clone(), period, directory: Arc::downgrade(directory), users });
        }
        self.0.iter().find(|table| is_wanted(table))?.users.get(uid).filter(|id| directory.user(id).is_some()).cloned()
    }
}

pub fn too_many_uploads(reason: &str) -> Refusal {
    let rejection = Rejection::because(Status::SERVICE_UNAVAILABLE, "too many log-ons at once");
    Refusal::new(rejection.header(Header::RetryAfter, 1), UPLOAD_CLAUSE, reason)
}
