//! Helpers that run real Redis servers and sentinels.

use std::net::SocketAddr;

use nix::sys::signal::Signal;
use redis::{FromRedisValue, RedisResult};
use tempfile::TempDir;

use crate::lab::{Program, TIMEOUT, free_ports, loopback, start_in, wait_until};

/// A running Redis server or sentinel. A server saves nothing to the disk.
pub struct Redis {
    pub program: Program,
    pub address: SocketAddr,
    _folder: TempDir,
}

impl Redis {
    pub fn start() -> Self {
        Self::start_at(loopback(free_ports(1)), "")
    }

    /// Starts a server, with `lines` added to its configuration.
    pub fn start_at(address: SocketAddr, lines: &str) -> Self {
        let lines = format!("save ''\nrepl-diskless-sync-delay 0\n{lines}");
        Self::run(address, "redis-server", &lines, "Ready to accept")
    }

    /// Starts a sentinel that monitors `master` under the name `callout`.
    pub fn sentinel(address: SocketAddr, master: SocketAddr, lines: &str) -> Self {
        let lines = format!(
            "sentinel monitor callout {} {} 2\nsentinel announce-ip {}\nsentinel down-after-milliseconds callout 1500\n\
             sentinel failover-timeout callout 3000\n{lines}",
            master.ip(),
            master.port(),
            address.ip()
        );
        Self::run(address, "redis-sentinel", &lines, "+monitor")
    }

    pub fn url(&self) -> String {
        format!("redis://{}", self.address)
    }

    /// Sends a command, whose words are separated by spaces, and returns the reply.
    #[track_caller]
    pub fn query<T: FromRedisValue>(&self, command: &str) -> T {
        self.try_query(command).unwrap()
    }

    /// The keys that match the lab's prefix followed by `pattern`. The prefix is removed from the results.
    pub fn keys(&self, pattern: &str) -> Vec<String> {
        const PREFIX: &str = "callout:mc.example.org:";
        let command = format!("KEYS {PREFIX}{pattern}");
        // Retry, because each sentinel that promotes this server closes the server's connections.
        let keys: Vec<String> =
            (0..3).find_map(|_| self.try_query(&command).ok()).unwrap_or_else(|| self.query(&command));
        keys.into_iter().map(|key| key[PREFIX.len()..].to_owned()).collect()
    }

    /// The contents of all strings and hashes, joined into one text.
    pub fn all_values(&self) -> String {
        let value_of = |key: String| match &*self.query::<String>(&format!("TYPE {key}")) {
            "string" => self.query::<Option<String>>(&format!("GET {key}")).unwrap_or_default(),
            "hash" => self.query::<Vec<String>>(&format!("HGETALL {key}")).join(" "),
            _ => String::new(),
        };
        self.query::<Vec<String>>("KEYS *").into_iter().map(value_of).collect()
    }

    #[track_caller]
    pub fn wait_for_info(&self, text: &str) {
        wait_until(&format!("its INFO has {text}"), || self.query::<String>("INFO").contains(text));
    }

    /// Replaces the contents of database `to` with those of database `from`.
    pub fn copy_database(&self, from: u8, to: u8) {
        let open = |number| redis::Client::open(format!("{}/{number}", self.url())).unwrap().get_connection().unwrap();
        let mut source = open(from);
        redis::cmd("FLUSHDB").exec(&mut open(to)).unwrap();
        for key in redis::cmd("KEYS").arg("*").query::<Vec<String>>(&mut source).unwrap() {
            redis::cmd("COPY").arg(&key).arg(&key).arg("DB").arg(to).exec(&mut source).unwrap();
        }
    }

    pub fn kill(&self) {
        self.program.signal(Signal::SIGKILL);
    }

    fn try_query<T: FromRedisValue>(&self, command: &str) -> RedisResult<T> {
        let mut connection = redis::Client::open(self.url())?.get_connection_with_timeout(TIMEOUT)?;
        let words = Vec::from_iter(command.split(' '));
        redis::cmd(words[0]).arg(&words[1..]).query(&mut connection)
    }

    fn run(address: SocketAddr, program: &str, lines: &str, ready: &str) -> Self {
        let (folder, ip, port) = (TempDir::new().unwrap(), address.ip(), address.port());
        let config = format!("bind {ip}\nbind-source-addr {ip}\nport {port}\nprotected-mode no\n{lines}\n");
        std::fs::write(folder.path().join("redis.conf"), config).unwrap();
        let mut program = start_in(folder.path(), &format!("{program} ./redis.conf"));
        program.wait_for(ready);
        Self { program, address, _folder: folder }
    }
}
