//! Memory for the saved calls during a start, mapped from the kernel and not taken from the heap.
//!
//! The allocator would leave what a start has freed as holes among the allocations that last, and transparent huge
//! pages would make those holes resident again within minutes. A mapping goes back to the kernel whole.

use std::alloc::{Layout, handle_alloc_error};

use memmap2::MmapMut;

const BLOCK_SIZE: usize = 128 << 10;

/// Byte strings that are added one by one and freed together.
#[derive(Default)]
pub struct MappedMemory {
    blocks: Vec<MmapMut>,
    /// Of the last block.
    used: usize,
}

/// Where one byte string is in its [`MappedMemory`]. Each saved call has several on the heap, so the fields are narrow.
#[derive(Clone, Copy)]
pub struct Extent {
    block: u32,
    start: u32,
    end: u32,
}

impl MappedMemory {
    pub fn push(&mut self, bytes: &[u8]) -> Extent {
        if self.blocks.last().is_none_or(|block| block.len() - self.used < bytes.len()) {
            let block = MmapMut::map_anon(bytes.len().max(BLOCK_SIZE));
            self.blocks.push(block.unwrap_or_else(|_| handle_alloc_error(Layout::for_value(bytes))));
            self.used = 0;
        }
        let (block, start) = (self.blocks.len() - 1, self.used);
        self.used += bytes.len();
        self.blocks[block][start..self.used].copy_from_slice(bytes);
        Extent { block: block as u32, start: start as u32, end: self.used as u32 }
    }

    pub fn get(&self, Extent { block, start, end }: Extent) -> &[u8] {
        &self.blocks[block as usize][start as usize..end as usize]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn strings_that_fill_cross_and_exceed_a_block_are_read_back() {
        let sizes = [0, BLOCK_SIZE - 1, 1, 1, BLOCK_SIZE, 3 * BLOCK_SIZE, 0, 700];
        let strings = Vec::from_iter(sizes.into_iter().zip(1..).map(|(size, byte)| vec![byte; size]));
        let mut memory = MappedMemory::default();
        let extents = Vec::from_iter(strings.iter().map(|string| memory.push(string)));
        assert!(extents.into_iter().map(|extent| memory.get(extent)).eq(&strings));
    }
}
