//! The key folder: the files from which a server or a user loads its keys. The server and each user have one folder.

#[cfg(feature = "server")]
mod lab_kms;
#[cfg(feature = "server")]
mod store_cipher;

use std::fmt::Display;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};
use std::{env, fs};

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use roxmltree::Document;
use zeroize::Zeroizing;

use crate::security::mikey::KeyRing;
use crate::security::{HopEnd, HopKey, Key, KeyOrigin, KeyPurpose, ServerPair, SrtcpIndexes, sha256};
use crate::wire::Identity;

#[cfg(feature = "server")]
pub use self::lab_kms::{KeyRecipients, LabKms, write_atomically};
#[cfg(feature = "server")]
pub use self::store_cipher::{EncryptedSecret, StoreCipher};

/// The default folder of a server's keys, relative to the server's configuration file.
pub const SERVER_FOLDER: &str = "keys/server";

/// The keys that a key management server has given one user: certificates, key sets and group keys.
///
/// Clones share the keys. The keys do not show in `Debug` output, and are wiped when the last clone is dropped.
///
/// ```no_run
/// # let mut config = callout::ClientConfig::new("sip:alice@mc.example.org".parse()?, "192.0.2.1:5060".parse()?);
/// config.keys = Some(callout::Keys::load("keys/users/alice@mc.example.org")?);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct Keys {
    pub(crate) ring: Arc<KeyRing>,
    pub(crate) folder: PathBuf,
}

/// The reason why keys cannot be used. The text names the file.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct InvalidKeys(String);

impl Keys {
    /// Reads every `.xml` file in a folder.
    pub fn load(folder: impl AsRef<Path>) -> Result<Self, InvalidKeys> {
        let (folder, mut ring) = (folder.as_ref(), KeyRing::default());
        let files = xml_files_in(folder)?;
        let texts = files.iter().map(|file| read_text(file)).collect::<Result<Vec<_>, _>>()?;
        let documents = files.iter().zip(&texts).map(|(file, text)| Ok((file, parse(file, text)?)));
        let documents = documents.collect::<Result<Vec<_>, _>>()?;
        for (file, document) in &documents {
            ring.read_certificates(document.root()).map_err(error_in(file))?;
        }
        for (file, document) in &documents {
            ring.read_keys(document.root()).map_err(error_in(file))?;
        }
        match ring.key_sets.is_empty() && ring.shared_keys.is_empty() {
            true => Err(error_in(folder)("no .xml file in it holds a key")),
            false => Ok(Self { ring: ring.into(), folder: folder.into() }),
        }
    }

    /// Loads the keys that `callout serve` has made for a user of its built-in lab.
    pub fn of_lab(user: &Identity) -> Result<Self, InvalidKeys> {
        Self::load(folder_of_user(&lab_folder()?.join(SERVER_FOLDER), user))
    }

    /// The configured CSK of a user who uploads no CSK.
    pub(crate) fn configured_csk(&self, user: &Identity, end: HopEnd) -> Option<Arc<HopKey>> {
        let key = self.ring.shared_keys(KeyPurpose::Csk, user).next()?.clone();
        Some(HopKey::new(key, user.as_str(), end, KeyOrigin::Configured, SrtcpIndexes::random(end, &mut rand::rng())))
    }

    /// The SPK between two servers.
    ///
    /// A cluster has one configured key, whose `owner` is not the other server. Each pair of nodes derives its own SPK
    /// from that key.
    pub(crate) fn spk_between(&self, servers: ServerPair<'_>, owner: &Identity) -> Result<Key, InvalidKeys> {
        let key = self.ring.shared_keys(KeyPurpose::Spk, owner).next().cloned();
        let mut key = key.ok_or_else(|| error_in(&self.folder)(format_args!("there is no SPK for {owner}")))?;
        if owner.as_str() != servers.theirs {
            // The identities are sorted, so that both nodes derive the same key.
            let pair = format!("{} {}", servers.ours.min(servers.theirs), servers.ours.max(servers.theirs));
            let digest = Zeroizing::new(sha256(&[key.secret.as_slice(), pair.as_bytes()]));
            key.secret.copy_from_slice(&digest[..16]);
        }
        Ok(key)
    }
}

/// The folder that the built-in lab uses in place of the folder of a configuration file.
pub fn lab_folder() -> Result<PathBuf, InvalidKeys> {
    let state = env::var_os("XDG_STATE_HOME").map(PathBuf::from).filter(|folder| folder.is_absolute());
    let state = state.or_else(|| Some(env::home_dir()?.join(".local/state")));
    let no_folder = || InvalidKeys("the lab has nowhere to keep its keys: set XDG_STATE_HOME to a folder".into());
    Ok(state.ok_or_else(no_folder)?.join("callout"))
}

/// The folder in which the lab's KMS puts a user's keys. `servers` is the server's key folder.
pub fn folder_of_user(servers: &Path, user: &Identity) -> PathBuf {
    servers.with_file_name("users").join(file_name(user))
}

fn file_name(id: &Identity) -> String {
    const ESCAPED: &AsciiSet = &CONTROLS.add(b'/').add(b'%');
    let name = id.as_str().strip_prefix("sip:").unwrap_or(id.as_str());
    utf8_percent_encode(name, ESCAPED).to_string()
}

fn xml_files_in(folder: &Path) -> Result<Vec<PathBuf>, InvalidKeys> {
    let entries = fs::read_dir(folder).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    let mut files: Vec<PathBuf> = entries.map_err(error_in(folder))?;
    let is_hidden = |file: &Path| file.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."));
    files.retain(|file| file.extension().is_some_and(|suffix| suffix.eq_ignore_ascii_case("xml")) && !is_hidden(file));
    files.sort();
    Ok(files)
}

fn read_text(file: &Path) -> Result<Zeroizing<String>, InvalidKeys> {
    fs::read_to_string(file).map(Zeroizing::new).map_err(error_in(file))
}

/// Parses a key file. The error leaves out the XML parser's message, which could quote a secret.
fn parse<'a>(file: &Path, text: &'a str) -> Result<Document<'a>, InvalidKeys> {
    Document::parse(text).map_err(|error| error_in(file)(format_args!("malformed XML at line {}", error.pos().row)))
}

/// Returns a function that turns an error into an [`InvalidKeys`] which names `file`.
fn error_in<E: Display>(file: &Path) -> impl FnOnce(E) -> InvalidKeys {
    move |error| InvalidKeys(format!("{}: {error}", file.display()))
}

/// The time at which the folder or any key file in it was last changed.
///
/// This reads each file's status change time. `cp` overwrites a file in place, which does not change the folder's time,
/// and `cp` may give the file an earlier modification time.
pub fn changed_at(folder: &Path) -> Option<SystemTime> {
    let files = xml_files_in(folder).unwrap_or_default();
    let all = files.iter().map(PathBuf::as_path).chain([folder]).filter_map(|path| path.metadata().ok());
    let (seconds, nanoseconds) = all.map(|metadata| (metadata.ctime(), metadata.ctime_nsec())).max()?;
    Some(UNIX_EPOCH + Duration::new(seconds.try_into().ok()?, nanoseconds.try_into().ok()?))
}
