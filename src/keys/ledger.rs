//! A configured key outlives its process, so its SRTCP indexes are reserved in a file before they are used.

use std::fs::{File, OpenOptions};
use std::io::{self, Read};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use super::{InvalidKeys, about};
use crate::security::hop::{End, Indexes};
use crate::security::key::KeyId;

/// A start costs little of a key's life, and a busy process seldom waits for the disk: each block is twice the last.
const FIRST_BLOCK: u32 = 1 << 12;
const LARGEST_BLOCK: u32 = 1 << 18;
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(1);

struct Ledger {
    file: PathBuf,
    all: Range<u32>,
    next_size: AtomicU32,
}

pub fn open(folder: &Path, key: KeyId, end: End) -> Result<Arc<Indexes>, InvalidKeys> {
    let file = folder.join(format!("{key}.{}-indexes", if end == End::Client { "client" } else { "server" }));
    let ledger = Arc::new(Ledger { file, all: end.range(), next_size: FIRST_BLOCK.into() });
    let first = ledger.reserve().and_then(|block| File::open(folder)?.sync_all().map(|()| block));
    let first = first.map_err(about(&ledger.file))?;
    let refill = move |indexes: Arc<Indexes>| {
        let (ledger, waiting) = (ledger.clone(), indexes.clone());
        let thread = std::thread::Builder::new().name("indexes".into());
        if thread.spawn(move || waiting.supply(ledger.reserve_or_pause())).is_err() {
            indexes.supply(None);
        }
    };
    Ok(Indexes::new(first, Some(Box::new(refill))))
}

impl Ledger {
    /// The file holds the first index that nobody has reserved. Processes that share a key take turns at it.
    fn reserve(&self) -> io::Result<Range<u32>> {
        let mut file = OpenOptions::new().read(true).write(true).create(true).truncate(false).open(&self.file)?;
        file.lock()?;
        let mut text = String::new();
        file.read_to_string(&mut text)?;
        // At random, so that a file that has been lost is unlikely to bring the same ones again.
        let anew = || rand::random_range(self.all.start..self.all.start.midpoint(self.all.end));
        let start = if text.is_empty() { Some(anew()) } else { text.trim().parse().ok() };
        let size = self.next_size.load(Relaxed);
        let block = start.filter(|start| self.all.contains(start)).map(|start| start..self.all.end.min(start + size));
        let block = block
            .ok_or_else(|| io::Error::other("this key's SRTCP indexes are used up or unknown: replace the key"))?;
        // Its length never changes, so a crash leaves the old number or the new.
        file.write_all_at(format!("{:010}\n", block.end).as_bytes(), 0)?;
        file.sync_all()?;
        self.next_size.store(LARGEST_BLOCK.min(size * 2), Relaxed);
        if block.end > self.all.end - self.all.len() as u32 / 4 {
            tracing::warn!(
                "{}: three quarters of this key's SRTCP indexes are used: replace the key",
                self.file.display()
            );
        }
        Ok(block)
    }

    fn reserve_or_pause(&self) -> Option<Range<u32>> {
        let complain = |error: &io::Error| {
            tracing::error!("{}: {error}. Control packets will stop when the present block ends", self.file.display());
            std::thread::sleep(PAUSE_AFTER_FAILURE);
        };
        self.reserve().inspect_err(complain).ok()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn no_index_comes_twice_over_refills_restarts_and_both_ends() {
        let (folder, mut seen) = (tempfile::tempdir().unwrap(), HashSet::new());
        for _restart in 0..3 {
            for indexes in
                [End::Client, End::Client, End::Server].map(|end| open(folder.path(), KeyId(1), end).unwrap())
            {
                let taken = std::iter::repeat_with(|| indexes.take()).flatten();
                assert!(taken.take(4 * FIRST_BLOCK as usize).all(|index| seen.insert(index)));
            }
        }
    }

    #[test]
    fn a_damaged_or_used_up_file_stops_the_key() {
        let folder = tempfile::tempdir().unwrap();
        for text in ["many", "7", &End::Client.range().end.to_string()] {
            std::fs::write(folder.path().join("00000001.client-indexes"), text).unwrap();
            let error = open(folder.path(), KeyId(1), End::Client).err().unwrap();
            assert!(error.to_string().ends_with("replace the key"), "{error}");
        }
    }
}
