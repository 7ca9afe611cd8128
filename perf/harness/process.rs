//! Starts programs pinned to a core, and measures their CPU time and memory.

use std::net::SocketAddr;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use callout::internals::load::usage;
use nix::sched::{CpuSet, sched_setaffinity};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::error::Result;

pub const SERVER_CORE: usize = 0;
pub const LOAD_CORE: usize = 1;
const EXIT_TIMEOUT: Duration = Duration::from_secs(5);

/// Checks that the network namespace has only loopback, so that no packet can leave the host. Then raises the limit on
/// open files and pins this process to the load's core.
pub fn isolate() -> Result<()> {
    let routes = std::fs::read_to_string("/proc/net/route")?;
    if routes.lines().skip(1).any(|route| !route.starts_with("lo\t")) {
        return Err("this network namespace has more than loopback: use perf/compare or perf/profile".into());
    }
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most, most)?;
    let mut cores = CpuSet::new();
    cores.set(LOAD_CORE)?;
    sched_setaffinity(Pid::from_raw(0), &cores).map_err(|error| format!("two cores are needed: {error}").into())
}

/// A child process. Dropping the value kills the process and its children.
pub struct Process(Child);

impl Process {
    /// The words of `command` are separated by spaces.
    pub fn start(core: usize, command: &str) -> Result<Self> {
        let mut taskset = Command::new("taskset");
        taskset
            .args(["-c", &core.to_string()])
            .args(command.split_whitespace())
            .stdin(Stdio::null())
            .stdout(Stdio::null());
        Ok(Self(taskset.spawn()?))
    }

    pub fn wait_until_listening_on(mut self, address: SocketAddr) -> Result<Self> {
        let (start, port) = (Instant::now(), format!(":{:04X} 00000000:0000", address.port()));
        while !std::fs::read_to_string("/proc/net/udp")?.contains(&port) {
            if self.0.try_wait()?.is_some() || start.elapsed() > Duration::from_secs(20) {
                return Err(format!("nothing has come to listen on {address}").into());
            }
            std::thread::sleep(Duration::from_millis(20));
        }
        Ok(self)
    }

    pub fn id(&self) -> u32 {
        self.0.id()
    }

    pub fn succeeds(mut self) -> Result<bool> {
        Ok(self.0.wait()?.success())
    }

    pub fn descriptors(&self) -> Result<usize> {
        Ok(std::fs::read_dir(format!("/proc/{}/fd", self.id()))?.count())
    }

    /// The peak resident memory, in bytes.
    pub fn peak_memory(&self) -> Result<f64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.id()))?;
        let kibibytes = status.split("VmHWM:").nth(1).and_then(|rest| rest.split_whitespace().next());
        Ok(kibibytes.ok_or("the process has no VmHWM")?.parse::<f64>()? * 1024.0)
    }

    pub fn stop(&mut self, signal: Signal) -> Result<()> {
        kill(Pid::from_raw(self.id() as i32), signal)?;
        Ok(self.0.wait().map(drop)?)
    }

    pub fn interrupt(&self) {
        let _ = kill(Pid::from_raw(self.id() as i32), Signal::SIGINT);
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if let Ok(None) = self.0.try_wait() {
            let processes = with_children(self.id());
            for id in &processes {
                let _ = kill(Pid::from_raw(*id as i32), Signal::SIGKILL);
            }
            let _ = self.0.wait();
            // A child may outlive its parent by a moment, and still hold the port that the next server needs.
            let until = Instant::now() + EXIT_TIMEOUT;
            while processes.iter().any(|id| is_running(*id)) && Instant::now() < until {
                std::thread::sleep(Duration::from_millis(5));
            }
        }
    }
}

/// Measures the CPU time and memory of all the processes of one server.
pub struct Meter {
    processes: Vec<u32>,
    /// The ksoftirqd thread of the server's core, which does the network processing under heavy load.
    softirq: Option<u32>,
}

impl Meter {
    pub fn of(processes: &[&Process]) -> Self {
        let name = format!("ksoftirqd/{SERVER_CORE}\n");
        let softirq = all_processes()
            .find(|id| std::fs::read_to_string(format!("/proc/{id}/comm")).is_ok_and(|comm| comm == name));
        Self { softirq, ..Self::without_softirq(processes) }
    }

    /// A meter that leaves ksoftirqd out, for use beside another meter that counts it.
    pub fn without_softirq(processes: &[&Process]) -> Self {
        Self { processes: processes.iter().flat_map(|process| with_children(process.id())).collect(), softirq: None }
    }

    pub fn cpu(&self) -> Duration {
        self.processes.iter().chain(&self.softirq).map(|id| usage::cpu(*id)).sum()
    }

    pub fn memory(&self) -> u64 {
        self.processes.iter().map(|id| memory_of(*id)).sum()
    }
}

/// The IDs of a process's children and of the process itself.
fn with_children(parent: u32) -> Vec<u32> {
    let line = format!("\nPPid:\t{parent}\n");
    let is_child =
        |id: &u32| std::fs::read_to_string(format!("/proc/{id}/status")).is_ok_and(|status| status.contains(&line));
    all_processes().filter(is_child).chain([parent]).collect()
}

/// A zombie does not count as running, because its sockets are closed.
fn is_running(id: u32) -> bool {
    std::fs::read_to_string(format!("/proc/{id}/status")).is_ok_and(|status| !status.contains("\nState:\tZ"))
}

fn all_processes() -> impl Iterator<Item = u32> {
    std::fs::read_dir("/proc").into_iter().flatten().filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())
}

/// The steal time: the total time for which the hypervisor has run something else on this machine's cores.
pub fn stolen_time() -> Duration {
    const TICK: Duration = Duration::from_millis(10);
    let totals = std::fs::read_to_string("/proc/stat").unwrap_or_default();
    TICK * totals.split_whitespace().nth(8).and_then(|ticks| ticks.parse().ok()).unwrap_or(0)
}

/// The proportional set size of the process, in bytes. Shared memory is divided among the processes that share it.
fn memory_of(process: u32) -> u64 {
    let totals = std::fs::read_to_string(format!("/proc/{process}/smaps_rollup")).unwrap_or_default();
    let kilobytes =
        totals.lines().find_map(|line| line.strip_prefix("Pss:")?.trim().strip_suffix(" kB")?.parse::<u64>().ok());
    kilobytes.unwrap_or(0) * 1024
}
