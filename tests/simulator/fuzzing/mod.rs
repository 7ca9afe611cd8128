//! The code of the fuzz targets in `tests/fuzz`. A target must not panic on any input.

mod files;
mod parsers;
mod regressions;
mod seeds;
mod sequences;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

pub use self::files::{capture, files};
pub use self::parsers::{media, packets, protection, sdp, sip, xml};
pub use self::sequences::calls;

/// A fuzz target: its name, its function, and the number of corrupted seeds that an ordinary test run gives it.
type Target = (&'static str, fn(&[u8]), usize);

const SERVICES: [callout::Service; 2] = [callout::Service::McVideo, callout::Service::McPtt];
const TARGETS: [Target; 9] = [
    ("sip", sip, 2000),
    ("sdp", sdp, 2000),
    ("xml", xml, 2000),
    ("protection", protection, 500),
    ("packets", packets, 5000),
    ("media", media, 2000),
    ("files", files, 500),
    ("capture", capture, 500),
    ("calls", calls, 30),
];

/// If `FUZZ_CORPUS` names a folder, this test also writes the seeds into that folder.
#[test]
fn every_target_handles_its_seeds_intact_and_corrupted() {
    let (all, mut random) = (seeds::all(), StdRng::seed_from_u64(0));
    for (name, target, rounds) in TARGETS {
        let seeds = Vec::from_iter(all.iter().filter(|(own, _)| *own == name).map(|(_, seed)| seed));
        assert!(!seeds.is_empty(), "{name}");
        for (number, seed) in seeds.iter().enumerate() {
            target(seed);
            if let Some(corpus) = std::env::var_os("FUZZ_CORPUS") {
                let folder = std::path::Path::new(&corpus).join(name);
                std::fs::create_dir_all(&folder).unwrap();
                std::fs::write(folder.join(format!("seed-{number}")), seed).unwrap();
            }
        }
        for _ in 0..rounds {
            let mut input = seeds.choose(&mut random).unwrap().to_vec();
            let [at, end] = [(); 2].map(|()| random.random_range(0..input.len()));
            input[at] = random.random();
            input.truncate(if random.random_bool(0.2) { end } else { usize::MAX });
            target(&input);
        }
    }
}
