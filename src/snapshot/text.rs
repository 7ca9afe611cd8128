//! Values that are saved in their wire form, which no later version can change, and other helpers for serialising.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::wire::control::session;
use crate::wire::sdp::Origin;
use crate::wire::{Description, Identity, MediaKind, Part, Service, SessionType, Urgency, sip};

/// A session description as text.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct Sdp(String);

/// The headers and bodies of a SIP message.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct Content {
    headers: String,
    bodies: Vec<Body>,
}

#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
struct Body {
    content_type: String,
    headers: String,
    base64: String,
}

/// The Session Identity field of a Connect message.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct SessionIdentity {
    pub session_type: Option<String>,
    pub uri: String,
}

#[derive(Clone, Copy, Debug, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum StreamKind {
    Audio,
    Video,
    Control,
}

impl Sdp {
    pub fn of(description: &Description) -> Self {
        Self(description.to_text())
    }

    pub fn restore(&self, service: Service) -> Option<Description> {
        let mut words = self.0.lines().find_map(|line| line.strip_prefix("o=- "))?.split(' ');
        let origin = Origin {
            id: words.next()?.parse().ok()?,
            version: words.next()?.parse().ok()?,
            address: words.nth(2)?.parse().ok()?,
        };
        let mut description = Description { origin, ..Description::parse(service, self.0.as_bytes()).ok()? };
        // The description is kept for as long as its call lasts.
        description.media.shrink_to_fit();
        Some(description)
    }
}

impl Content {
    pub fn of(content: &sip::Content) -> Self {
        Self { headers: content.header_lines().into(), ..Self::of_bodies(content.bodies()) }
    }

    pub fn of_bodies<'a>(parts: impl IntoIterator<Item = &'a Part>) -> Self {
        let body = |part: &Part| Body {
            content_type: part.content_type.to_string(),
            headers: part.other_headers.to_string(),
            base64: BASE64_STANDARD.encode(&part.content),
        };
        Self { headers: String::new(), bodies: parts.into_iter().map(body).collect() }
    }

    pub fn restore(&self) -> Option<sip::Content> {
        let part = |body: &Body| {
            let content = BASE64_STANDARD.decode(&body.base64).ok()?.into();
            let (content_type, other_headers) = (body.content_type.clone().into(), body.headers.clone().into());
            Some(Part { content_type, other_headers, content })
        };
        let parts = self.bodies.iter().map(part).collect::<Option<Vec<_>>>()?;
        Some(sip::Content::from_header_lines(self.headers.clone()).parts(parts))
    }
}

impl SessionIdentity {
    pub fn of(session::SessionIdentity { session_type, uri }: &session::SessionIdentity) -> Self {
        Self { session_type: session_type.as_ref().map(|kind| kind.as_str().into()), uri: uri.clone() }
    }

    pub fn restore(&self) -> session::SessionIdentity {
        let session_type = self.session_type.as_deref().map(SessionType::parse);
        session::SessionIdentity { session_type, uri: self.uri.clone() }
    }
}

impl StreamKind {
    pub fn of(kind: MediaKind) -> Self {
        [Self::Audio, Self::Video, Self::Control][kind.index()]
    }

    pub fn restore(self) -> MediaKind {
        MediaKind::ALL[self as usize]
    }
}

/// A field that has its default value is left out, since every octet must be written, compressed and stored.
pub(super) fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

macro_rules! saved_as_text {
    ($($type:ty: $write:expr, $read:expr;)*) => {$(
        #[doc(hidden)]
        impl Serialize for $type {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                let write: fn(&Self) -> &str = $write;
                serializer.serialize_str(write(self))
            }
        }

        #[doc(hidden)]
        impl<'de> Deserialize<'de> for $type {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                let read: fn(&str) -> Option<Self> = $read;
                read(&String::deserialize(deserializer)?).ok_or_else(|| D::Error::custom("a value is not of its kind"))
            }
        }
    )*};
}

saved_as_text! {
    Identity: Identity::as_str, |text| text.parse().ok();
    Service: |service| service.names().prefix, Service::from_name;
    Urgency: |urgency| urgency.name(), |text| Urgency::ALL.into_iter().find(|urgency| urgency.name() == text);
}
