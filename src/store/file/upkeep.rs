//! Detects that the store's file has been removed, replaced or damaged while the server runs.

use std::collections::BTreeSet;
use std::fs::{self, File, TryLockError};
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::{StoreFile, builder, create_database, sync_folder_of, write_rows};
use crate::store::contents::FORMAT;
use crate::store::{Member, News, StoreError};
use crate::time::Moment;
use crate::transport::clock;

const LOOK_PERIOD: Duration = Duration::from_millis(500);

/// What this process knows about the file on the disk. A difference from the actual file shows outside interference.
pub struct Upkeep {
    member: Arc<dyn Member>,
    /// The file as this process last left it.
    state: Option<FileState>,
    /// The target of the path, with symbolic links resolved, when the file last existed.
    target: Option<PathBuf>,
    /// What has happened to the file, in words for the log. Cleared when the file has been rewritten.
    damage: Option<String>,
    next_look: Moment,
}

/// The metadata that shows whether a file has changed.
#[derive(Clone, Copy, PartialEq, Eq)]
struct FileState {
    /// The device number and the inode number, which together identify a file.
    inode: (u64, u64),
    length: u64,
    modified: Option<SystemTime>,
}

impl Upkeep {
    pub fn new(member: Arc<dyn Member>) -> Self {
        Self { member, state: None, target: None, damage: None, next_look: clock::now() }
    }

    pub fn next_look(&self) -> Moment {
        self.next_look
    }

    pub fn is_damaged(&self) -> bool {
        self.damage.is_some()
    }

    pub fn note_state_of(&mut self, path: &Path) {
        self.state = FileState::of(path);
        self.target = path.canonicalize().ok();
    }
}

impl StoreFile {
    /// Runs `write` on a file that is as this process last left it, because redb may panic on any other file. If the
    /// file is damaged, it is first rewritten from the server's memory.
    pub(super) fn with_whole_file(
        &mut self,
        write: impl Fn(&mut Self) -> Result<(), redb::Error>,
    ) -> Result<(), StoreError> {
        self.upkeep.next_look = clock::now() + LOOK_PERIOD;
        let found = FileState::of(&self.path);
        if found != self.upkeep.state {
            let what = if found.is_some() { "has been changed by another program" } else { "has been removed" };
            self.upkeep.damage.get_or_insert(what.into());
        }
        if !self.upkeep.is_damaged() {
            match catch_unwind(AssertUnwindSafe(|| write(self).and_then(|()| self.follow_own_write()))) {
                Ok(Err(error)) if is_damage(&error) => self.upkeep.damage = Some(format!("is damaged ({error})")),
                Err(_) => self.upkeep.damage = Some("is damaged".into()),
                Ok(outcome) => {
                    self.follow_failure_of(&outcome);
                    return Ok(outcome?);
                }
            }
        }
        self.write_anew()?;
        let outcome = write(self);
        self.upkeep.note_state_of(&self.path);
        Ok(outcome?)
    }

    /// Records the file's state after a successful write.
    ///
    /// Another program may have truncated the file during the write. redb also shortens its file, so a shorter file is
    /// opened again to tell the two cases apart.
    fn follow_own_write(&mut self) -> Result<(), redb::Error> {
        let (before, after) = (self.upkeep.state, FileState::of(&self.path));
        if let Some((before, after)) = before.zip(after).filter(|(before, after)| before.inode == after.inode) {
            if after.length < before.length {
                self.database = None;
                self.database = Some(builder().open(&self.path)?);
            }
            self.upkeep.state = FileState::of(&self.path).filter(|state| state.inode == before.inode);
        }
        Ok(())
    }

    /// Records the file's state after a failed write, which may also have changed the file.
    fn follow_failure_of(&mut self, outcome: &Result<(), redb::Error>) {
        let is_same_file = |state: &FileState| self.upkeep.state.is_some_and(|known| known.inode == state.inode);
        if let Some(state) = FileState::of(&self.path).filter(|state| outcome.is_err() && is_same_file(state)) {
            self.upkeep.state = Some(state);
        }
    }

    /// Writes a new file from the server's memory. The old file is kept beside the new file, because an operator may
    /// have put it there on purpose.
    fn write_anew(&mut self) -> Result<(), StoreError> {
        let database = self.database.take();
        let _ = catch_unwind(AssertUnwindSafe(|| drop(database)));
        let path = self.upkeep.target.clone().filter(|_| self.path.is_symlink()).unwrap_or(self.path.clone());
        if File::open(&path).is_ok_and(|file| matches!(file.try_lock(), Err(TryLockError::WouldBlock))) {
            return Err(StoreError::InUse);
        }
        path.parent().into_iter().try_for_each(fs::create_dir_all)?;
        let raisers = self.directory.emergencies.all_records().into_iter().map(|raised| raised.user.clone());
        let users = BTreeSet::from_iter(self.directory.bindings.users().into_iter().chain(raisers));
        let rows = [self.rows_of(&users), self.upkeep.member.definitions()].concat();
        let unfinished = path.with_added_extension("rewriting");
        let new = create_database(&unfinished, |new| write_rows(new, rows))
            .inspect_err(|_| _ = fs::remove_file(&unfinished))?;
        let aside = path.with_added_extension("damaged");
        let is_kept = fs::rename(&path, &aside).is_ok();
        fs::rename(&unfinished, &path).and_then(|()| sync_folder_of(&path))?;
        (self.database, self.journal, self.format) = (Some(new), None, FORMAT);
        self.upkeep.note_state_of(&self.path);
        let (what, kept) =
            (self.upkeep.damage.take().unwrap_or_default(), format!(". What was there is {}", aside.display()));
        let words = format!(
            "the store {} {what}, and has been written anew{}",
            path.display(),
            if is_kept { &kept } else { "" }
        );
        self.upkeep.member.hear(News::Rewritten(words));
        self.upkeep.member.hear(News::CallsDoubted);
        Ok(())
    }
}

impl FileState {
    fn of(path: &Path) -> Option<Self> {
        let file = fs::metadata(path).ok()?;
        Some(Self { inode: (file.dev(), file.ino()), length: file.len(), modified: file.modified().ok() })
    }
}

/// Whether an error means that the file is damaged. Any other error means that the disk is full or failing, and then a
/// new file would not help.
fn is_damage(error: &redb::Error) -> bool {
    match error {
        redb::Error::Io(error) => {
            matches!(error.kind(), ErrorKind::InvalidData | ErrorKind::UnexpectedEof | ErrorKind::NotFound)
        }
        other => matches!(other, redb::Error::Corrupted(_)),
    }
}
