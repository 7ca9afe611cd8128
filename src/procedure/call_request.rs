//! A request for a call, as read from an INVITE or from a REFER on a pre-established session.

use std::sync::Arc;

use super::context::RequestContext;
use super::party::CallParty;
use super::refusal::{Clause, Refusal};
use super::request::{read_resource_list, session_in_uri, urgency_by_header};
use super::sender::Sender;
use crate::directory::Partner;
use crate::procedure::registration::determine_sender;
use crate::procedure_settings::Settings;
use crate::sip::{Hop, IncomingRequest};
use crate::wire::sip::{AnswerMode, Content, Header, Message};
use crate::wire::xml::resource_lists;
use crate::wire::{Info, Part, Service, Urgency, multipart, sdp};

/// A request for a call: the "SIP INVITE request for originating participating function", or the REFER that stands
/// for such an INVITE (TS 24.281 6.3.2.1.4).
pub struct CallRequest<'a> {
    pub initiation: Initiation<'a>,
    pub service: Service,
    /// The INVITE or the REFER. Both have P-Asserted-Identity, Resource-Priority, Require and Max-Forwards in the same
    /// place. Read the caller preferences and the answer modes through the methods of this type.
    pub message: &'a Message,
    pub sender: Sender,
    /// The hop over which later requests go to the caller.
    pub return_hop: Hop,
    pub info: Info,
    /// The urgency that the info body or the Resource-Priority header claims. The controlling function refuses a claim
    /// that the caller may not make.
    pub claimed_urgency: Urgency,
    /// The entries of the resource-lists body.
    pub entries: Vec<String>,
    pub sdp: Option<Part>,
    pub other_parts: Vec<Part>,
}

/// How the caller has asked for the call.
#[derive(Clone, Copy)]
pub enum Initiation<'a> {
    /// By INVITE.
    OnDemand,
    /// By REFER on a pre-established session.
    Refer {
        /// The opaque part of the session identity in the resource list, if the caller rejoins a call.
        session: Option<&'a str>,
        /// The caller preferences and the answer modes, which a REFER carries in the URI of an entry (RFC 5368).
        uri_headers: &'a [(Header, String)],
    },
}

impl<'a> CallRequest<'a> {
    /// `parts` holds the bodies of the INVITE other than the info body.
    pub fn from_invite(
        invite: &'a IncomingRequest,
        service: Service,
        sender: Sender,
        info: Info,
        mut parts: Vec<Part>,
        settings: &Settings,
    ) -> Result<Self, Refusal> {
        if info.session_type.is_none() {
            let prefix = service.names().prefix;
            return Err(Refusal::malformed(format_args!("the {prefix}-info body has no session-type")));
        }
        let entries = read_resource_list(&parts)?;
        parts.retain(|part| !part.has_type(resource_lists::CONTENT_TYPE));
        Ok(Self {
            initiation: Initiation::OnDemand,
            service,
            message: &invite.message,
            return_hop: sender.return_hop(invite),
            sender,
            claimed_urgency: info.urgency().max(urgency_by_header(&invite.message, service, settings)),
            info,
            entries,
            sdp: multipart::remove_part(&mut parts, |part| part.has_type(sdp::CONTENT_TYPE)),
            other_parts: parts,
        })
    }

    /// Whether the participating function of a partner has sent the request to our controlling function.
    pub fn is_from_partner(&self) -> bool {
        matches!(self.sender, Sender::Partner { .. })
    }

    /// The other node of the cluster that has forwarded the request, if there is one.
    pub fn forwarding_node<'c>(&self, context: &RequestContext<'c>) -> Option<&'c Arc<Partner>> {
        context.directory.partners.node_at(self.return_hop).filter(|_| self.is_from_partner())
    }

    /// Finds the caller by the binding of its public user identity. Without a binding: 404, warning 141.
    pub fn determine_caller(&self, clause: Clause, context: &RequestContext<'_>) -> Result<CallParty, Refusal> {
        determine_sender(self.service, self.message, &self.sender, self.info.client_id.as_deref(), clause, context)
    }

    /// The opaque part of the session identity, if the request is addressed to a running call.
    pub fn session(&self) -> Option<&'a str> {
        match self.initiation {
            Initiation::OnDemand => session_in_uri(self.message.request_uri()),
            Initiation::Refer { session, .. } => session,
        }
    }

    /// The lines of Accept-Contact, Reject-Contact, Answer-Mode or Priv-Answer-Mode.
    pub fn headers(&self, name: Header) -> impl Iterator<Item = &str> {
        let (invite, uri_headers) = match self.initiation {
            Initiation::OnDemand => (Some(self.message), &[][..]),
            Initiation::Refer { uri_headers, .. } => (None, uri_headers),
        };
        let in_uri = uri_headers.iter().filter(move |(other, _)| *other == name).map(|(_, value)| value.trim_ascii());
        invite.into_iter().flat_map(move |invite| invite.headers(name)).chain(in_uri)
    }

    /// The mode in Answer-Mode or in Priv-Answer-Mode (RFC 5373).
    pub fn answer_mode(&self, name: Header) -> Option<AnswerMode> {
        self.headers(name).next().and_then(AnswerMode::parse)
    }

    pub fn commencement(&self) -> Commencement {
        Commencement::new(self.answer_mode(Header::PrivAnswerMode), self.answer_mode(Header::AnswerMode))
    }

    /// A copy of Accept-Contact and Reject-Contact (RFC 3841).
    pub fn caller_preferences(&self) -> Content {
        Content::new()
            .headers(Header::AcceptContact, self.headers(Header::AcceptContact))
            .headers(Header::RejectContact, self.headers(Header::RejectContact))
    }

    /// The caller preferences and the identity of the caller, for the controlling function (6.3.2.1.3).
    pub fn forwarded_headers(&self, caller: &CallParty) -> Content {
        let is_trusted = !matches!(self.sender, Sender::Authenticated(_));
        caller.add_asserted_identity(self.message, is_trusted, self.caller_preferences())
    }

    pub fn resource_priority(&self) -> Vec<String> {
        self.message.list(Header::ResourcePriority).map(str::to_owned).collect()
    }

    /// The limit on concurrent calls that applies to this request. An urgent call is exempt.
    pub fn call_limit(&self, limit: Option<u32>) -> Option<u32> {
        limit.filter(|_| !self.claimed_urgency.is_raised())
    }
}

/// The commencement mode of an invitation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Commencement {
    /// Neither header is present, so the answer mode of the callee decides.
    Unspecified,
    /// `Answer-Mode`.
    Requested(AnswerMode),
    /// `Priv-Answer-Mode: Auto`.
    Forced,
    /// `Priv-Answer-Mode: Manual`, and any `Answer-Mode`.
    ForcedManual(Option<AnswerMode>),
}

impl Commencement {
    /// `privileged` is the mode in Priv-Answer-Mode, and `ordinary` is the mode in Answer-Mode.
    pub fn new(privileged: Option<AnswerMode>, ordinary: Option<AnswerMode>) -> Self {
        match privileged {
            Some(AnswerMode::Automatic) => Self::Forced,
            Some(AnswerMode::Manual) => Self::ForcedManual(ordinary),
            None => ordinary.map_or(Self::Unspecified, Self::Requested),
        }
    }

    pub fn of(invite: &Message) -> Self {
        let mode = |name| invite.header(name).and_then(AnswerMode::parse);
        Self::new(mode(Header::PrivAnswerMode), mode(Header::AnswerMode))
    }
}
