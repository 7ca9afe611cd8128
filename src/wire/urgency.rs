//! The urgency of a call, and how the network is told of it: by Resource-Priority and by DSCP.

use std::fmt;
use std::sync::Arc;

/// The urgency of a call. The variants are in rising order of priority.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Urgency {
    /// An ordinary call.
    #[default]
    Normal,
    /// Someone is about to be in danger. For group calls only.
    ImminentPeril,
    /// A life is in danger.
    Emergency,
}

/// A value of Resource-Priority, such as `mcpttp.15` (RFC 4412, RFC 8101).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ResourcePriority {
    pub namespace: Arc<str>,
    pub level: u8,
}

/// The Resource-Priority value for each [`Urgency`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ResourcePriorities(pub [ResourcePriority; Urgency::ALL.len()]);

/// The code points (RFC 2474) with which packets are marked, each from 0 to 63.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Dscp {
    /// For an ordinary call's media and control. The default is 34 (AF41).
    pub normal: u8,
    /// For an imminent peril call's media and control. The default is 44 (VOICE-ADMIT).
    pub imminent_peril: u8,
    /// For an emergency call's media and control. The default is 46 (EF).
    pub emergency: u8,
    /// For SIP. The default is 40 (CS5).
    pub signalling: u8,
}

/// The IPv4 type of service or IPv6 traffic class that carries a code point.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TrafficClass(pub u8);

impl Urgency {
    pub(crate) const ALL: [Self; 3] = [Self::Normal, Self::ImminentPeril, Self::Emergency];

    pub(crate) fn index(self) -> usize {
        self as usize
    }

    /// The name that configuration keys and JSON use.
    pub(crate) fn name(self) -> &'static str {
        ["normal", "imminent-peril", "emergency"][self.index()]
    }

    pub(crate) fn is_raised(self) -> bool {
        self != Self::Normal
    }
}

impl fmt::Display for Urgency {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name().replace('-', " "))
    }
}

impl ResourcePriority {
    /// The namespaces of RFC 8101. MCVideo has none of its own, and uses those of MCPTT.
    pub const NAMESPACES: [&str; 2] = ["mcpttp", "mcpttq"];
    pub const HIGHEST_LEVEL: u8 = 15;

    pub fn parse(text: &str) -> Option<Self> {
        let (namespace, level) = text.trim().split_once('.')?;
        let is_token = !namespace.is_empty() && namespace.bytes().all(|c| c.is_ascii_alphanumeric() || c == b'-');
        let level = level.parse().ok().filter(|level| is_token && *level <= Self::HIGHEST_LEVEL)?;
        Some(Self { namespace: namespace.to_ascii_lowercase().into(), level })
    }
}

impl fmt::Display for ResourcePriority {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.namespace, self.level)
    }
}

impl ResourcePriorities {
    pub fn of(&self, urgency: Urgency) -> &ResourcePriority {
        &self.0[urgency.index()]
    }

    /// The highest urgency that the values of a Resource-Priority header ask for. A value that two urgencies share
    /// stands for the lower urgency.
    pub fn urgency_of(&self, values: impl IntoIterator<Item: AsRef<str>>) -> Urgency {
        let class = |value: ResourcePriority| Urgency::ALL.into_iter().find(|urgency| *self.of(*urgency) == value);
        values.into_iter().filter_map(|value| class(ResourcePriority::parse(value.as_ref())?)).max().unwrap_or_default()
    }
}

impl Default for ResourcePriorities {
    fn default() -> Self {
        Self([0, 10, 15].map(|level| ResourcePriority { namespace: ResourcePriority::NAMESPACES[0].into(), level }))
    }
}

impl Dscp {
    pub(crate) const HIGHEST: u8 = 63;

    pub(crate) fn of_media(self, urgency: Urgency) -> TrafficClass {
        TrafficClass([self.normal, self.imminent_peril, self.emergency][urgency.index()] << 2)
    }

    pub(crate) fn of_signalling(self) -> TrafficClass {
        TrafficClass(self.signalling << 2)
    }
}

impl Default for Dscp {
    fn default() -> Self {
        Self { normal: 34, imminent_peril: 44, emergency: 46, signalling: 40 }
    }
}
