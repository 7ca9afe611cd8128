//! Dialogs (RFC 3261 12): the state that two user agents share, and the addressing of a request within a dialog.

use rand::rngs::StdRng;

use super::transaction::{Branch, Command, RequestKind};
use super::{Hop, IncomingRequest, Transmit};
use crate::security::SecurityContext;
use crate::wire::sip::{Content, Head, Header, Message, Method, NameAddr, Uri};
use crate::wire::text::Span;

#[cfg(feature = "server")]
use crate::snapshot;

/// The most PRACKs that are sent for one INVITE, over all of its forks.
pub const MAX_PRACKS: u32 = 64;

/// The state of one dialog (12.1). Before the first response, the value also serves to write the request that starts
/// the dialog.
#[derive(Clone, Debug)]
pub struct Dialog {
    call_id: Box<str>,
    /// The values of From (`local`) and To (`remote`) in our requests, with their tags.
    local: Box<str>,
    remote: Box<str>,
    /// The position of our tag in `local`.
    local_tag: Span,
    remote_target: Box<str>,
    routes: Box<[Box<str>]>,
    local_cseq: u32,
    remote_cseq: Option<u32>,
    hop: Hop,
    pub security: SecurityContext,
    role: Role,
}

/// Our role in the request that started the dialog.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Role {
    /// We are the UAC, and no response has established the dialog yet.
    UacPending,
    /// We are the UAC, and a response has established the dialog.
    Uac,
    /// We are the UAS.
    Uas,
}

/// The addresses of a request that is to start a dialog.
pub struct DialogAddresses<'a> {
    pub call_id: String,
    pub from: &'a str,
    pub tag: &'a str,
    pub to: &'a str,
    pub target: &'a str,
    /// The values of Route.
    pub routes: &'a [String],
    pub hop: Hop,
    pub security: SecurityContext,
}

impl Dialog {
    /// Makes a dialog from the facts that are known before any response. They are enough to write the first request.
    pub fn before_response(addresses: DialogAddresses<'_>) -> Self {
        let local = ["<", addresses.from, ">;tag=", addresses.tag].concat();
        Self {
            remote: ["<", addresses.to, ">"].concat().into(),
            remote_target: addresses.target.into(),
            routes: addresses.routes.iter().map(|route| route.as_str().into()).collect(),
            security: addresses.security,
            ..Self::with_local_side(addresses.call_id.into(), local.into(), addresses.hop, Role::UacPending)
        }
    }

    /// Makes the dialog that we create as UAS by responding to a request with `tag` (12.1.1).
    pub fn as_uas(incoming: &IncomingRequest, source: Hop, tag: &str) -> Self {
        let request = &incoming.message;
        let from = request.header(Header::From).unwrap_or_default();
        let local = [request.header(Header::To).unwrap_or_default(), ";tag=", tag].concat();
        Self {
            remote: from.into(),
            remote_target: target_of(request, from).into(),
            routes: request.list(Header::RecordRoute).map(Into::into).collect(),
            remote_cseq: Some(request.cseq()),
            security: incoming.security.clone(),
            ..Self::with_local_side(request.call_id().into(), local.into(), source, Role::Uas)
        }
    }

    /// Makes the dialog that `response` creates for us as UAC (12.1.2).
    pub fn as_uac(response: &Message, hop: Hop) -> Self {
        let local = response.header(Header::From).unwrap_or_default();
        let mut dialog = Self::with_local_side(response.call_id().into(), local.into(), hop, Role::UacPending);
        dialog.local_cseq = response.cseq();
        dialog.confirm(response);
        dialog
    }

    /// Establishes the dialog from a response. Only the remote side is taken from the response, so the peer cannot
    /// change our own side.
    pub fn confirm(&mut self, response: &Message) {
        self.remote = response.header(Header::To).unwrap_or_default().into();
        self.remote_target = target_of(response, &self.remote).into();
        self.routes = response.list(Header::RecordRoute).map(Into::into).collect();
        self.routes.reverse();
        self.role = Role::Uac;
    }

    /// Builds the next request in the early dialog of a provisional response. All forks share our sequence numbers.
    pub fn early_request(&mut self, response: &Message, method: Method, branch: Branch, content: &Content) -> Transmit {
        let mut early = self.clone();
        early.confirm(response);
        self.local_cseq += 1;
        early.request(method, branch, content)
    }

    /// Builds the ACK for a 2xx. The ACK has the sequence number of its INVITE, even if other requests have followed
    /// the INVITE.
    pub fn ack_for(&mut self, response: &Message, branch: Branch) -> Transmit {
        let latest = std::mem::replace(&mut self.local_cseq, response.cseq());
        let ack = self.request(Method::Ack, branch, &Content::new());
        self.local_cseq = latest;
        ack
    }

    /// Skips the sequence numbers that PRACKs may have used. A caller needs this if it does not know how many PRACKs
    /// were sent.
    pub fn skip_prack_cseqs(mut self) -> Self {
        self.local_cseq = self.local_cseq.saturating_add(MAX_PRACKS);
        self
    }

    /// Whether we sent the request that started the dialog.
    pub fn is_uac(&self) -> bool {
        self.role != Role::Uas
    }

    pub fn hop(&self) -> Hop {
        self.hop
    }

    /// Changes the hop. This serves requests that keep one Call-ID outside a real dialog, as the requests of a
    /// registration do.
    pub fn set_hop(&mut self, hop: Hop) {
        self.hop = hop;
    }

    pub fn call_id(&self) -> &str {
        &self.call_id
    }

    pub fn remote_target(&self) -> &str {
        &self.remote_target
    }

    /// Whether a response has established the dialog.
    pub fn is_confirmed(&self) -> bool {
        self.role != Role::UacPending
    }

    pub fn local_tag(&self) -> &str {
        self.local_tag.of(&self.local)
    }

    pub fn remote_tag(&self) -> &str {
        NameAddr::parse(&self.remote).and_then(|address| address.tag()).unwrap_or_default()
    }

    pub fn routes(&self) -> impl Iterator<Item = &str> {
        self.routes.iter().map(|route| &**route)
    }

    /// Whether the Call-ID and both tags of a received request match this dialog.
    pub fn matches(&self, request: &Message) -> bool {
        request.call_id() == &*self.call_id
            && request.tag_of_to() == Some(self.local_tag())
            && request.tag_of_from() == self.remote_tag()
    }

    /// Records the sequence number of a received request and returns true, unless the request is out of order (12.2.2).
    pub fn accept_cseq(&mut self, request: &Message) -> bool {
        let in_order = self.remote_cseq.is_none_or(|last| request.cseq() > last);
        if in_order {
            self.remote_cseq = Some(request.cseq());
        }
        in_order
    }

    pub fn refresh_target(&mut self, message: &Message) {
        if let Some(contact) = contact_of(message) {
            self.remote_target = contact.into();
        }
    }

    /// Records where a request came from, so that our requests use the connection that the peer last used.
    pub fn record_source(&mut self, source: Hop) {
        self.hop = Hop { routing: self.hop.routing, server: self.hop.server, ..source };
    }

    /// Builds the command for the next non-INVITE request. Also returns the branch, which identifies the response.
    pub fn request_command(&mut self, method: Method, content: &Content, random: &mut StdRng) -> (Branch, Command) {
        let branch = Branch::new(random);
        (branch, Command::Request { branch, kind: RequestKind::Other, transmit: self.request(method, branch, content) })
    }

    /// Builds the next request (12.2.1.1). An ACK keeps the sequence number of its INVITE.
    pub fn request(&mut self, method: Method, branch: Branch, content: &Content) -> Transmit {
        self.local_cseq = self.local_cseq.wrapping_add(u32::from(method != Method::Ack));
        let first_route = self.routes.first().and_then(|route| NameAddr::parse(route)).map(|route| route.uri);
        let hop = match first_route {
            // Outside a dialog the caller has chosen the hop.
            _ if self.role == Role::UacPending => self.hop,
            route => self.hop.towards(route.unwrap_or(&self.remote_target)),
        };
        // 12.2.1.1: a strict router takes the place of the Request-URI.
        let strict = first_route.filter(|uri| Uri::parse(uri).is_some_and(|uri| uri.parameters.get("lr").is_none()));
        let mut head = Head::new(method);
        head.push(Header::Via, format_args!("SIP/2.0/{} {};branch={branch};rport", hop.transport, hop.local));
        // RFC 7332: a forwarded request brings its own Max-Forwards.
        if self.hop.server.is_none() || content.value_of(Header::MaxForwards).is_none() {
            head.push(Header::MaxForwards, 70);
        }
        head.push_local_address(Header::From, &self.local, self.local_tag());
        head.push(Header::To, &self.remote);
        head.push_call_id(&self.call_id);
        head.push(Header::CSeq, format_args!("{} {method}", self.local_cseq));
        self.routes().skip(usize::from(strict.is_some())).for_each(|route| head.push(Header::Route, route));
        if strict.is_some() {
            head.push(Header::Route, format_args!("<{}>", self.remote_target));
        }
        let message = head.write_request(strict.unwrap_or(&self.remote_target), &self.security.protect(content));
        Transmit { hop, message }
    }

    /// Makes a dialog whose remote side is still empty, and finds our tag in `local`.
    fn with_local_side(call_id: Box<str>, local: Box<str>, hop: Hop, role: Role) -> Self {
        let tag = NameAddr::parse(&local).and_then(|address| address.tag());
        Self {
            call_id,
            local_tag: tag.map_or(Span::default(), |tag| Span::within(&local, tag)),
            local,
            remote: Box::default(),
            remote_target: Box::default(),
            routes: Box::default(),
            local_cseq: 0,
            remote_cseq: None,
            hop,
            security: SecurityContext::default(),
            role,
        }
    }
}

#[cfg(feature = "server")]
impl Dialog {
    pub fn snapshot(&self, route: snapshot::SavedRoute) -> snapshot::Dialog {
        snapshot::Dialog {
            call_id: self.call_id.clone(),
            local: self.local.clone(),
            remote: self.remote.clone(),
            target: self.remote_target.clone(),
            routes: self.routes.clone(),
            local_cseq: self.local_cseq,
            remote_cseq: self.remote_cseq,
            is_uac: self.is_uac(),
            route,
        }
    }

    pub fn restore(saved: &snapshot::Dialog, hop: Hop, security: SecurityContext) -> Self {
        /// The sequence number jumps this far, in order to pass every request that was sent but not saved. RFC 3261
        /// 12.2.2 allows the gap.
        const CSEQ_JUMP: u32 = 1000;
        let role = if saved.is_uac { Role::Uac } else { Role::Uas };
        Self {
            remote: saved.remote.clone(),
            remote_target: saved.target.clone(),
            routes: saved.routes.clone(),
            local_cseq: saved.local_cseq.saturating_add(CSEQ_JUMP),
            // No transaction is left to absorb a retransmission of the peer's last request, so that request must be
            // accepted again.
            remote_cseq: saved.remote_cseq.and_then(|last| last.checked_sub(1)),
            security,
            ..Self::with_local_side(saved.call_id.clone(), saved.local.clone(), hop, role)
        }
    }
}

fn contact_of(message: &Message) -> Option<&str> {
    let uri = NameAddr::parse(message.list(Header::Contact).next()?)?.uri;
    Uri::parse(uri).map(|_| uri)
}

/// Returns the remote target. An RFC 2543 peer may send no Contact, and then its From or To address is used.
fn target_of<'a>(message: &'a Message, peer: &'a str) -> &'a str {
    let peer = || NameAddr::parse(peer).map(|address| address.uri).filter(|uri| Uri::parse(uri).is_some());
    contact_of(message).or_else(peer).unwrap_or("sip:anonymous@anonymous.invalid")
}
