//! The host's limits on this process's memory and file descriptors, and the load that those limits allow.

use std::path::Path;
use std::{fmt, fs};

use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit, setrlimit};
use nix::sys::sysinfo::sysinfo;
use nix::unistd::{SysconfVar, sysconf};

use super::memory::HIGH_PERCENT;
use crate::config::Threads;
use crate::transport::{OverflowSockets, URGENT_RESERVE};

/// The memory of an idle private call with the transactions that set it up, as measured in docs/performance.md.
const BYTES_FOR_A_CALL: u64 = 11_000;
/// The descriptors for the admin listener's connections, the store, the call records, DNS, HEP and the PCF.
const OTHER_DESCRIPTORS: usize = 128 + 64;
/// The descriptors for a shard's runtime, or for a relay worker's ring and eventfd.
const DESCRIPTORS_FOR_A_THREAD: usize = 6;
/// The allocator reserves this much at a time for a thread. An rlimit counts the whole reservation, even while the
/// memory is untouched.
const ALLOCATOR_STEP: u64 = 32 << 20;

/// The resident memory at which the process reaches the lowest of the host's limits.
pub struct MemoryLimit {
    pub bytes: u64,
    /// The name of that limit, for the log.
    source: &'static str,
}

/// The memory that this process uses, in bytes.
#[derive(Default)]
pub struct ProcessMemory {
    pub resident: u64,
    address_space: u64,
    data: u64,
}

pub fn raise_descriptor_limit() {
    if let Ok((_, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        // If this call fails and the limit is too low, binding the sockets reports the error.
        let _ = setrlimit(Resource::RLIMIT_NOFILE, hard, hard);
    }
}

/// Returns `wanted`, or fewer SIP connections if the limit on open files leaves no room for that many. Must be called
/// after the sockets are bound.
pub fn connections_allowed(wanted: usize, threads: Threads) -> usize {
    let Some(limit) = soft_limit(Resource::RLIMIT_NOFILE) else { return wanted };
    let open = fs::read_dir("/proc/self/fd").map_or(0, Iterator::count);
    let for_threads = DESCRIPTORS_FOR_A_THREAD * (threads.shards + threads.workers);
    let reserved = open + for_threads + OTHER_DESCRIPTORS + URGENT_RESERVE + 2 * OverflowSockets::MAX_COUNT;
    let allowed = (limit as usize).saturating_sub(reserved).max(1);
    if allowed < wanted {
        tracing::warn!(
            "the limit of {limit} open files allows {allowed} SIP connections, and sip.max-connections is {wanted}: \
             raise the limit (ulimit -n, LimitNOFILE=), or use fewer media.ports"
        );
    } else {
        tracing::info!("the limit of {limit} open files allows all {wanted} of sip.max-connections");
    }
    allowed.min(wanted)
}

impl MemoryLimit {
    /// Must be called once all threads are running, because an rlimit also counts the memory that the threads have
    /// reserved and not touched.
    pub fn of_this_process(threads: Threads) -> Self {
        let used = ProcessMemory::now();
        // The store's thread also grows with the number of calls. Under a small limit, few threads ever reserve a
        // further step, so the allowance is at most a third of the remaining memory.
        let untouched = ALLOCATOR_STEP * (threads.shards + threads.workers + 1) as u64;
        let resident_at_limit = |limit: u64, counted| {
            let left = limit.saturating_sub(counted);
            used.resident + left - untouched.min(left / 3)
        };
        let of_rlimit = |resource, counted| soft_limit(resource).map(|limit| resident_at_limit(limit, counted));
        let cgroups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
        let limits = [
            (sysinfo().ok().map(|host| host.ram_total()), "the host's memory"),
            (limit_of_cgroups(&cgroups, "/sys/fs/cgroup".as_ref()), "the cgroup's limit"),
            (of_rlimit(Resource::RLIMIT_DATA, used.data), "what ulimit -d leaves"),
            (of_rlimit(Resource::RLIMIT_AS, used.address_space), "what ulimit -v leaves"),
        ];
        let (bytes, source) =
            limits.into_iter().filter_map(|(bytes, source)| Some((bytes?, source))).min().unwrap_or_default();
        Self { bytes, source }
    }

    /// Estimates how many more calls fit beside the memory that is in use now.
    pub fn additional_calls(&self) -> u64 {
        (self.bytes / 100 * HIGH_PERCENT).saturating_sub(ProcessMemory::now().resident) / BYTES_FOR_A_CALL
    }
}

impl fmt::Display for MemoryLimit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} MB, {}", self.bytes / 1_000_000, self.source)
    }
}

impl ProcessMemory {
    /// Reads the figures from /proc. All figures are zero if /proc is missing.
    pub fn now() -> Self {
        let statm = fs::read_to_string("/proc/self/statm").unwrap_or_default();
        let page_size = sysconf(SysconfVar::PAGE_SIZE).ok().flatten().unwrap_or_default() as u64;
        let pages = statm.split(' ').filter_map(|pages| pages.parse::<u64>().ok());
        match Vec::from_iter(pages.map(|pages| pages * page_size))[..] {
            [address_space, resident, _shared, _text, _libraries, data, ..] => Self { resident, address_space, data },
            _ => Self::default(),
        }
    }
}

fn soft_limit(resource: Resource) -> Option<u64> {
    getrlimit(resource).ok().map(|(soft, _)| soft).filter(|soft| *soft != RLIM_INFINITY)
}

/// Returns the lowest memory limit of the process's cgroup and its ancestors, in cgroup version 1 or 2. `cgroups` is
/// the text of /proc/self/cgroup.
pub fn limit_of_cgroups(cgroups: &str, mount: &Path) -> Option<u64> {
    let files_of = |line: &str| {
        let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
        let (root, names) = match controllers {
            "" => (mount.to_owned(), &["memory.max", "memory.high"][..]),
            "memory" => (mount.join("memory"), &["memory.limit_in_bytes"][..]),
            _ => return None,
        };
        let folders = Path::new(path.trim_start_matches('/')).ancestors().map(|folder| root.join(folder));
        Some(Vec::from_iter(folders.flat_map(|folder| names.iter().map(move |name| folder.join(name)))))
    };
    let files = cgroups.lines().filter_map(files_of).flatten();
    files.filter_map(|file| fs::read_to_string(file).ok()?.trim().parse().ok()).min()
}
