//! The keys that the protected simulations of one test process have in common. Issuing keys takes longer than most
//! scenarios do, so the lab KMS issues these keys once.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use callout::internals::config_with_keys;
use tempfile::TempDir;

use super::{PROTECTED, UNIX_TIME, config_text};

/// The path and the content of each file that the lab KMS writes for the default configuration.
static FILES: LazyLock<Vec<(PathBuf, Vec<u8>)>> = LazyLock::new(|| {
    let folder = TempDir::new().unwrap();
    config_with_keys(&folder.path().join("callout.toml"), &config_text(&[PROTECTED]), UNIX_TIME);
    let read = |file: PathBuf| (file.strip_prefix(folder.path()).unwrap().into(), fs::read(file).unwrap());
    files_below(folder.path()).into_iter().map(read).collect()
});

/// Writes the KMS's secrets and the common keys into the folder of a configuration. The lab KMS adds any other keys
/// that the configuration needs when the server starts.
pub fn write_into(folder: &Path) {
    for (path, content) in &*FILES {
        let file = folder.join(path);
        fs::create_dir_all(file.parent().unwrap()).and_then(|()| fs::write(file, content)).unwrap();
    }
}

fn files_below(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    entries.flat_map(|path| if path.is_dir() { files_below(&path) } else { vec![path] }).collect()
}
