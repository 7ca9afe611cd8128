//! Tests of `src/store/mapped_memory.rs`.

use callout::internals::store::mapped_memory::{BLOCK_SIZE, MappedMemory};

#[test]
fn strings_that_fill_cross_and_exceed_a_block_are_read_back() {
    let fills_a_block = BLOCK_SIZE - size_of::<usize>();
    let sizes = [fills_a_block, 0, fills_a_block - 1, 1, 1, BLOCK_SIZE, 3 * BLOCK_SIZE, 0, 700];
    let strings = Vec::from_iter(sizes.into_iter().zip(1..).map(|(size, byte)| vec![byte; size]));
    let mut memory = MappedMemory::default();
    strings.iter().for_each(|string| memory.push(string));
    assert!(memory.iter().eq(&strings));
}
