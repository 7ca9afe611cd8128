//! The simulated network, which loses, duplicates and reorders packets.

use std::net::SocketAddr;
use std::time::Duration;

use callout::Transport;
use callout::internals::client::core::Channel;
use callout::internals::sip::{Hop, Inbound};
use callout::internals::wire::stun;
use rand::RngExt;

use super::{CLIENT_PORTS, World, address_of};

/// A datagram on the simulated network.
#[derive(Clone, Debug)]
pub struct Packet {
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub bytes: Vec<u8>,
}

/// The faults of the simulated network. Each probability applies to every packet.
#[derive(Clone, Copy, Default)]
pub struct Impairments {
    pub loss: f64,
    pub duplication: f64,
    pub reordering: f64,
    /// The longest delay of a reordered packet, in milliseconds.
    pub max_delay: u64,
}

impl World {
    pub fn send(&mut self, from: SocketAddr, to: SocketAddr, bytes: impl Into<Vec<u8>>) {
        let (packet, Impairments { loss, duplication, reordering, max_delay }) =
            (Packet { from, to, bytes: bytes.into() }, self.impairments);
        // A packet crosses up to six links between servers. Together, those links are as bad as one link to a client.
        let is_between_servers =
            [from, to].iter().all(|end| self.hosts.iter().any(|host| host.address.ip() == end.ip()));
        let [loss, duplication, reordering] =
            [loss, duplication, reordering].map(|it| if is_between_servers { it / 6.0 } else { it });
        let copies = usize::from(!self.random.random_bool(loss)) + usize::from(self.random.random_bool(duplication));
        let is_dropped = self.drop_containing.is_some_and(|text| String::from_utf8_lossy(&packet.bytes).contains(text));
        for copy in (0..copies).filter(|_| !is_dropped) {
            let delay = if self.random.random_bool(reordering) { self.random.random_range(2..=max_delay) } else { 1 };
            self.in_flight
                .insert((self.now + Duration::from_millis(delay), self.sent.len() * 2 + copy), packet.clone());
        }
        self.sent.push(packet);
    }

    pub(super) fn deliver(&mut self, packet: Packet) {
        let Packet { from, to, ref bytes } = packet;
        if self.out_of_coverage.iter().any(|name| [from.ip(), to.ip()].contains(&address_of(name).ip())) {
            return;
        }
        let places = [from, to].map(|end| self.hosts.iter().position(|host| host.address.ip() == end.ip()));
        if let [Some(one), Some(other)] = places
            && self.partitions.contains(&[one.min(other), one.max(other)])
        {
            return;
        }
        if let Some(host) = places[1].map(|host_index| &mut self.hosts[host_index])
            && let Some(buffer) = &mut host.socket_buffer
        {
            return buffer.extend(Some(packet).filter(|_| !host.is_cut_off));
        }
        let source = Hop::new(Transport::Udp, to, from);
        if let Some(answer) = stun::response(bytes, from).filter(|_| self.hosts.iter().any(|host| host.address == to)) {
            return self.send(to, from, answer);
        }
        let inbound = || match stun::mapped_address(bytes) {
            None => Inbound::parse(bytes.clone().into(), source),
            mapped => Inbound::Pong(source, mapped),
        };
        let mut client = self.clients.iter_mut().find(|client| address_of(client.name).ip() == to.ip());
        client.iter_mut().for_each(|client| client.is_woken = true);
        let host = self.hosts.iter_mut().find(|host| host.address.ip() == to.ip());
        match (client, CLIENT_PORTS.iter().position(|port| *port == to.port()), host) {
            (Some(client), Some(channel), _) => {
                client.agent.handle_datagram(self.now, Channel::ALL[channel], from, bytes)
            }
            (Some(client), None, _) => client.agent.handle_inbound(self.now, inbound()),
            (.., Some(host)) if host.is_cut_off => {}
            (.., Some(host)) if host.address == to => host.handle_inbound(self.now, inbound()),
            (.., Some(host)) => host.relay(self.now, &packet),
            _ => self.arrived.push(packet),
        }
    }
}
