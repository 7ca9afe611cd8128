//! Reads the CPU use of a process from Linux's /proc. A process that has exited counts as zero.

use std::time::Duration;

/// The CPU time of all threads of the process.
pub fn cpu(process: u32) -> Duration {
    let threads = std::fs::read_dir(format!("/proc/{process}/task")).into_iter().flatten().flatten();
    let nanoseconds = |thread: std::fs::DirEntry| {
        std::fs::read_to_string(thread.path().join("schedstat")).ok()?.split(' ').next()?.parse().ok()
    };
    threads.filter_map(nanoseconds).map(Duration::from_nanos).sum()
}
