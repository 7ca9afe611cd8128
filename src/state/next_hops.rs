//! The hops to a SIP URI or a peer server, from the latest results of DNS (RFC 3263).

use std::net::SocketAddr;

use super::RuntimeState;
use crate::directory::{Contact, Partners, PeerAuthentication, PeerServer};
use crate::sip::{Endpoint, Hop, ServerId, UriTarget};

impl RuntimeState {
    /// Returns the hops to a peer server, in the order in which to try them.
    pub fn hops_to_server(&self, partners: &Partners, server: ServerId, listeners: &[Endpoint]) -> Vec<Hop> {
        let hops = self.hops_to(&partners.server(server).route.target, listeners);
        hops.into_iter().map(|hop| Hop { server: Some(server), ..hop }).collect()
    }

    /// Returns the hops to a target, in the order in which to try them. Host names are resolved in the background, so a
    /// call never waits for DNS.
    pub fn hops_to(&self, target: &UriTarget, listeners: &[Endpoint]) -> Vec<Hop> {
        if let Some(ip) = target.ip() {
            return Vec::from_iter(target.hop_to(target.at(ip), listeners));
        }
        let Some(endpoints) = self.resolved_hosts.get(target) else { return Vec::new() };
        endpoints.iter().filter_map(|endpoint| target.hop_to(*endpoint, listeners)).collect()
    }

    /// Returns the name that the TLS certificate of a remote address must have. That name is the host of the URI, and
    /// not the name that an SRV record has given (RFC 5922 4).
    pub fn host_name_at(&self, partners: &Partners, remote: SocketAddr) -> Option<String> {
        for (_, PeerServer { route: Contact { target, .. }, authentication, .. }) in partners.servers() {
            let is_there = match target.ip() {
                Some(ip) => target.at(ip).address == remote,
                None => {
                    self.resolved_hosts.get(target).is_some_and(|found| found.iter().any(|it| it.address == remote))
                }
            };
            if is_there && let PeerAuthentication::Certificate(name) = authentication {
                return Some(name.clone());
            }
        }
        let found = self.resolved_hosts.iter().find(|entry| entry.iter().any(|endpoint| endpoint.address == remote));
        found.map(|entry| entry.key().host.clone())
    }
}
