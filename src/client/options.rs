//! What a user of the library chooses: who the client is, and what kind of call it makes.

use std::net::SocketAddr;
use std::path::PathBuf;

use super::Protection;
use super::documents::Documents;
use crate::keys::Keys;
use crate::security::digest::Secret;
use crate::sip::Transport;
use crate::wire::amr::Packing;
use crate::wire::control::Priority;
use crate::wire::identity::Identity;
use crate::wire::location::Location;
use crate::wire::rights::Scope;
use crate::wire::service::Service;
use crate::wire::sip::{AnswerMode, Uri};
use crate::wire::urgency::{Dscp, Urgency};
use crate::wire::xml::info::SessionType;

/// Who a [`Client`](super::Client) is, and where its server is.
///
/// With a password, a token or both, it logs on. With neither it is a fixed position, which asserts its own
/// identity.
///
/// ```
/// use callout::{ClientConfig, Protection, Transport};
///
/// let mut config = ClientConfig::new("sip:alice@mc.example.org".parse()?, "192.0.2.1:5060".parse()?);
/// config.password = Some("alice-in-the-lab".into());
/// config.transport = Transport::Tcp;
/// config.protection = Protection::off();
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ClientConfig {
    /// The user's MCVideo ID and MCPTT ID.
    pub user: Identity,
    /// The user's identity at the SIP layer. At first, the same as `user`.
    pub public_identity: Identity,
    /// For the server's registrar, or that of the IMS core.
    pub password: Option<Secret>,
    /// From the identity management server. Behind an IMS core it is needed.
    pub access_token: Option<Secret>,
    /// From the key management server. They are needed unless `protection` is [`Protection::off`].
    pub keys: Option<Keys>,
    /// What is protected.
    pub protection: Protection,
    /// A `urn:uuid:` that stays with this installation. At first `None`, which is a new one each time.
    pub client_id: Option<String>,
    /// Those to log on for. At first both.
    pub services: Vec<Service>,
    /// Where SIP is sent: the server, or the IMS core. Calls from any other host are refused.
    pub server: SocketAddr,
    /// Tried in turn when logging on there fails. They must be of the same IP version.
    pub fallback_servers: Vec<SocketAddr>,
    /// At first, UDP.
    pub transport: Transport,
    /// For [`Transport::Tls`].
    pub tls: TlsOptions,
    /// The domain of the server's service identities. At first, that of `user`.
    pub domain: String,
    /// Where to listen for SIP: a fixed position's contact. At first `None`, which is any free port.
    pub listen: Option<SocketAddr>,
    /// `Automatic`, as at first, lets a caller who asks for it connect without ringing. A forced call
    /// always does.
    pub answer_mode: AnswerMode,
    /// The highest priority to ask for. At first the highest there is, which the server lowers to the user's.
    pub max_priority: Priority,
    /// Whether a request that cannot be granted at once waits in the queue, as at first.
    pub queueing: bool,
    /// Whether a grant from the queue is only offered, until the user asks again. At first it is not.
    pub confirm_queued_grants: bool,
    /// Whether every video transmission is asked for, as at first, or only those given to
    /// [`Call::start_receiving`](super::Call::start_receiving).
    pub receive_all: bool,
    /// How to offer speech. An answer follows its offer.
    pub speech_packing: Packing,
    /// Beyond this many calls, a new one is answered as busy. Less urgent ones do not count. At first 16.
    pub max_calls: usize,
    /// How many pre-established sessions to keep for each of the services, each for one call at a time. At first
    /// none. The server keeps up to 64 for one user.
    pub pre_established: usize,
    /// Where we are, for emergency calls and alerts, until [`Client::report_location`](super::Client::report_location)
    /// says otherwise.
    pub location: Option<Location>,
    /// The user has an emergency or an alert to raise as soon as the client runs. The first log-on then passes the queue
    /// of an overloaded server, and goes on beside the emergency if it is slow. At first false.
    pub starts_in_emergency: bool,
    /// How our packets are marked.
    pub dscp: Dscp,
    /// The load generator holds calls by the thousand, and measures what they cost without these probes.
    pub(crate) probes_ordinary_calls: bool,
    pub(crate) documents: Documents,
}

impl ClientConfig {
    /// The usual settings for `user` on `server`.
    pub fn new(user: Identity, server: SocketAddr) -> Self {
        Self {
            public_identity: user.clone(),
            domain: user.domain().map_or_else(|| server.to_string(), str::to_owned),
            user,
            password: None,
            access_token: None,
            keys: None,
            protection: Protection::default(),
            client_id: None,
            services: Service::ALL.into(),
            server,
            fallback_servers: Vec::new(),
            tls: TlsOptions::default(),
            transport: Transport::Udp,
            listen: None,
            answer_mode: AnswerMode::Automatic,
            max_priority: Priority(u8::MAX),
            queueing: true,
            confirm_queued_grants: false,
            receive_all: true,
            speech_packing: Packing::default(),
            max_calls: 16,
            pre_established: 0,
            location: None,
            starts_in_emergency: false,
            dscp: Dscp::default(),
            probes_ordinary_calls: true,
            documents: Documents::default(),
        }
    }

    pub(crate) fn logs_on(&self) -> bool {
        self.password.is_some() || self.access_token.is_some()
    }
}

#[cfg(feature = "server")]
impl ClientConfig {
    /// The client of a user in a server's configuration, with its password if that is in clear. A fixed
    /// position listens at its contact. Its keys are not read.
    pub(crate) fn of_user(config: &crate::config::Config, user: &crate::directory::User) -> Option<Self> {
        use crate::security::digest::Password;

        let listeners = &config.settings.listeners;
        let fixed = user
            .contact
            .as_ref()
            .and_then(|contact| contact.target.hop_to(contact.target.at(contact.target.ip()?), listeners));
        let (transport, server) = fixed
            .map(|hop| (hop.transport, hop.local))
            .or(listeners.first().map(|own| (own.transport, own.address)))?;
        let route =
            config.partners.node_of_fixed_position(user).map(|it| &config.partners.server(it.server).route.target);
        let server = route.and_then(|route| Some(route.at(route.ip()?).address)).unwrap_or(server);
        let mut documents = Documents::default();
        documents.priorities = Service::ALL.map(|service| config.settings.of(service).resource_priorities.clone());
        let crate::settings::Protection { switches, ref identity, has_keys } = config.settings.protection;
        let protection = Protection {
            confidentiality: switches.confidentiality,
            integrity: switches.integrity,
            control: Some(switches.control),
            server_identity: identity.parse().ok(),
            ..if has_keys { Protection::default() } else { Protection::off() }
        };
        Some(Self {
            documents,
            protection,
            dscp: config.settings.dscp,
            public_identity: user.public_identity.clone(),
            password: if let Some(Password::Clear(password)) = &user.password { Some(password.clone()) } else { None },
            domain: config.settings.domain.clone(),
            transport,
            listen: fixed.map(|hop| hop.remote),
            ..Self::new(user.id.clone(), server)
        })
    }
}

/// Whom a client believes over TLS, and what it shows. The files are PEM.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct TlsOptions {
    /// The name in the server's certificate. At first `None`, which is the domain.
    pub server_name: Option<String>,
    /// The CA certificates. At first `None`, which is the system's.
    pub ca_file: Option<PathBuf>,
    /// Our certificate chain and its key, for a server that asks.
    pub certificate_and_key_files: Option<(PathBuf, PathBuf)>,
}

/// Who is in a call, and who may send.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum CallKind {
    /// Two parties, and either may send.
    Private,
    /// The caller alone. MCVideo only.
    VideoPush,
    /// The callee alone. MCVideo only.
    VideoPull,
    /// Users whom the caller has chosen, by a list or by criteria.
    Adhoc,
    /// The affiliated members of a group, who are all invited.
    Prearranged,
    /// The members of a group, who each join when they like.
    Chat,
}

impl CallKind {
    /// Whether it may have more than two participants.
    pub fn is_group(self) -> bool {
        matches!(self, Self::Adhoc | Self::Prearranged | Self::Chat)
    }

    pub(super) fn scope(self) -> Scope {
        match self {
            Self::Private | Self::VideoPush | Self::VideoPull => Scope::Private,
            Self::Adhoc => Scope::Adhoc,
            Self::Prearranged | Self::Chat => Scope::Group,
        }
    }

    pub(super) fn session_type(self) -> SessionType {
        match self {
            Self::Private => SessionType::Private,
            Self::VideoPush => SessionType::VideoPush,
            Self::VideoPull => SessionType::VideoPull,
            Self::Adhoc => SessionType::Adhoc,
            Self::Prearranged => SessionType::Prearranged,
            Self::Chat => SessionType::Chat,
        }
    }

    pub(super) fn of(session_type: &SessionType) -> Option<Self> {
        [Self::Private, Self::VideoPush, Self::VideoPull, Self::Adhoc, Self::Prearranged, Self::Chat]
            .into_iter()
            .find(|kind| kind.session_type() == *session_type)
    }
}

/// A call to make. As it starts out, it is a private call with floor or transmission control, and
/// the callee's setting decides whether it rings.
///
/// ```
/// use callout::{AnswerMode, CallKind, CallOptions, Service};
///
/// let private = CallOptions::new(Service::McVideo, "sip:bob@mc.example.org".parse()?).answer_mode(AnswerMode::Automatic);
/// let group = CallOptions::new(Service::McPtt, "sip:fire-north@mc.example.org".parse()?);
/// let mayday = group.kind(CallKind::Prearranged).emergency_with_alert().request_to_send();
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct CallOptions {
    pub(super) service: Service,
    pub(super) target: Target,
    pub(super) calls_alias: bool,
    pub(super) alias: Option<Identity>,
    pub(super) is_broadcast: bool,
    pub(super) kind: CallKind,
    pub(super) answer_mode: Option<AnswerMode>,
    pub(super) forces_answer: bool,
    pub(super) has_control: bool,
    pub(super) requests_to_send: bool,
    pub(super) urgency: Urgency,
    pub(super) with_alert: bool,
    pub(super) calls_alert_group: bool,
}

#[derive(Clone, Debug)]
pub(super) enum Target {
    One(Identity),
    List(Vec<Identity>),
    Criteria(String),
    Session(String),
}

impl CallOptions {
    /// A call to the user whose MC ID is `callee`, or with [`Self::kind`] to that group.
    pub fn new(service: Service, callee: Identity) -> Self {
        Self::to(service, CallKind::Private, Target::One(callee))
    }

    /// A private call to whoever holds a functional alias.
    pub fn to_alias(service: Service, alias: Identity) -> Self {
        Self { calls_alias: true, ..Self::new(service, alias) }
    }

    /// An ad hoc group call to these users. An alias stands for its holders.
    pub fn adhoc(service: Service, users: impl IntoIterator<Item = Identity>) -> Self {
        Self::to(service, CallKind::Adhoc, Target::List(users.into_iter().collect()))
    }

    /// An ad hoc group call to whoever meets criteria, in the server's language: `near:48.85,2.35,500`.
    pub fn adhoc_by_criteria(service: Service, criteria: impl Into<String>) -> Self {
        Self::to(service, CallKind::Adhoc, Target::Criteria(criteria.into()))
    }

    /// An ad hoc group call to those whom an ad hoc alert has reached, by its [`Alert::group`](super::Alert::group).
    pub fn to_alert_group(service: Service, group: Identity) -> Self {
        Self::adhoc(service, []).with_alert_group(group)
    }

    /// Back into an ad hoc call, by what [`Call::session`](super::Call::session) gave. `None` if that is no
    /// SIP URI. A group's call is rejoined by calling the group.
    pub fn rejoin(service: Service, session: &str) -> Option<Self> {
        let is_uri = session.bytes().all(|octet| octet.is_ascii_graphic() && !b"<>\"".contains(&octet))
            && Uri::parse(session).is_some();
        is_uri.then(|| Self::to(service, CallKind::Adhoc, Target::Session(session.to_owned())))
    }

    /// Makes it a push or a pull call, or a call to a prearranged or a chat group.
    pub fn kind(self, kind: CallKind) -> Self {
        Self { kind, ..self }
    }

    /// An ad hoc or prearranged call in which only we send. It ends with our turn.
    pub fn broadcast(self) -> Self {
        Self { is_broadcast: true, ..self }
    }

    /// Shows the others this functional alias, if it is active for us.
    pub fn as_alias(self, alias: Identity) -> Self {
        Self { alias: Some(alias), ..self }
    }

    /// Asks for automatic or manual commencement.
    pub fn answer_mode(self, mode: AnswerMode) -> Self {
        Self { answer_mode: Some(mode), ..self }
    }

    /// Connects whatever the callee's setting is. It needs the right `allow-force-auto-answer`.
    pub fn force_answer(self) -> Self {
        Self { forces_answer: true, ..self }
    }

    /// Lets both parties send whenever they like.
    pub fn without_control(self) -> Self {
        Self { has_control: false, ..self }
    }

    /// Asks for permission to send in the invitation itself, which saves a round trip.
    pub fn request_to_send(self) -> Self {
        Self { requests_to_send: true, ..self }
    }

    /// Makes it an emergency call, and sets the emergency state.
    pub fn emergency(self) -> Self {
        Self { urgency: Urgency::Emergency, ..self }
    }

    /// The same, with an alert to the group or the callee. An ad hoc alert is sent before its call instead.
    pub fn emergency_with_alert(self) -> Self {
        Self { with_alert: true, ..self.emergency() }
    }

    /// Makes a group call an imminent peril call.
    pub fn imminent_peril(self) -> Self {
        Self { urgency: Urgency::ImminentPeril, with_alert: false, ..self }
    }

    pub(crate) fn with_alert_group(self, group: Identity) -> Self {
        Self { calls_alert_group: true, target: Target::One(group), ..self }
    }

    pub(crate) fn call_kind(&self) -> CallKind {
        self.kind
    }

    pub(crate) fn has_alert(&self) -> bool {
        self.with_alert
    }

    pub(crate) fn is_emergency(&self) -> bool {
        self.urgency == Urgency::Emergency
    }

    pub(crate) fn is_urgent(&self) -> bool {
        self.urgency.is_raised()
    }

    pub(super) fn starts_adhoc_call(&self) -> bool {
        self.kind == CallKind::Adhoc && !matches!(self.target, Target::Session(_))
    }

    pub(super) fn callee(&self) -> Option<&Identity> {
        if let Target::One(callee) = &self.target { Some(callee) } else { None }
    }

    fn to(service: Service, kind: CallKind, target: Target) -> Self {
        Self {
            service,
            target,
            calls_alias: false,
            alias: None,
            is_broadcast: false,
            kind,
            answer_mode: None,
            forces_answer: false,
            has_control: true,
            requests_to_send: false,
            urgency: Urgency::Normal,
            with_alert: false,
            calls_alert_group: false,
        }
    }

    pub(super) fn has_implicit_request(&self) -> bool {
        self.requests_to_send && self.has_control && self.kind != CallKind::VideoPull
    }
}
