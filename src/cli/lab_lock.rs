//! Telling whether the built-in lab is running, by a lock on a file in the lab's folder.
//!
//! `callout serve` runs the lab even beside a `callout.toml`, and both listen on the same port. So a client that is
//! given no configuration has to know whose passwords and keys to use.

use std::fs::{File, TryLockError};

use crate::keys::lab_folder;

const FILE: &str = "serving.lock";

/// The lab counts as running until the file is dropped, or the process ends.
pub fn hold() -> Option<File> {
    let file = File::create(lab_folder().ok()?.join(FILE)).ok()?;
    file.try_lock().ok().map(|()| file)
}

pub fn is_held() -> bool {
    let file = lab_folder().ok().and_then(|folder| File::open(folder.join(FILE)).ok());
    file.is_some_and(|file| matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock)))
}
