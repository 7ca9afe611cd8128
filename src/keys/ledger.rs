//! A configured key outlives its process, so its SRTCP indexes are reserved in a file before they are used.

use std::fmt::{Debug, Display};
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

/// A start costs little of a key's life, and a busy process seldom waits for the disk: each block is twice the last.
const BLOCKS: Range<u32> = 1 << 12..1 << 18;
/// These must last while the shared ledger is away.
const SHARED_BLOCKS: Range<u32> = 1 << 20..1 << 24;
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(1);

/// One that several hosts keep together.
pub trait SharedLedger: Debug + Send + Sync {
    /// Gives `choose` the first index that no host has reserved, if it knows, and reserves up to the end of its block.
    fn reserve(&self, name: &str, choose: &dyn Fn(Option<u32>) -> io::Result<Range<u32>>) -> io::Result<Range<u32>>;
}

struct Ledger {
    name: String,
    file: PathBuf,
    shared: Option<Arc<dyn SharedLedger>>,
    largest_size: u32,
    all: Range<u32>,
    next_size: AtomicU32,
}

pub fn open(
    folder: &Path,
    key: impl Display,
    end: End,
    shared: Option<Arc<dyn SharedLedger>>,
) -> Result<Arc<Indexes>, InvalidKeys> {
    let name = format!("{key}.{}-indexes", if end == End::Client { "client" } else { "server" });
    let (file, sizes) = (folder.join(&name), if shared.is_some() { SHARED_BLOCKS } else { BLOCKS });
    let (largest_size, next_size) = (sizes.end, sizes.start.into());
    let ledger = Arc::new(Ledger { name, file, shared, largest_size, all: end.range(), next_size });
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
        let unusable = || io::Error::other("this key's SRTCP indexes are used up or unknown: replace the key");
        let filed = (!text.is_empty()).then(|| text.trim().parse().map_err(|_| unusable())).transpose()?;
        let size = self.next_size.load(Relaxed);
        let choose = |shared: Option<u32>| {
            let start = Some(filed.max(shared).unwrap_or_else(anew)).filter(|start| self.all.contains(start));
            start.map(|start| start..self.all.end.min(start + size)).ok_or_else(unusable)
        };
        let block = self.shared.as_ref().map_or_else(|| choose(None), |shared| shared.reserve(&self.name, &choose))?;
        // Its length never changes, so a crash leaves the old number or the new.
        file.write_all_at(format!("{:010}\n", block.end).as_bytes(), 0)?;
        file.sync_all()?;
        self.next_size.store(self.largest_size.min(size * 2), Relaxed);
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
                [End::Client, End::Client, End::Server].map(|end| open(folder.path(), "00000001", end, None).unwrap())
            {
                let taken = std::iter::repeat_with(|| indexes.take()).flatten();
                assert!(taken.take(4 * BLOCKS.start as usize).all(|index| seen.insert(index)));
            }
        }
    }

    #[test]
    fn a_damaged_or_used_up_file_stops_the_key() {
        let folder = tempfile::tempdir().unwrap();
        for text in ["many", "7", &End::Client.range().end.to_string()] {
            std::fs::write(folder.path().join("00000001.client-indexes"), text).unwrap();
            let error = open(folder.path(), "00000001", End::Client, None).err().unwrap();
            assert!(error.to_string().ends_with("replace the key"), "{error}");
        }
    }
}
