//! A key management server (KMS) for labs. It keeps its secrets in one file, and writes a key folder for the server and
//! for each user.

use std::collections::BTreeSet;
use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, Write};
use std::num::NonZero;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::{InvalidKeys, Keys, error_in, file_name, folder_of_user, parse, read_text, xml_files_in};
use crate::security::mikey::documents::KeyFileWriter;
use crate::security::mikey::kms::{KeyPeriods, Kms};
use crate::security::mikey::{KeyRing, SharedKey, eccsi, sakke};
use crate::security::{Key, KeyPurpose};
use crate::wire::Identity;

const SECRETS_FILE: &str = "kms.xml";
const OWNER_ONLY: u32 = 0o600;

/// The server, users and groups to which the lab's KMS issues keys.
#[derive(Clone, Debug)]
pub struct KeyRecipients {
    /// The server's key folder. The KMS's secrets and the users' folders are placed beside this folder.
    pub server_folder: PathBuf,
    pub server: Identity,
    pub users: Vec<Identity>,
    /// The users who have a configured CSK and so upload none.
    pub fixed_positions: BTreeSet<Identity>,
    /// Each group with its members.
    pub groups: Vec<(Identity, BTreeSet<Identity>)>,
}

/// The lab's KMS. It holds a lock on the server's key folder for as long as it exists.
pub struct LabKms {
    recipients: KeyRecipients,
    kms: Kms,
    /// The GMKs, configured CSKs and SPKs. The newest keys come last.
    shared: Vec<SharedKey>,
    _lock: File,
}

impl LabKms {
    pub const DEFAULT_KEY_PERIOD: NonZero<u64> = NonZero::new(30 * 24 * 3600).unwrap();

    /// Loads the KMS from its secrets file. If the file does not exist, creates a KMS whose key period is `period`
    /// seconds.
    pub fn open(recipients: KeyRecipients, period: NonZero<u64>) -> Result<Self, InvalidKeys> {
        let (folder, file) = (&recipients.server_folder, recipients.server_folder.with_file_name(SECRETS_FILE));
        let lock = make_folder(folder).and_then(|()| File::open(folder)).and_then(|lock| lock.lock().map(|()| lock));
        let lock = lock.map_err(error_in(folder))?;
        let mut ring = KeyRing::default();
        let kms = if file.try_exists().map_err(error_in(&file))? {
            let text = read_text(&file)?;
            let document = parse(&file, &text)?;
            let read = ring.read_keys(document.root()).and_then(|()| Kms::read(document.root()));
            read.map_err(error_in(&file))?
        } else if xml_files_in(folder)?.is_empty() {
            let (uri, random) = (format!("kms.{}", recipients.server.domain().unwrap_or("invalid")), &mut rand::rng());
            let (decryption, signing) = (sakke::KmsMasterSecret::new(random), eccsi::Ksak::new(random));
            Kms::new(uri, KeyPeriods { period, offset: 0 }, decryption, signing)
        } else {
            let cause = format_args!("it has the keys of another KMS, whose secrets are not in {}", file.display());
            return Err(error_in(folder)(cause));
        };
        Ok(Self { recipients, kms, shared: ring.shared_keys, _lock: lock })
    }

    pub fn key_periods(&self) -> KeyPeriods {
        self.kms.certificate.key_periods
    }

    /// Generates a new shared key for `owner`. A group keeps its earlier GMKs, for the members who do not have the new
    /// GMK yet. A CSK or an SPK replaces the earlier key.
    pub fn renew_key(&mut self, purpose: KeyPurpose, owner: &Identity) {
        self.shared.retain(|known| purpose == KeyPurpose::Gmk || (known.purpose, &known.owner) != (purpose, owner));
        self.shared.push(SharedKey { purpose, owner: owner.clone(), key: Key::new(purpose, &mut rand::rng()) });
    }

    /// Writes every missing key for the previous key period, the present period and `periods_ahead` more. Returns the
    /// Unix time at which the last of those periods ends.
    pub fn issue(&mut self, unix_time: Duration, periods_ahead: u32) -> Result<Duration, InvalidKeys> {
        let held = BTreeSet::from_iter(self.shared.iter().map(|known| (known.purpose as u8, known.owner.clone())));
        let fixed = self.recipients.fixed_positions.iter().map(|user| (KeyPurpose::Csk, user.clone()));
        let groups = self.recipients.groups.iter().map(|(id, _)| (KeyPurpose::Gmk, id.clone()));
        let missing = fixed.chain(groups).filter(|(purpose, owner)| !held.contains(&(*purpose as u8, owner.clone())));
        for (purpose, owner) in missing {
            self.shared.push(SharedKey { purpose, owner, key: Key::new(purpose, &mut rand::rng()) });
        }
        // The secrets are written first, so that the KMS never hands out a key which it has not saved.
        write_key_file(&self.recipients.server_folder.with_file_name(SECRETS_FILE), |file| {
            file.kms(&self.kms);
            self.shared.iter().for_each(|key| file.shared(key));
        })?;

        let present = self.key_periods().period_at(unix_time);
        let periods = present.saturating_sub(1)..present + u64::from(periods_ahead) + 1;
        let KeyRecipients { server_folder: servers_folder, server, users, fixed_positions, groups } = &self.recipients;
        let is_fixed_position_key =
            |key: &SharedKey| key.purpose == KeyPurpose::Csk && fixed_positions.contains(&key.owner);
        let known = BTreeSet::from_iter(users.iter().chain(groups.iter().map(|(id, _)| id)));
        let is_unlisted = |key: &&SharedKey| key.purpose != KeyPurpose::Spk && !known.contains(&key.owner);
        let unlisted = Vec::from_iter(self.shared.iter().filter(is_unlisted));
        let is_for_server = |key: &SharedKey| is_fixed_position_key(key) || key.purpose == KeyPurpose::Spk;
        self.fill_folder(servers_folder, server, periods.clone(), &unlisted, is_for_server)?;
        // A member may have been added to the running server and not to the configuration. Such a member's folder is
        // updated if an earlier run has made the folder.
        let listed = BTreeSet::from_iter(users);
        let added = groups.iter().flat_map(|(_, members)| members).filter(|user| !listed.contains(user));
        let added = BTreeSet::from_iter(added.filter(|user| folder_of_user(servers_folder, user).is_dir()));
        for user in users.iter().chain(added) {
            let groups_of_user = groups.iter().filter(|(_, members)| members.contains(user));
            let group_ids = BTreeSet::from_iter(groups_of_user.map(|(id, _)| id));
            let is_for_user = |key: &SharedKey| match key.purpose {
                KeyPurpose::Gmk => group_ids.contains(&key.owner),
                _ => key.owner == *user && is_fixed_position_key(key),
            };
            self.fill_folder(&folder_of_user(servers_folder, user), user, periods.clone(), &unlisted, is_for_user)?;
        }
        for spk in self.shared.iter().filter(|key| key.purpose == KeyPurpose::Spk) {
            let theirs = SharedKey { owner: server.clone(), ..spk.clone() };
            write_key_file(&self.file_for_partner(&spk.owner), |file| file.shared(&theirs))?;
        }
        Ok(self.key_periods().start_of(periods.end))
    }

    /// The path of the file that holds the SPK in the form in which the partner server needs it.
    pub fn file_for_partner(&self, partner: &Identity) -> PathBuf {
        self.recipients.server_folder.with_file_name("partners").join(file_name(partner) + ".xml")
    }

    /// Writes the certificate, the shared keys that `is_wanted` selects and the key sets of `party` into `folder`.
    ///
    /// The `unlisted` keys belong to owners that are not in the configuration. The folder keeps such a key if it
    /// already has a key of that owner, because the owner may have been added to the running server.
    fn fill_folder(
        &self,
        folder: &Path,
        party: &Identity,
        periods: std::ops::Range<u64>,
        unlisted: &[&SharedKey],
        is_wanted: impl Fn(&SharedKey) -> bool,
    ) -> Result<(), InvalidKeys> {
        let former = (!unlisted.is_empty()).then(|| Keys::load(folder).ok()).flatten();
        let had =
            |key: &SharedKey| former.iter().any(|keys| keys.ring.shared_keys(key.purpose, &key.owner).next().is_some());
        let is_kept = |key: &SharedKey| unlisted.iter().any(|other| std::ptr::eq(*other, key)) && had(key);
        write_key_file(&folder.join("certificate.xml"), |file| file.certificate(&self.kms.certificate))?;
        let shared = self.shared.iter().filter(|key| is_wanted(key) || is_kept(key));
        write_key_file(&folder.join("shared-keys.xml"), |file| shared.for_each(|key| file.shared(key)))?;
        for period in periods {
            let uid = self.kms.certificate.uid(party.as_str(), period);
            let file = folder.join(format!("key-set-{period}-{}.xml", hex::encode(&uid[..4])));
            if !file.exists()
                && let Some(set) = self.kms.issue(party.as_str(), period, &mut rand::rng())
            {
                write_key_file(&file, |file| file.key_set(&self.kms.certificate, &set))?;
            }
        }
        Ok(())
    }
}

/// Writes a temporary file and renames it, so that a running server never sees half a file.
pub fn write_atomically(file: &Path, mode: u32, text: &str) -> io::Result<()> {
    let temporary = file.with_added_extension(format!("{:x}.new", rand::random::<u32>()));
    OpenOptions::new().write(true).create_new(true).mode(mode).open(&temporary)?.write_all(text.as_bytes())?;
    fs::rename(&temporary, file)
}

/// Writes a key file that only its owner can read. A file that already has the right content is left untouched.
fn write_key_file(file: &Path, fill: impl FnOnce(&mut KeyFileWriter)) -> Result<(), InvalidKeys> {
    let mut writer = KeyFileWriter::default();
    fill(&mut writer);
    let text = writer.finish();
    if read_text(file).is_ok_and(|present| present == text) {
        return Ok(());
    }
    file.parent().map_or(Ok(()), make_folder).map_err(error_in(file))?;
    write_atomically(file, OWNER_ONLY, &text).map_err(error_in(file))
}

fn make_folder(folder: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(folder)
}
