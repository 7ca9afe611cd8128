//! The name of a cluster node.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

/// The name of a cluster node. The name is safe within a Redis key and within a SIP URI.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct NodeName(Arc<str>);

#[derive(Debug, thiserror::Error)]
#[error("not a name of up to {} lower-case letters, digits and hyphens", NodeName::MAX_LENGTH)]
pub struct InvalidNodeName;

impl NodeName {
    const MAX_LENGTH: usize = 63;

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for NodeName {
    type Err = InvalidNodeName;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_plain = text.bytes().all(|it| it.is_ascii_lowercase() || it.is_ascii_digit() || it == b'-');
        (is_plain && (1..=Self::MAX_LENGTH).contains(&text.len())).then(|| Self(text.into())).ok_or(InvalidNodeName)
    }
}

impl fmt::Display for NodeName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
