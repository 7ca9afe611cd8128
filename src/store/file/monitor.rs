//! Detects that the store's file has been removed, replaced or damaged while the server runs.

use std::fs;
use std::io::ErrorKind::{InvalidData, NotFound, UnexpectedEof};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify};

use crate::time::Moment;
use crate::transport::clock;

pub const CHECK_INTERVAL: Duration = Duration::from_millis(500);

/// This process's view of the file on the disk. A difference from the actual file shows outside interference.
pub struct FileMonitor {
    /// The file as this process last left it.
    pub state: Option<FileState>,
    /// The target of the path, with symbolic links resolved, when the file last existed.
    pub target: Option<PathBuf>,
    /// A description of the damage, for the log. Cleared when the file has been rewritten.
    pub damage: Option<String>,
    pub next_check: Moment,
    /// Reports when a program closes the file after opening it for writing. `None` if the host has no watch to spare.
    writers: Option<Inotify>,
}

/// The metadata that shows whether a file has changed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct FileState {
    /// The device number and the inode number, which together identify a file.
    pub inode: (u64, u64),
    pub length: u64,
    modified: Option<SystemTime>,
}

impl FileMonitor {
    pub fn new() -> Self {
        Self { state: None, target: None, damage: None, next_check: clock::now(), writers: None }
    }

    pub fn record_state(&mut self, path: &Path) {
        self.state = FileState::of(path);
        self.target = path.canonicalize().ok();
        let inotify = Inotify::init(InitFlags::IN_NONBLOCK | InitFlags::IN_CLOEXEC).ok();
        self.writers = inotify.filter(|inotify| inotify.add_watch(path, AddWatchFlags::IN_CLOSE_WRITE).is_ok());
    }

    /// Whether a writer has closed the file since the last call of this method. A change that another program makes
    /// during one of our own writes does not show in the [`FileState`], so this is the only sign of such a change.
    pub fn take_closed_writer(&self) -> bool {
        self.writers.as_ref().is_some_and(|inotify| inotify.read_events().is_ok())
    }

    /// Records the file's state after a failed write, which may also have changed the file.
    pub fn record_failed_write(&mut self, path: &Path) {
        let is_same_file = |state: &FileState| self.state.is_some_and(|known| known.inode == state.inode);
        self.state = FileState::of(path).filter(is_same_file).or(self.state);
    }
}

impl FileState {
    pub fn of(path: &Path) -> Option<Self> {
        let file = fs::metadata(path).ok()?;
        Some(Self { inode: (file.dev(), file.ino()), length: file.len(), modified: file.modified().ok() })
    }
}

/// Whether an error means that the file is damaged. Any other error means that the disk is full or failing, and then a
/// new file would not help.
pub fn is_damage(error: &redb::Error) -> bool {
    match error {
        redb::Error::Io(error) => matches!(error.kind(), InvalidData | UnexpectedEof | NotFound),
        other => matches!(other, redb::Error::Corrupted(_)),
    }
}
