//! A copy-on-write view of the store's file.
//!
//! The view keeps all writes in memory. So a repair can be tried without changing the file, and without memory for a
//! copy of the whole file.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

use parking_lot::Mutex;
use redb::{BackendError, StorageBackend};

const PAGE_SIZE: u64 = 4096;

type Page = Box<[u8; PAGE_SIZE as usize]>;

/// A redb storage backend that reads from a file and writes only to memory.
#[derive(Debug)]
pub struct OverlayFile(Mutex<View>);

#[derive(Debug)]
struct View {
    file: File,
    length: u64,
    /// The smallest length that the view has had. Beyond this offset the file's bytes read as zero.
    file_length: u64,
    /// The pages that have been written, by page number.
    written: BTreeMap<u64, Page>,
}

/// The part of a read or a write that falls on one page.
struct Piece {
    number: u64,
    in_page: Range<usize>,
    in_bytes: Range<usize>,
}

impl OverlayFile {
    pub fn open(path: &Path) -> io::Result<Self> {
        let file = File::open(path)?;
        let length = file.metadata()?.len();
        Ok(Self(Mutex::new(View { file, length, file_length: length, written: BTreeMap::new() })))
    }
}

impl StorageBackend for OverlayFile {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.lock().length)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let view = self.0.lock();
        for Piece { number, in_page, in_bytes } in view.pieces(offset, out.len())? {
            out[in_bytes].copy_from_slice(&view.page(number)?[in_page]);
        }
        Ok(())
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        let view = &mut *self.0.lock();
        (view.length, view.file_length) = (length, view.file_length.min(length));
        view.written.split_off(&length.div_ceil(PAGE_SIZE));
        if let Some(last) = view.written.get_mut(&(length / PAGE_SIZE)) {
            last[(length % PAGE_SIZE) as usize..].fill(0);
        }
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        let mut view = self.0.lock();
        for Piece { number, in_page, in_bytes } in view.pieces(offset, data.len())? {
            let mut page = view.page(number)?;
            page[in_page].copy_from_slice(&data[in_bytes]);
            view.written.insert(number, page);
        }
        Ok(())
    }
}

impl View {
    fn page(&self, number: u64) -> io::Result<Page> {
        if let Some(page) = self.written.get(&number) {
            return Ok(page.clone());
        }
        let (mut page, start) = (Box::new([0; PAGE_SIZE as usize]), number * PAGE_SIZE);
        self.file.read_exact_at(&mut page[..self.file_length.saturating_sub(start).min(PAGE_SIZE) as usize], start)?;
        Ok(page)
    }

    fn pieces(&self, offset: u64, count: usize) -> io::Result<Vec<Piece>> {
        let end = offset.checked_add(count as u64).filter(|end| *end <= self.length);
        let end = end.ok_or(io::ErrorKind::UnexpectedEof)?;
        let piece = |number: u64| {
            let (from, to) = (offset.max(number * PAGE_SIZE), end.min((number + 1) * PAGE_SIZE));
            let since = |start: u64| (from - start) as usize..(to - start) as usize;
            Piece { number, in_page: since(number * PAGE_SIZE), in_bytes: since(offset) }
        };
        Ok((offset / PAGE_SIZE..end.div_ceil(PAGE_SIZE)).map(piece).collect())
    }
}
