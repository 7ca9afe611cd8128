//! The basic helpers: [`Program`] runs a child process, and [`Lab`] runs a server with the built-in lab's users on free
//! ports.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU16, Ordering};
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};

use callout::internals::config::LAB;
use callout::{Client, ClientConfig, Event, Events, Keys, Protection};
use nix::pty::{OpenptyResult, openpty};
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::Pid;
use tempfile::TempDir;

use crate::redis::Redis;

pub const TOKEN: &str = "a-token-for-the-tests-alone";
/// Only a failing test waits this long.
pub const TIMEOUT: Duration = Duration::from_secs(40);
pub const CLIP: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/src/cli/demo/clip.h264");
/// The offset of the admin port from a lab's first port. The admin port is TCP, so its number may equal that of a UDP
/// media port.
const ADMIN_PORT: u16 = 6;
const USERS: [&str; 4] = ["control", "alice", "bob", "carol"];

/// Finds `count` consecutive free ports below the ephemeral range, and returns the first. The first port is even.
pub fn free_ports(count: u16) -> u16 {
    static NEXT: AtomicU16 = AtomicU16::new(0);
    loop {
        let offset = NEXT.fetch_add(count.next_multiple_of(2), Ordering::Relaxed);
        let first = 10_000 + (offset + std::process::id() as u16 % 100 * 100) % 9_800;
        let is_free = |port| UdpSocket::bind(loopback(port)).is_ok() && TcpListener::bind(loopback(port)).is_ok();
        if (first..first + count).all(is_free) {
            return first;
        }
    }
}

pub fn loopback(port: u16) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port).into()
}

#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < TIMEOUT, "still waiting until {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// Waits until a program listens on the port. This reads /proc, because a trial bind could take the port from that
/// program.
pub fn wait_for_listener(protocol: &str, port: u16) {
    let is_listed = |table: String| {
        let table = std::fs::read_to_string(table).unwrap_or_default();
        table
            .lines()
            .any(|row| row.split_whitespace().nth(1).is_some_and(|local| local.ends_with(&format!(":{port:04X}"))))
    };
    wait_until("the port is open", || {
        is_listed(format!("/proc/net/{protocol}")) || is_listed(format!("/proc/net/{protocol}6"))
    });
}

/// A running program, whose stdout and stderr are merged into one stream of lines. Dropping the value kills the
/// program.
pub struct Program {
    child: Child,
    lines: Receiver<String>,
    output: String,
    drop_signal: Signal,
}

impl Program {
    pub fn start(command: &mut Command) -> Self {
        let (reader, writer) = std::io::pipe().unwrap();
        let child = command.stdin(Stdio::null()).stdout(writer.try_clone().unwrap()).stderr(writer).spawn();
        let child = child.unwrap_or_else(|error| panic!("{command:?}: {error}"));
        // The `Command` keeps the pipe open until its outputs are replaced.
        command.stdout(Stdio::null()).stderr(Stdio::null());
        Self { child, lines: lines_of(reader), output: String::new(), drop_signal: Signal::SIGKILL }
    }

    /// Starts the program on a pseudo-terminal. Also returns the terminal's master side, for typing keys.
    pub fn on_terminal(command: &mut Command) -> (Self, File) {
        let OpenptyResult { master, slave } = openpty(None, None).unwrap();
        let [input, output, errors] = [(); 3].map(|()| slave.try_clone().unwrap());
        let (child, keyboard) =
            (command.stdin(input).stdout(output).stderr(errors).spawn().unwrap(), File::from(master));
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
        let lines = lines_of(keyboard.try_clone().unwrap());
        (Self { child, lines, output: String::new(), drop_signal: Signal::SIGKILL }, keyboard)
    }

    /// Waits for the next line of output that contains `text`, and returns that line.
    #[track_caller]
    pub fn wait_for(&mut self, text: &str) -> String {
        self.wait_for_any(&[text])
    }

    #[track_caller]
    pub fn wait_for_any(&mut self, texts: &[&str]) -> String {
        loop {
            let Ok(line) = self.lines.recv_timeout(TIMEOUT) else { panic!("no {texts:?} in:\n{}", self.output) };
            self.output.extend([&line, "\n"]);
            if texts.iter().any(|text| line.contains(text)) {
                return line;
            }
        }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Sends a signal. For SIGSTOP, also waits until every thread has stopped. The threads of a process go on until one
    /// thread has been scheduled to take the signal, and could handle a request in that time.
    pub fn signal(&self, signal: Signal) {
        let id = Pid::from_raw(self.child.id() as i32);
        kill(id, signal).unwrap();
        if signal == Signal::SIGSTOP {
            assert_eq!(waitpid(id, Some(WaitPidFlag::WUNTRACED)), Ok(WaitStatus::Stopped(id, signal)));
        }
    }

    /// Sets the signal that is sent on drop, for a program that has to stop its own children.
    pub fn set_drop_signal(&mut self, signal: Signal) {
        self.drop_signal = signal;
    }

    /// The number of open files. This is the lowest of several counts, because the server's monitor opens a file for a
    /// moment now and then.
    pub fn open_files(&self) -> usize {
        let count = |_| {
            std::thread::sleep(Duration::from_millis(30));
            std::fs::read_dir(format!("/proc/{}/fd", self.child.id())).unwrap().count()
        };
        (0..10).map(count).min().unwrap()
    }

    /// The peak resident memory so far, in kB.
    pub fn peak_memory(&self) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap();
        status.split("VmHWM:").nth(1).and_then(|rest| rest.split_whitespace().next()?.parse().ok()).unwrap()
    }

    /// Waits for the program to exit, asserts that its exit status is `status`, and returns all its output.
    #[track_caller]
    pub fn finish(mut self, status: i32) -> String {
        self.read_remaining_output();
        wait_until(&format!("it exits, after:\n{}", self.output), || self.child.try_wait().unwrap().is_some());
        // If the program was silent for longer than the timeout, its last lines may still be in the pipe.
        self.read_remaining_output();
        assert_eq!(self.child.wait().unwrap().code(), Some(status), "{}", self.output);
        std::mem::take(&mut self.output)
    }

    /// Reads until the output ends, or until the program has been silent for [`TIMEOUT`].
    fn read_remaining_output(&mut self) {
        while let Ok(line) = self.lines.recv_timeout(TIMEOUT) {
            self.output.extend([&line, "\n"]);
        }
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        if let Ok(None) = self.child.try_wait() {
            self.signal(self.drop_signal);
        }
        let _ = self.child.wait();
    }
}

fn lines_of(reader: impl Read + Send + 'static) -> Receiver<String> {
    let (sender, lines) = mpsc::channel();
    let mut read = BufReader::new(reader).split(b'\n').map_while(Result::ok);
    std::thread::spawn(move || read.try_for_each(|line| sender.send(String::from_utf8_lossy(&line).into_owned())));
    lines
}

/// Starts a program in `folder`. `arguments` is the command line, separated by spaces. The word `callout` stands for
/// the binary under test.
pub fn start_in(folder: &Path, arguments: &str) -> Program {
    let mut words =
        arguments.split_whitespace().map(|word| if word == "callout" { env!("CARGO_BIN_EXE_callout") } else { word });
    let program = words.next().unwrap();
    Program::start(Command::new(program).args(words).current_dir(folder).env("XDG_STATE_HOME", folder))
}

/// Runs the calling test again in a new process with its own network namespace. Returns true in that process. Returns
/// false in the original process once the inner test has passed, and the caller must then return.
pub fn enter_network_namespace() -> bool {
    const INSIDE: &str = "CALLOUT_TEST_HAS_OWN_NETWORK";
    if std::env::var_os(INSIDE).is_some() {
        start_in("/".as_ref(), "ip link set lo up").finish(0);
        return true;
    }
    let (mut command, test) = (Command::new("unshare"), std::thread::current());
    command
        .args(["--map-root-user", "--net", "--mount", "--pid", "--kill-child"])
        .arg(std::env::current_exe().unwrap());
    let output =
        Program::start(command.args(["--exact", test.name().unwrap(), "--ignored"]).env(INSIDE, "1")).finish(0);
    assert!(output.contains("1 passed"), "{output}");
    false
}

/// A running server, with a temporary folder that holds its configuration (`lab.toml`), its keys and its files.
pub struct Lab {
    pub server: Program,
    pub address: SocketAddr,
    pub admin: SocketAddr,
    pub folder: TempDir,
    /// The server's network namespace, if the server has its own. The admin API then requires [`TOKEN`].
    pub namespace: Option<String>,
    /// The server's Redis, if no other lab shares that Redis.
    pub redis: Option<Redis>,
}

/// The edit that turns protection off, for third-party programs and scripted peers, which have no keys.
pub const CLEAR: (&str, &str) =
    ("confidentiality = true\nintegrity = true\nkeys = \"keys/server\"", "confidentiality = false\nintegrity = false");

/// The edits that make every user of the lab a fixed position: a user with a configured contact, who does not register.
pub const FIXED_POSITIONS: [(&str, &str); 3] = [
    ("password = \"alice-in-the-lab\"", "contact = 'sip:alice@127.0.0.1:5071'"),
    ("password = \"bob-in-the-lab\"", "contact = 'sip:bob@127.0.0.1:5072'"),
    ("password = \"carol-in-the-lab\"", "contact = 'sip:carol@127.0.0.1:5073'"),
];

/// The lab's configuration, with ports from `first` upwards. Each edit is a text to find and its replacement.
pub fn lab_config(first: u16, edits: &[(&str, &str)]) -> String {
    let mut text = LAB.to_owned();
    for (from, to) in edits {
        assert!(text.contains(from), "the lab has no {from}");
        text = text.replace(from, to);
    }
    // Raise the limit on queue delay, so that a host that is busy with other tests does not count as overloaded.
    let text = with_threads(&text.replace("[sip]", "[sip]\nmax-queue-delay = '10s'"));
    let text = text.replace("# listen = \"127.0.0.1:8080\"", "listen = \"127.0.0.1:8080\"");
    let text = text.replace(":8080", &format!(":{}", first + ADMIN_PORT));
    let ports = [5060, 5070, 5071, 5072, 5073, 5061].into_iter().zip(first..);
    let text = ports.fold(text, |text, (from, to)| text.replace(&format!(":{from}"), &format!(":{to}")));
    text.replace("20000-20999", &format!("{}-{}", first + 6, first + Lab::PORTS - 1))
}

/// Sets four shards and four workers, as on a host with eight cores, unless the test has chosen a number.
pub fn with_threads(config: &str) -> String {
    let keys = [("[sip]", "\nshards = "), ("[media]", "\nworkers = ")];
    let missing = keys.into_iter().filter(|(_, key)| !config.contains(key));
    missing.fold(config.into(), |config, (section, key)| {
        assert!(config.contains(section), "the configuration has no {section}");
        config.replacen(section, &format!("{section}{key}4"), 1)
    })
}

impl Lab {
    pub const PORTS: u16 = 70;

    /// Starts a lab without protection and with fixed positions, which third-party programs and scripted peers can
    /// play.
    pub fn start_fixed(edits: &[(&str, &str)]) -> Self {
        Self::start(&[&FIXED_POSITIONS[..], &[CLEAR], edits].concat())
    }

    pub fn start(edits: &[(&str, &str)]) -> Self {
        Self::start_in(TempDir::new().unwrap(), edits)
    }

    /// The folder may hold files that the edits name.
    pub fn start_in(folder: TempDir, edits: &[(&str, &str)]) -> Self {
        let first = free_ports(Self::PORTS);
        std::fs::write(folder.path().join("lab.toml"), lab_config(first, edits)).unwrap();
        std::fs::copy(CLIP, folder.path().join("clip.h264")).unwrap();
        if !edits.contains(&CLEAR) {
            issue_keys(folder.path());
        }
        let (server, address, admin) = (serve_in(folder.path(), None), loopback(first), loopback(first + ADMIN_PORT));
        Self { server, address, admin, folder, namespace: None, redis: None }
    }

    /// Kills the server with SIGKILL.
    pub fn kill(&mut self) {
        self.server.child.kill().unwrap();
        self.server.child.wait().unwrap();
    }

    pub fn restart(&mut self) {
        self.kill();
        self.server = serve_in(self.folder.path(), self.namespace.as_deref());
    }

    /// Asserts that bob receives the clip that alice sends. `alice` and `bob` are the beginnings of their command
    /// lines.
    #[track_caller]
    pub fn assert_video_arrives(&self, alice: &str, bob: &str) {
        let mut callee = self.run(&format!("{bob} --once --save got.h264"));
        callee.wait_for("is waiting for calls");
        self.run(&format!("{alice} bob --auto --send clip.h264 --fps 100")).finish(0);
        callee.finish(0);
        assert_eq!(frames_of(self.path("got.h264")), frames_of(CLIP));
    }

    pub fn run(&self, arguments: &str) -> Program {
        start_in(self.folder.path(), arguments)
    }

    /// Starts `callout answer` as bob for one call, and waits until the command is ready.
    pub fn answer(&self, arguments: &str) -> Program {
        let mut program = self.run(&format!("callout answer --config lab.toml --once {arguments}"));
        program.wait_for("sip:bob@");
        program
    }

    /// Starts `callout answer` for any number of calls, and waits until the command is ready.
    pub fn keep_answering(&self, name: &str) -> Program {
        let mut program = self.run(&format!("callout answer --config lab.toml --user {name}"));
        program.wait_for("is waiting");
        program
    }

    pub fn call(&self, arguments: &str) -> Program {
        self.run(&format!("callout call --config lab.toml {arguments}"))
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn contact_of(&self, name: &str) -> SocketAddr {
        contact_of(self.address, name)
    }

    pub fn client_config(&self, name: &str) -> ClientConfig {
        let mut config = client_config(self.address, name);
        if self.path("keys/server").exists() {
            config.keys = Some(Keys::load(self.path(&key_folder(name))).unwrap());
            config.protection = Protection::default();
        }
        config
    }

    pub async fn connect(&self, name: &str) -> (Client, Events) {
        Client::connect(self.client_config(name)).await.unwrap()
    }

    pub fn counter(&mut self, name: &str) -> u64 {
        self.server.signal(Signal::SIGUSR1);
        let line = self.server.wait_for("calls_active=");
        line.split(' ').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('=')?.parse().ok()).unwrap()
    }
}

/// Issues the keys for the folder's `lab.toml`.
pub fn issue_keys(folder: &Path) {
    start_in(folder, "callout keys issue --config lab.toml --periods 1").finish(0);
}

pub fn serve_in(folder: &Path, host: Option<&str>) -> Program {
    let entry = host.map(|host| format!("ip netns exec {host}")).unwrap_or_default();
    let mut server = start_in(folder, &format!("{entry} callout serve --config lab.toml --log debug"));
    server.wait_for("Serving");
    server
}

pub fn frames_of(file: impl AsRef<Path>) -> Vec<callout::Frame> {
    callout::Clip::h264(&std::fs::read(file).unwrap(), Duration::ZERO).unwrap().frames().to_vec()
}

pub fn contact_of(server: SocketAddr, name: &str) -> SocketAddr {
    loopback(server.port() + 1 + USERS.iter().position(|user| *user == name).unwrap() as u16)
}

/// The path of a user's key folder, relative to the lab's folder.
pub fn key_folder(name: &str) -> String {
    format!("keys/users/{name}@mc.example.org")
}

/// A client's configuration without protection.
pub fn client_config(server: SocketAddr, name: &str) -> ClientConfig {
    let mut config = ClientConfig::new(format!("sip:{name}@mc.example.org").parse().unwrap(), server);
    config.public_identity = format!("sip:{name}@ims.example.org").parse().unwrap();
    config.protection = Protection::off();
    match name {
        "control" => config.listen = Some(contact_of(server, name)),
        _ => config.password = Some(format!("{name}-in-the-lab").into()),
    }
    config
}

/// Waits for the next event that matches the pattern, and returns the event with its call. Fails if a call ends first.
macro_rules! until {
    ($events:expr, $pattern:pat) => {
        crate::lab::next_matching(&mut $events, stringify!($pattern), |event| matches!(event, $pattern)).await
    };
}
pub(crate) use until;

pub async fn next_matching(events: &mut Events, what: &str, matches: fn(&Event) -> bool) -> (callout::Call, Event) {
    loop {
        let next = tokio::time::timeout(TIMEOUT, events.next_in_call()).await;
        let (call, event) = next.unwrap_or_else(|_| panic!("no {what} came")).unwrap();
        if matches(&event) {
            return (call, event);
        }
        assert!(!matches!(event, Event::Ended(_)), "{event:?} came instead of {what}");
    }
}

/// The options for a private call to `name` with automatic commencement.
pub fn to(service: callout::Service, name: &str) -> callout::CallOptions {
    let callee = format!("sip:{name}@mc.example.org").parse().unwrap();
    callout::CallOptions::new(service, callee).answer_mode(callout::AnswerMode::Automatic)
}
