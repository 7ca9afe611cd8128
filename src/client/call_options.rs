//! The options of an outgoing call.

use crate::wire::sip::{AnswerMode, Uri};
use crate::wire::{EmergencyScope, Identity, Service, SessionType, Urgency};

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
    /// A chat group call. Each member of the group joins when the member likes.
    Chat,
}

impl CallKind {
    /// Whether this is a group call, which may have more than two participants.
    pub fn is_group(self) -> bool {
        matches!(self, Self::Adhoc | Self::Prearranged | Self::Chat)
    }

    pub(super) fn scope(self) -> EmergencyScope {
        match self {
            Self::Private | Self::VideoPush | Self::VideoPull => EmergencyScope::Private,
            Self::Adhoc => EmergencyScope::Adhoc,
            Self::Prearranged | Self::Chat => EmergencyScope::Group,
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
/// let private = CallOptions::new(Service::McVideo, "sip:bob@mc.example.org".parse()?);
/// let automatic = private.answer_mode(AnswerMode::Automatic);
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
    pub(crate) kind: CallKind,
    pub(super) answer_mode: Option<AnswerMode>,
    pub(super) forces_answer: bool,
    pub(super) has_control: bool,
    pub(super) requests_to_send: bool,
    pub(crate) urgency: Urgency,
    pub(crate) with_alert: bool,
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
