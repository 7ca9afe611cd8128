//! Detects whether the built-in lab is running, by a lock on a file in the lab's folder.
//!
//! Without `--config`, `callout serve` runs the built-in lab even if a `callout.toml` exists. Both configurations use
//! the same port. So a client without `--config` must find out which of the two is running, to use the right passwords
//! and keys.

use std::fs::{File, TryLockError};

use crate::key_folder::lab_folder;

const FILE: &str = "serving.lock";

/// Takes the lock. The lab counts as running until the returned file is dropped, or the process ends.
pub fn hold() -> Option<File> {
    let file = File::create(lab_folder().ok()?.join(FILE)).ok()?;
    file.try_lock().ok().map(|()| file)
}

pub fn is_held() -> bool {
    let file = lab_folder().ok().and_then(|folder| File::open(folder.join(FILE)).ok());
    file.is_some_and(|file| matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock)))
}
