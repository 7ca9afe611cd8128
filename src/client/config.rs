//! The configuration of a client: its user, its server, its protection, and the values from its documents.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;

use super::ClientError;
use crate::key_folder::Keys;
use crate::security::ProtectionPolicy;
use crate::security::digest::Secret;
use crate::security::mikey::{IdentityHiding, default_server_identity};
use crate::sip::Transport;
use crate::wire::amr::Packing;
use crate::wire::sip::AnswerMode;
use crate::wire::{
    Dscp, Identity, Location, MissingRight, Priority, ResourcePriorities, ResourcePriority, Rights, Service, Urgency,
};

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
    /// Whether calls send media keep-alives, and whether ordinary calls are probed periodically. The load generator
    /// holds thousands of calls, and turns both off to measure the cost of the calls alone.
    pub(crate) keeps_calls_alive: bool,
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
            keeps_calls_alive: true,
            documents: Documents::default(),
        }
    }

    pub(super) fn server_identity(&self) -> String {
        let named = self.protection.server_identity.as_ref();
        named.map_or_else(|| default_server_identity(&self.domain), Identity::to_string)
    }

    /// The KMS URI of a user (TS 24.281 6.2.8.3.9). The documents come first, as in the clause's on-network branch. The
    /// local settings come second, as in its off-network branch. `None` means our own KMS.
    pub(super) fn kms_of(&self, service: Service, user: &Identity) -> Option<&str> {
        let own = self.protection.kms_of_users.get(user).or(self.protection.kms.as_ref());
        self.documents.kms_of(service, user).or(own.map(String::as_str))
    }

    /// The Resource-Priority value for a request with this urgency.
    pub(super) fn resource_priority(&self, service: Service, urgency: Urgency) -> &ResourcePriority {
        self.documents.priorities[service.index()].of(urgency)
    }

    /// Whether the client registers. Otherwise the client is a fixed position.
    pub(crate) fn registers(&self) -> bool {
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
        let contact = user.contact.as_ref().map(|contact| &contact.target);
        let fixed = contact.and_then(|target| target.hop_to(target.at(target.ip()?), listeners));
        let (transport, server) = fixed
            .map(|hop| (hop.transport, hop.local))
            .or(listeners.first().map(|own| (own.transport, own.address)))?;
        let route =
            config.partners.node_of_fixed_position(user).map(|it| &config.partners.server(it.server).route.target);
        let server = route.and_then(|route| Some(route.at(route.ip()?).address)).unwrap_or(server);
        let priorities = Service::ALL.map(|service| config.settings.of(service).resource_priorities.clone());
        let crate::procedure_settings::ProtectionSettings { policy, ref identity, has_keys } =
            config.settings.protection;
        let protection = Protection {
            confidentiality: policy.confidentiality,
            integrity: policy.integrity,
            control: Some(policy.control),
            server_identity: identity.parse().ok(),
            ..if has_keys { Protection::default() } else { Protection::off() }
        };
        Some(Self {
            documents: Documents { priorities, ..Documents::default() },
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

/// The parts of a client's traffic that are protected with its [`Keys`]. By default, everything is
/// protected.
///
/// `confidentiality`, `integrity` and `control` must match the server's settings. Each end rejects a message that lacks
/// a protection which that end has turned on.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Protection {
    /// Whether identities, tokens and locations in XML bodies are encrypted.
    pub confidentiality: bool,
    /// Whether XML bodies are signed.
    pub integrity: bool,
    /// Whether RTCP and media control packets are sent as SRTCP. Default: `None`, which means on if `confidentiality`
    /// or `integrity` is on.
    pub control: Option<bool>,
    /// The policy for protecting speech and video from end to end with SRTP.
    pub media: MediaProtection,
    /// The identity for which the server has its keys. Default: `None`, which is `sip:mc-server@` followed by the
    /// domain.
    pub server_identity: Option<Identity>,
    /// The KMS URI of each user whose KMS is not `kms`. A KMS from [`ClientConfig::read_document`] takes precedence.
    pub kms_of_users: BTreeMap<Identity, String>,
    /// The KMS URI of all other users whom we call. Default: `None`, which is our own KMS.
    pub kms: Option<String>,
}

/// The policy for protecting a call's media from end to end. [`Call::is_end_to_end`](super::Call::is_end_to_end) tells
/// whether a call is protected.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "cli", derive(clap::ValueEnum))]
#[non_exhaustive]
pub enum MediaProtection {
    /// No call is made or taken without it
    Required,
    /// The same, but an emergency call goes in clear rather than not at all
    #[default]
    UnlessEmergency,
    /// Any call goes in clear if a party lacks its key
    Preferred,
    /// Calls are in clear, and protected ones are refused
    Off,
}

impl Protection {
    /// Turns all protection off, for a server that runs in clear. The client then needs no keys.
    pub fn off() -> Self {
        Self { confidentiality: false, integrity: false, media: MediaProtection::Off, ..Self::default() }
    }

    /// An I_MESSAGE is outside the encrypted XML, so it must hide the identities whenever the XML hides them.
    pub(super) fn identity_hiding(&self) -> IdentityHiding {
        if self.confidentiality { IdentityHiding::On } else { IdentityHiding::Off }
    }

    pub(crate) fn policy(&self) -> ProtectionPolicy {
        let Self { confidentiality, integrity, control, .. } = *self;
        ProtectionPolicy { confidentiality, integrity, control: control.unwrap_or(confidentiality || integrity) }
    }
}

impl Default for Protection {
    fn default() -> Self {
        Self {
            confidentiality: true,
            integrity: true,
            control: None,
            media: MediaProtection::default(),
            server_identity: None,
            kms_of_users: BTreeMap::new(),
            kms: None,
        }
    }
}

impl MediaProtection {
    pub(super) fn allows_clear(self, urgency: Urgency) -> bool {
        match self {
            Self::Required => false,
            Self::UnlessEmergency => urgency == Urgency::Emergency,
            Self::Preferred | Self::Off => true,
        }
    }
}

/// The values that a client has read from its configuration documents. The arrays are indexed by [`Service::index`].
#[derive(Clone, Debug, Default)]
pub struct Documents {
    pub rights: [Option<Rights>; Service::ALL.len()],
    pub priorities: [ResourcePriorities; Service::ALL.len()],
    pub kms_of_users: [BTreeMap<Identity, String>; Service::ALL.len()],
    /// The default KMS. One UE initial configuration serves both services.
    pub kms: Option<String>,
}

impl Documents {
    pub fn kms_of(&self, service: Service, user: &Identity) -> Option<&str> {
        self.kms_of_users[service.index()].get(user).or(self.kms.as_ref()).map(String::as_str)
    }

    /// Checks a right in the user profile (TS 24.281 6.2.8.3.1). Without a user profile, everything is allowed.
    pub fn check(
        &self,
        service: Service,
        rule: impl FnOnce(&Rights) -> Result<(), MissingRight>,
    ) -> Result<(), ClientError> {
        let outcome = self.rights[service.index()].as_ref().map_or(Ok(()), rule);
        outcome.map_err(|lack| ClientError::NotAllowed(format!("the user profile {lack}")))
    }
}
