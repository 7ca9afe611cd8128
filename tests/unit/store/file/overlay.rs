//! Tests of `src/store/file/overlay.rs`.

use callout::internals::store::file::overlay::OverlayFile;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use redb::StorageBackend;

#[test]
fn the_overlay_behaves_like_a_copy_and_leaves_the_file_unchanged() {
    let (file, mut random) = (tempfile::NamedTempFile::new().unwrap(), StdRng::seed_from_u64(0));
    let original = Vec::from_iter((0..30_000).map(|_| random.random::<u8>()));
    std::fs::write(&file, &original).unwrap();
    let (overlay, mut copy) = (OverlayFile::open(file.path()).unwrap(), original.clone());
    for step in 1..=200 {
        if step % 10 == 0 {
            copy.resize(random.random_range(10_000..40_000), 0);
            overlay.set_len(copy.len() as u64).unwrap();
        }
        let (start, count) = (random.random_range(0..copy.len() - 5000), random.random_range(0..5000));
        copy[start..start + count].fill(step);
        overlay.write(start as u64, &copy[start..start + count]).unwrap();
        let mut read = vec![1; copy.len() - 7];
        overlay.read(7, &mut read).unwrap();
        assert!(read == copy[7..] && overlay.read(8, &mut read).is_err(), "{step}");
    }
    assert!(std::fs::read(&file).unwrap() == original);
}
