//! The bearer that a call asks the PCF for.

use std::net::{IpAddr, SocketAddr};

use crate::config::PcfSettings;
use crate::wire::{MediaKind, ResourcePriority, Service, Urgency};

/// The bearer that one leg of a call wants.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Bearer {
    pub service: Service,
    pub urgency: Urgency,
    pub priority: ResourcePriority,
    pub device: IpAddr,
    /// The flows of each kind of media that the leg has.
    pub flows: [Option<MediaFlows>; MediaKind::ALL.len()],
}

/// The flows of one kind of media.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MediaFlows {
    /// The flow of RTP, or of control packets.
    pub main: IpFlow,
    pub rtcp: Option<IpFlow>,
}

/// The two ends of one UDP flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IpFlow {
    pub server: SocketAddr,
    pub device: SocketAddr,
}

impl Bearer {
    /// The configured QoS reference for each media kind that the bearer has.
    pub(super) fn references<'a>(&self, settings: &'a PcfSettings) -> [Option<&'a str>; MediaKind::ALL.len()] {
        let configured = &settings.qos_references[self.urgency.index()];
        MediaKind::ALL.map(|kind| configured[kind.index()].as_deref().filter(|_| self.flows[kind.index()].is_some()))
    }
}
