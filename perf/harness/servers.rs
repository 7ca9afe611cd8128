//! Starts the servers for a measurement: Callout, Redis, rtpengine and Kamailio.

use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4, TcpStream, UdpSocket};
use std::ops::RangeInclusive;
use std::sync::LazyLock;
use std::time::Duration;

use callout::Config;
use callout::internals::config_with_keys;
use callout::internals::load::lab_config;
use callout::internals::transport::clock;
use nix::sys::signal::Signal;
use tempfile::TempDir;

use crate::error::Result;
use crate::process::{LOAD_CORE, Process, SERVER_CORE};

/// The binary without profile-guided optimisation, as `cargo install` builds it.
pub const BINARY_WITHOUT_PGO: &str = env!("CARGO_BIN_EXE_callout");
/// The binary under test.
pub static CALLOUT: LazyLock<String> = LazyLock::new(|| std::env::var("CALLOUT").unwrap_or(BINARY_WITHOUT_PGO.into()));
pub const PEERS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/perf/peers");
pub const SIP: SocketAddr = loopback(5060);
pub const ADMIN: SocketAddr = loopback(8080);
pub const MEDIA_PORTS: RangeInclusive<u16> = 20000..=20999;
/// The body of the `[store]` section for the embedded store.
pub const EMBEDDED: &str = "path = 'state'";
/// The body of the `[store]` section for the first node of a cluster.
pub const ON_REDIS: &str = "url = 'redis://127.0.0.1'\nnode = 'a'";
const RTPENGINE_CONTROL: SocketAddr = loopback(2223);

pub const fn loopback(port: u16) -> SocketAddr {
    SocketAddr::V4(SocketAddrV4::new(Ipv4Addr::LOCALHOST, port))
}

/// A running Callout server, with its configuration and its temporary folder.
pub struct Callout {
    pub process: Process,
    pub config: Config,
    pub folder: TempDir,
    binary: &'static str,
    address: SocketAddr,
}

impl Callout {
    /// `media` holds extra lines for the `[media]` section of the configuration.
    pub fn start(devices: u32, media: &str) -> Result<Self> {
        Self::with(lab_without_shedding(devices).replace("[media]\n", &format!("[media]\n{media}\n")))
    }

    pub fn with(text: String) -> Result<Self> {
        Self::with_store(text, EMBEDDED, SIP)
    }

    /// `keyless` holds further `[[users]]` sections. Those users get no keys, because generating the keys would take
    /// long.
    pub fn with_keyless_users(text: String, keyless: &str) -> Result<Self> {
        Self::launch(&CALLOUT, text + &store_and_records(EMBEDDED), keyless, SIP)
    }

    /// Starts a server that saves its calls and writes call records, as in production. `store` is the body of the
    /// `[store]` section.
    pub fn with_store(text: String, store: &str, address: SocketAddr) -> Result<Self> {
        Self::launch(&CALLOUT, text + &store_and_records(store), "", address)
    }

    /// `address` must be the SIP address in the configuration `text`.
    pub fn launch(binary: &'static str, text: String, keyless: &str, address: SocketAddr) -> Result<Self> {
        let admin = SocketAddr::new(address.ip(), ADMIN.port());
        let text = format!("{text}\n[admin]\nlisten = '{admin}'\n");
        let folder = TempDir::new()?;
        let file = folder.path().join("load.toml");
        std::fs::write(&file, [&text, keyless].concat())?;
        let config = config_with_keys(&file, &text, clock::unix_time());
        Ok(Self { process: serve(binary, &folder, address)?, config, folder, binary, address })
    }

    /// Stops the server with `signal`, and starts it again as soon as it has exited.
    pub fn restart(&mut self, signal: Signal) -> Result<()> {
        self.process.stop(signal)?;
        self.process = serve(self.binary, &self.folder, self.address)?;
        Ok(())
    }
}

/// The `[store]` and `[records]` sections of a configuration.
pub fn store_and_records(store: &str) -> String {
    format!("\n[store]\n{store}\n[records]\npath = 'calls.jsonl'\n")
}

fn serve(binary: &str, folder: &TempDir, address: SocketAddr) -> Result<Process> {
    let command = format!("{binary} serve --log error --config {}", folder.path().join("load.toml").display());
    let process = Process::start(SERVER_CORE, &command)?.wait_until_listening_on(address)?;
    wait_until_responding(address).map(|()| process)
}

/// Waits for a response to OPTIONS. The server binds its port first and starts the thread that responds last, and
/// `perf` misses any thread that starts while `perf` is attaching.
fn wait_until_responding(server: SocketAddr) -> Result<()> {
    let socket = UdpSocket::bind(loopback(0))?;
    let own = socket.local_addr()?;
    let options = format!(
        "OPTIONS sip:{server} SIP/2.0\r\nVia: SIP/2.0/UDP {own};branch=z9hG4bKready\r\nMax-Forwards: 70\r\n\
         From: <sip:{own}>;tag=ready\r\nTo: <sip:{server}>\r\nCall-ID: ready\r\nCSeq: 1 OPTIONS\r\nContent-Length: 0\r\n\r\n"
    );
    socket.set_read_timeout(Some(Duration::from_millis(100)))?;
    // The request is retransmitted, because a peer that has just been stopped may still hold the port.
    let ask = || socket.send_to(options.as_bytes(), server).and_then(|_| socket.recv(&mut [0]));
    (0..200).any(|_| ask().is_ok()).then_some(()).ok_or("the server does not answer OPTIONS".into())
}

/// A lab configuration whose queue delay limit is so high that a pause of the host causes no refusals, which would end
/// the measurement.
pub fn lab_without_shedding(devices: u32) -> String {
    lab_without_shedding_at(SIP, devices)
}

pub fn lab_without_shedding_at(address: SocketAddr, devices: u32) -> String {
    lab_config(address, MEDIA_PORTS, devices).replace("[sip]\n", "[sip]\nmax-queue-delay = '10s'\n")
}

/// Starts Redis without persistence. Redis runs on the load's core, because it stands for another host.
pub fn start_redis() -> Result<Process> {
    let process = Process::start(LOAD_CORE, &format!("redis-server {PEERS}/redis.conf"))?;
    let is_up = |_| {
        std::thread::sleep(Duration::from_millis(20));
        TcpStream::connect(loopback(6379)).is_ok()
    };
    (0..500).any(is_up).then_some(process).ok_or("Redis has not started".into())
}

/// A running rtpengine, with a socket to its control port.
pub struct Rtpengine {
    pub process: Process,
    control: UdpSocket,
    commands: u32,
}

impl Rtpengine {
    pub fn start() -> Result<Self> {
        let process = Process::start(SERVER_CORE, &format!("rtpengine --config-file {PEERS}/rtpengine.conf"))?;
        let control = UdpSocket::bind(loopback(0))?;
        control.connect(RTPENGINE_CONTROL)?;
        control.set_read_timeout(Some(Duration::from_secs(10)))?;
        Ok(Self { process: process.wait_until_listening_on(RTPENGINE_CONTROL)?, control, commands: 0 })
    }

    /// Sets a call up, and returns the address to which `source` must send. `kind` is `audio` or `video`, and `rtpmap`
    /// is the codec as SDP's rtpmap attribute names it.
    pub fn connect(&mut self, source: SocketAddr, sink: SocketAddr, kind: &str, rtpmap: &str) -> Result<SocketAddr> {
        let sdp = |end: SocketAddr| {
            let (ip, port) = (end.ip(), end.port());
            format!(
                "v=0\r\no=- 1 1 IN IP4 {ip}\r\ns=-\r\nc=IN IP4 {ip}\r\nt=0 0\r\nm={kind} {port} RTP/AVP 96\r\na=rtpmap:96 {rtpmap}\r\n"
            )
        };
        let call = self.commands.to_string();
        self.command(&[("call-id", &call), ("command", "offer"), ("from-tag", "a"), ("sdp", &sdp(source))])?;
        let answer = self.command(&[
            ("call-id", &call),
            ("command", "answer"),
            ("from-tag", "a"),
            ("sdp", &sdp(sink)),
            ("to-tag", "b"),
        ])?;
        let port = answer.split_once(&format!("m={kind} ")).and_then(|(_, rest)| rest.split(' ').next()?.parse().ok());
        Ok(loopback(port.ok_or_else(|| format!("rtpengine answered {answer}"))?))
    }

    /// Sends a control command, which is a cookie followed by a bencoded dictionary, and returns the reply.
    fn command(&mut self, entries: &[(&str, &str)]) -> Result<String> {
        self.commands += 1;
        let strings = entries.iter().flat_map(|(key, value)| [key, value]).map(|text| format!("{}:{text}", text.len()));
        self.control.send(format!("{} d{}e", self.commands, strings.collect::<String>()).as_bytes())?;
        let mut reply = [0; 4096];
        let length = self.control.recv(&mut reply)?;
        Ok(String::from_utf8_lossy(&reply[..length]).into_owned())
    }
}

/// Starts Kamailio with the TLSF allocator. With its default allocator, Kamailio would be three times slower.
pub fn start_kamailio(folder: &TempDir) -> Result<Process> {
    let command = format!(
        "/usr/sbin/kamailio -f {PEERS}/kamailio.cfg -DD -E -x tlsf -m 2048 -n 1 -Y {}",
        folder.path().display()
    );
    Process::start(SERVER_CORE, &command)?.wait_until_listening_on(SIP)
}
