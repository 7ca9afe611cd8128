//! Reads the CPU and memory use of a process from Linux's /proc. A process that has exited counts as zero.

use std::time::Duration;

/// The CPU time of all threads of the process.
pub fn cpu(process: u32) -> Duration {
    let threads = std::fs::read_dir(format!("/proc/{process}/task")).into_iter().flatten().flatten();
    let nanoseconds = |thread: std::fs::DirEntry| {
        std::fs::read_to_string(thread.path().join("schedstat")).ok()?.split(' ').next()?.parse().ok()
    };
    threads.filter_map(nanoseconds).map(Duration::from_nanos).sum()
}

/// The proportional set size of the process, in bytes. Shared memory is divided among the processes that share it.
pub fn memory(process: u32) -> u64 {
    let totals = std::fs::read_to_string(format!("/proc/{process}/smaps_rollup")).unwrap_or_default();
    let kilobytes =
        totals.lines().find_map(|line| line.strip_prefix("Pss:")?.trim().strip_suffix(" kB")?.parse::<u64>().ok());
    kilobytes.unwrap_or(0) * 1024
}
