//! The options of an outgoing call.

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

/// The configuration of a [`Client`](super::Client): the user, the server, and the client's behaviour. Start with
/// [`ClientConfig::new`], and then set the fields that differ from the defaults.
///
/// A client with a password, an access token or both logs on: it registers and requests service authorisation. A client
/// with neither is a *fixed position*. A fixed position does not register. It asserts its own identity, from an address
/// that the server trusts.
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
    /// The user's public identity at the SIP layer. Default: the same as `user`.
    pub public_identity: Identity,
    /// The password for digest authentication at the server's registrar or at the IMS core.
    pub password: Option<Secret>,
    /// The access token from the identity management server. The token is required behind an IMS core.
    pub access_token: Option<Secret>,
    /// The user's keys from the key management server (KMS). The keys are required unless `protection` is
    /// [`Protection::off`].
    pub keys: Option<Keys>,
    /// The protection of signalling and media. Default: everything is protected.
    pub protection: Protection,
    /// The MC client ID: a `urn:uuid:` that stays the same for this installation. Default: `None`, which makes a new ID
    /// for each client.
    pub client_id: Option<String>,
    /// The services to log on for. Default: MCVideo and MCPTT.
    pub services: Vec<Service>,
    /// The address to which SIP is sent: the server, or the IMS core. The client rejects calls from any other host.
    pub server: SocketAddr,
    /// Further servers, which are tried in turn when logging on at `server` fails. They must have the same IP version
    /// as `server`.
    pub fallback_servers: Vec<SocketAddr>,
    /// The transport for SIP. Default: UDP.
    pub transport: Transport,
    /// The certificates for [`Transport::Tls`].
    pub tls: TlsOptions,
    /// The domain of the server's public service identities. Default: the domain of `user`.
    pub domain: String,
    /// The local address for SIP. A fixed position must listen at its configured contact. Default: `None`, which is any
    /// free port.
    pub listen: Option<SocketAddr>,
    /// The user's answer mode setting. With `Automatic`, a call connects without ringing if the caller asks for that.
    /// With `Manual`, calls ring. A forced call always connects without ringing. Default: `Automatic`.
    pub answer_mode: AnswerMode,
    /// The highest floor or transmission priority to request. Default: the highest possible priority, which the server
    /// lowers to the user's limit.
    pub max_priority: Priority,
    /// Whether a request to send is queued if the server cannot grant the request at once. Default: `true`.
    pub queueing: bool,
    /// Whether the user must confirm a grant from the queue. If `true`, the client gives
    /// [`Event::GrantOffered`](super::Event::GrantOffered), and the user has to request again. Default: `false`.
    pub confirm_queued_grants: bool,
    /// Whether the client requests every video transmission by itself. If `false`, the client receives only the
    /// transmissions that are passed to [`Call::start_receiving`](super::Call::start_receiving). Default: `true`.
    pub receive_all: bool,
    /// The AMR-WB packing in our SDP offers. An answer always uses the packing of its offer.
    pub speech_packing: Packing,
    /// The most calls at one time. A further incoming call is rejected as busy. Calls that are less urgent than the
    /// incoming call do not count. Default: 16.
    pub max_calls: usize,
    /// The number of pre-established sessions to keep for each service. Each session carries one call at a time. The
    /// server keeps up to 64 sessions for one user. Default: 0.
    pub pre_established: usize,
    /// Our location, for emergency calls and alerts. [`Client::report_location`](super::Client::report_location)
    /// replaces the value.
    pub location: Option<Location>,
    /// Set this field if the user will raise an emergency or an alert as soon as the client runs. An overloaded server
    /// then handles the first log-on ahead of its queue. If the log-on is slow,
    /// [`Client::connect`](super::Client::connect) returns early, and the log-on continues alongside the emergency.
    /// Default: `false`.
    pub starts_in_emergency: bool,
    /// The DSCP values with which our packets are marked.
    pub dscp: Dscp,
    /// Whether ordinary calls are probed periodically. The load generator holds thousands of calls, and turns the
    /// probes off to measure the cost of the calls alone.
    pub(crate) probes_ordinary_calls: bool,
    pub(crate) documents: Documents,
}

impl ClientConfig {
    /// The default configuration for `user` on `server`.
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

    /// Whether the client registers. Otherwise the client is a fixed position.
    pub(crate) fn logs_on(&self) -> bool {
        self.password.is_some() || self.access_token.is_some()
    }
}

#[cfg(feature = "server")]
impl ClientConfig {
    /// The client configuration for a user in a server's configuration. The password is included if the server has it
    /// in clear. A fixed position listens at its contact. The keys are not loaded.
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
        let crate::call::Protection { switches, ref identity, has_keys } = config.settings.protection;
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

/// The certificates that a client trusts and presents over TLS. All files are in PEM format.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct TlsOptions {
    /// The name that the server's certificate must have. Default: `None`, which is [`ClientConfig::domain`].
    pub server_name: Option<String>,
    /// The file with the trusted CA certificates. Default: `None`, which uses the system's certificates.
    pub ca_file: Option<PathBuf>,
    /// The file with our certificate chain and the file with its private key, for a server that asks for a client
    /// certificate.
    pub certificate_and_key_files: Option<(PathBuf, PathBuf)>,
}

/// The kind of a call, which decides who takes part and who may send.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum CallKind {
    /// A private call between two users. Either user may send.
    Private,
    /// A private call in which only the caller sends. MCVideo only.
    VideoPush,
    /// A private call in which only the callee sends. MCVideo only.
    VideoPull,
    /// An ad hoc group call to users whom the caller chooses, by a list or by criteria.
    Adhoc,
    /// A prearranged group call. The server invites all affiliated members of the group.
    Prearranged,
    /// A chat group call. Nobody is invited, and each member joins when the member likes.
    Chat,
}

impl CallKind {
    /// Whether this is a group call, which may have more than two participants.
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

/// The description of a call to place with [`Client::call`](super::Client::call).
///
/// By default the call is a private call with floor or transmission control, and the callee's setting decides whether
/// the call rings. The builder methods change these defaults.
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

/// The called party of a call, or the recipients of an alert.
#[derive(Clone, Debug)]
pub(super) enum Target {
    /// One user, group or functional alias.
    One(Identity),
    List(Vec<Identity>),
    Criteria(String),
    /// The session identity of a running ad hoc call.
    Session(String),
}

impl CallOptions {
    /// A private call to the user whose MC ID is `callee`. To call a group, pass the group's ID and set [`Self::kind`].
    pub fn new(service: Service, callee: Identity) -> Self {
        Self::to(service, CallKind::Private, Target::One(callee))
    }

    /// A private call to the user who holds a functional alias.
    pub fn to_alias(service: Service, alias: Identity) -> Self {
        Self { calls_alias: true, ..Self::new(service, alias) }
    }

    /// An ad hoc group call to these users. A functional alias in the list stands for all of its holders.
    pub fn adhoc(service: Service, users: impl IntoIterator<Item = Identity>) -> Self {
        Self::to(service, CallKind::Adhoc, Target::List(users.into_iter().collect()))
    }

    /// An ad hoc group call to all users who meet the criteria. The server defines the syntax of the criteria. An
    /// example for a Callout server is `near:48.85,2.35,500`.
    pub fn adhoc_by_criteria(service: Service, criteria: impl Into<String>) -> Self {
        Self::to(service, CallKind::Adhoc, Target::Criteria(criteria.into()))
    }

    /// An ad hoc group call to the users whom an ad hoc alert has reached. `group` is the
    /// [`Alert::group`](super::Alert::group) of that alert.
    pub fn to_alert_group(service: Service, group: Identity) -> Self {
        Self::adhoc(service, []).with_alert_group(group)
    }

    /// Rejoins an ad hoc call. `session` is the value that [`Call::session`](super::Call::session) returned. Returns
    /// `None` if `session` is not a SIP URI. To rejoin a prearranged or chat call, call the group instead.
    pub fn rejoin(service: Service, session: &str) -> Option<Self> {
        let is_uri = session.bytes().all(|octet| octet.is_ascii_graphic() && !b"<>\"".contains(&octet))
            && Uri::parse(session).is_some();
        is_uri.then(|| Self::to(service, CallKind::Adhoc, Target::Session(session.to_owned())))
    }

    /// Sets the kind of call: video push, video pull, prearranged group or chat group.
    pub fn kind(self, kind: CallKind) -> Self {
        Self { kind, ..self }
    }

    /// Makes an ad hoc or prearranged call a broadcast call, in which only we send. The call ends when we release the
    /// permission to send.
    pub fn broadcast(self) -> Self {
        Self { is_broadcast: true, ..self }
    }

    /// Shows this functional alias to the other participants, provided that the alias is active for our user.
    pub fn as_alias(self, alias: Identity) -> Self {
        Self { alias: Some(alias), ..self }
    }

    /// Requests automatic or manual commencement at the callee.
    pub fn answer_mode(self, mode: AnswerMode) -> Self {
        Self { answer_mode: Some(mode), ..self }
    }

    /// Forces automatic commencement, whatever the callee's setting is. The user needs the right
    /// `allow-force-auto-answer`.
    pub fn force_answer(self) -> Self {
        Self { forces_answer: true, ..self }
    }

    /// Sets the call up without floor or transmission control, so that both parties may send at any time.
    pub fn without_control(self) -> Self {
        Self { has_control: false, ..self }
    }

    /// Adds an implicit request to send to the INVITE, which saves a round trip.
    pub fn request_to_send(self) -> Self {
        Self { requests_to_send: true, ..self }
    }

    /// Makes the call an emergency call. Placing the call sets the user's emergency state.
    pub fn emergency(self) -> Self {
        Self { urgency: Urgency::Emergency, ..self }
    }

    /// Like [`Self::emergency`], and also sends an emergency alert to the group or the callee. For an ad hoc call, send
    /// the alert before the call instead (see [`Self::to_alert_group`]).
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
