//! Memory for the saved calls during startup, mapped directly from the kernel instead of allocated on the heap.
//!
//! On the heap, the memory that startup frees would remain as holes among the long-lived allocations. Transparent huge
//! pages would make those holes resident again within minutes. A mapping returns to the kernel completely.

use std::alloc::{Layout, handle_alloc_error};

use memmap2::MmapMut;

pub const BLOCK_SIZE: usize = 128 << 10;

/// A list of byte strings that are added one by one, read in the same order, and freed together.
#[derive(Default)]
pub struct MappedMemory {
    blocks: Vec<Block>,
}

/// One mapping. Each string is preceded by its length, so a string needs no heap allocation.
struct Block {
    bytes: MmapMut,
    used: usize,
}

impl MappedMemory {
    pub fn push(&mut self, string: &[u8]) {
        let entry = [&string.len().to_ne_bytes(), string].concat();
        let mut block = self.blocks.pop_if(|last| last.bytes.len() - last.used >= entry.len()).unwrap_or_else(|| {
            let bytes = MmapMut::map_anon(entry.len().max(BLOCK_SIZE));
            Block { bytes: bytes.unwrap_or_else(|_| handle_alloc_error(Layout::for_value(string))), used: 0 }
        });
        block.bytes[block.used..][..entry.len()].copy_from_slice(&entry);
        block.used += entry.len();
        self.blocks.push(block);
    }

    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        self.blocks.iter().flat_map(|block| {
            let mut unread = &block.bytes[..block.used];
            std::iter::from_fn(move || {
                let (length, rest) = unread.split_first_chunk()?;
                let string;
                (string, unread) = rest.split_at(usize::from_ne_bytes(*length));
                Some(string)
            })
        })
    }
}
