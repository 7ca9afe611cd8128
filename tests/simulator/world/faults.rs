//! The faults of the simulated servers: crashes, freezes, full mailboxes and a failing store.

use callout::internals::counters::Counter;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tempfile::TempDir;

use super::World;

impl World {
    /// Restarts all servers without any saved state. The clients keep running.
    pub fn restart_without_state(&mut self) {
        let folder = std::mem::replace(&mut self.folder, TempDir::new().unwrap());
        let sites = self.hosts.iter().map(|host| host.host_config.clone()).collect();
        let new = Self::from_sites(sites, folder, StdRng::from_rng(&mut self.random));
        *self = Self {
            now: self.now,
            config_text: self.config_text.clone(),
            clients: std::mem::take(&mut self.clients),
            ..new
        };
    }

    /// Kills one server, and starts the server again with the state that it has saved.
    pub fn crash_and_restart(&mut self, host_index: usize) {
        let (crashed, now) = (&self.hosts[host_index], self.now);
        self.hosts[host_index] = crashed.restarted(now, &mut self.random, |host| match &mut self.shared_store {
            Some(store) => store.join(now, host_index, host),
            None => crashed.copy_bindings_and_emergencies_to(now, host),
        });
        (self.node, self.controller) = (self.hosts[0].node.clone(), self.hosts[self.hosts.len() - 1].node.clone());
    }

    /// With a probability of 10%, crashes and restarts a random server.
    pub fn crash_at_random(&mut self) {
        if self.random.random_bool(0.1) {
            assert_eq!(self.count(Counter::CallsPanicked), 0);
            let host_index = self.random.random_range(0..self.hosts.len());
            self.crash_and_restart(host_index);
        }
    }

    /// Picks a server, and decides at random whether the server's mailboxes are full and whether its store fails. A
    /// later call can clear both faults. A server may also crash while the faults last.
    pub fn inject_faults_at_random(&mut self) {
        let host_index = self.random.random_range(0..self.hosts.len());
        self.hosts[host_index].set_mailboxes_full(self.random.random_bool(0.3));
        self.hosts[host_index].set_store_failing(self.random.random_bool(0.5));
        self.crash_at_random();
    }

    pub fn clear_faults(&mut self) {
        for host in &mut self.hosts {
            host.set_mailboxes_full(false);
            host.set_store_failing(false);
        }
    }

    /// Lets a frozen server run again. The server handles its expired timers first, and then the packets that arrived
    /// while it was frozen.
    pub fn unfreeze(&mut self, host_index: usize) {
        let waiting = self.hosts[host_index].socket_buffer.take();
        self.hosts[host_index].expire_timers(self.now);
        waiting.into_iter().flatten().for_each(|packet| self.deliver(packet));
        self.run_until_idle();
    }
}
