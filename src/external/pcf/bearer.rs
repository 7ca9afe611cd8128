//! The bearer that a call asks the PCF for.

use std::net::{IpAddr, SocketAddr};

use crate::config::PcfSettings;
use crate::wire::sdp::MediaKind;
use crate::wire::service::Service;
use crate::wire::urgency::{ResourcePriority, Urgency};

/// The bearer that one leg of a call wants.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Bearer {
    pub service: Service,
    pub urgency: Urgency,
    pub priority: ResourcePriority,
    pub device: IpAddr,
    /// For each media kind: the flow of RTP or control packets, and then the flow of RTCP.
    pub flows: [[Option<IpFlow>; 2]; MediaKind::ALL.len()],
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
        MediaKind::ALL.map(|kind| configured[kind.index()].as_deref().filter(|_| self.flows[kind.index()][0].is_some()))
    }
}
