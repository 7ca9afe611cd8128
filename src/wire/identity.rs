//! The URIs that identify users and groups.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use super::sip::{Scheme, Uri};
use super::text::split_once;

/// Control messages give a URI's length in one octet.
const MAX_LENGTH: usize = 255;

/// A user's MC ID or public identity: a `sip:`, `sips:` or `tel:` URI.
///
/// Spellings of one identity compare equal: the letter case of scheme and host, needless percent
/// escapes and SIP URI parameters make no difference.
///
/// ```
/// let alice: callout::Identity = "SIP:alice@MC.example.org;user=ip".parse()?;
/// assert_eq!(alice.as_str(), "sip:alice@mc.example.org");
/// # Ok::<(), callout::InvalidIdentity>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Identity(Arc<str>);

/// Text that is not an [`Identity`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("not an identity such as sip:alice@example.org, of at most {MAX_LENGTH} characters")]
#[non_exhaustive]
pub struct InvalidIdentity;

impl Identity {
    /// The URI in its normal form.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The user part, or the number of a `tel:` URI.
    pub(crate) fn name(&self) -> &str {
        let rest = self.0.split_once(':').map_or(&*self.0, |(_, rest)| rest);
        rest.split_once('@').map_or(rest, |(name, _)| name)
    }

    /// Also reads `alice@example.org`, as people and some documents write it.
    pub(crate) fn parse_loosely(text: &str) -> Result<Self, InvalidIdentity> {
        let text = text.trim().trim_start_matches('<').trim_end_matches('>');
        text.parse().or_else(|error| if text.contains(':') { Err(error) } else { format!("sip:{text}").parse() })
    }

    pub(crate) fn domain(&self) -> Option<&str> {
        split_once(&self.0, b'@').map(|(_, domain)| domain)
    }
}

impl FromStr for Identity {
    type Err = InvalidIdentity;

    fn from_str(text: &str) -> Result<Self, InvalidIdentity> {
        let text = text.trim();
        let uri = Uri::parse(text).filter(|_| text.is_ascii()).ok_or(InvalidIdentity)?;
        let user = uri.user.filter(|user| !user.is_empty()).ok_or(InvalidIdentity)?;
        let mut normal = String::with_capacity(text.len());
        normal.push_str(match uri.scheme {
            Scheme::Sip => "sip:",
            Scheme::Sips => "sips:",
            Scheme::Tel => "tel:",
            Scheme::Other => return Err(InvalidIdentity),
        });
        push_unescaped(&mut normal, user).ok_or(InvalidIdentity)?;
        if uri.scheme != Scheme::Tel {
            normal.push('@');
            let host = normal.len();
            normal.push_str(uri.host);
            normal[host..].make_ascii_lowercase();
            if let Some(port) = uri.port {
                normal.push_str(&format!(":{port}"));
            }
        }
        if normal.len() > MAX_LENGTH {
            return Err(InvalidIdentity);
        }
        Ok(Self(normal.into()))
    }
}

impl fmt::Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// Appends the user part in its normal form. An unreserved character equals its escaped form (RFC 3261 19.1.4).
fn push_unescaped(normal: &mut String, user: &str) -> Option<()> {
    let mut pieces = user.split('%');
    normal.push_str(pieces.next()?);
    for piece in pieces {
        let (hex, rest) = piece.split_at_checked(2)?;
        let octet = u8::from_str_radix(hex, 16).ok().filter(|_| !hex.starts_with('+'))?;
        if octet.is_ascii_alphanumeric() || b"-_.!~*'()".contains(&octet) {
            normal.push(char::from(octet));
        } else {
            normal.push_str(&format!("%{octet:02X}"));
        }
        normal.push_str(rest);
    }
    Some(())
}
