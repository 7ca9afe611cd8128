//! The facts about a call that the user learns when the call begins.

use super::headers_and_bodies::{Bodies, location_among};
use crate::client::{CallKind, CallOptions, ClientConfig};
use crate::sip::Rejection;
use crate::wire::sip::{Header, Message, Status};
use crate::wire::{Identity, Location, Service, Urgency};

/// The facts about a call that do not change during the call.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CallProperties {
    pub service: Service,
    pub kind: CallKind,
    pub peer: Option<Identity>,
    pub is_outgoing: bool,
    pub is_broadcast: bool,
    /// The initial urgency of an incoming call.
    pub urgency: Urgency,
    /// The caller's functional alias.
    pub alias: Option<Identity>,
    /// The caller's location.
    pub location: Option<Location>,
}

/// The identities of a group call.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Focus {
    pub group: Option<Identity>,
    /// The session identity, which is the URI of the conference focus.
    pub session: String,
}

impl CallProperties {
    pub(super) fn of(options: &CallOptions) -> Self {
        let defaults = Self::incoming(options.service, options.kind, options.callee().cloned());
        Self { is_outgoing: true, is_broadcast: options.is_broadcast, ..defaults }
    }

    /// The facts about an incoming call, with defaults for everything that a Connect message does not carry.
    pub(super) fn incoming(service: Service, kind: CallKind, peer: Option<Identity>) -> Self {
        Self {
            service,
            kind,
            peer,
            is_outgoing: false,
            is_broadcast: false,
            urgency: Urgency::Normal,
            alias: None,
            location: None,
        }
    }

    /// Reads an INVITE, or the re-INVITE that offers a call on a pre-established session.
    pub(super) fn read(config: &ClientConfig, invite: &Message) -> Result<(Self, Bodies), Rejection> {
        let unacceptable = |cause| Rejection::because(Status::NOT_ACCEPTABLE_HERE, cause);
        let bodies = Bodies::read(invite)?.ok_or_else(|| unacceptable("this is not an MC call"))?;
        let Bodies { service, ref info, ref parts } = bodies;
        let kind = info.session_type.as_ref().map_or(Some(CallKind::Private), CallKind::of);
        let kind = kind.ok_or_else(|| unacceptable("this client does not know that session type"))?;
        let priorities = &config.documents.priorities[service.index()];
        let call_info = Self {
            urgency: info.urgency().max(priorities.urgency_of(invite.list(Header::ResourcePriority))),
            is_broadcast: info.broadcast == Some(true),
            alias: info.alias.clone(),
            location: location_among(parts, service),
            ..Self::incoming(service, kind, info.calling_user.clone())
        };
        Ok((call_info, bodies))
    }
}
