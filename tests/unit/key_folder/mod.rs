//! Tests of `src/key_folder/mod.rs`.

use std::time::Duration;

use callout::internals::key_folder::changed_at;

#[test]
fn a_file_that_is_written_over_in_place_counts_as_a_change() {
    let folder = tempfile::TempDir::new().unwrap();
    let file = folder.path().join("shared-keys.xml");
    std::fs::write(&file, "former").unwrap();
    let former = changed_at(folder.path()).unwrap();
    // Waits longer than the resolution of the file system's clock.
    std::thread::sleep(Duration::from_millis(50));
    std::fs::write(&file, "latter").unwrap();
    assert!(changed_at(folder.path()).unwrap() > former);
}
