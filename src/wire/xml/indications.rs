//! The indications in an info body that raise and cancel an emergency, an imminent peril or an alert. Ad hoc groups
//! have their own elements for an emergency and for an alert.

use std::sync::LazyLock;

use memchr::memmem::{self, Finder};

use super::info::Info;
use crate::wire::profile_rights::{EmergencyKind, EmergencyScope};
use crate::wire::urgency::Urgency;

impl Info {
    /// The indication for one kind of emergency, from the ordinary or the ad hoc element. `Some(false)` cancels.
    pub fn indication(&self, kind: EmergencyKind) -> Option<bool> {
        match kind {
            EmergencyKind::Alert => self.alert.max(self.adhoc_alert),
            EmergencyKind::ImminentPeril => self.imminent_peril,
            EmergencyKind::Emergency => self.emergency.max(self.adhoc_emergency),
        }
    }

    /// Sets the indication for one kind of emergency, in the element that `scope` uses.
    pub fn with_indication(
        mut self,
        kind: EmergencyKind,
        scope: EmergencyScope,
        value: impl Into<Option<bool>>,
    ) -> Self {
        *match (kind, scope) {
            (EmergencyKind::Alert, EmergencyScope::Adhoc) => &mut self.adhoc_alert,
            (EmergencyKind::Alert, _) => &mut self.alert,
            (EmergencyKind::ImminentPeril, _) => &mut self.imminent_peril,
            (EmergencyKind::Emergency, EmergencyScope::Adhoc) => &mut self.adhoc_emergency,
            (EmergencyKind::Emergency, _) => &mut self.emergency,
        } = value.into();
        self
    }

    /// Sets the indications for a call of this urgency. Outside an ad hoc call, an emergency always has an
    /// `<alert-ind>`, whether true or false.
    pub fn with_urgency(self, urgency: Urgency, scope: EmergencyScope, with_alert: bool) -> Self {
        let alert =
            (urgency == Urgency::Emergency && (with_alert || scope != EmergencyScope::Adhoc)).then_some(with_alert);
        let info = Self { alert, ..self };
        let Some(kind) = EmergencyKind::of(urgency) else { return info };
        info.with_indication(kind, scope, true)
    }

    pub fn urgency(&self) -> Urgency {
        let raised = EmergencyKind::ALL.into_iter().filter(|kind| self.indication(*kind) == Some(true));
        raised.map(EmergencyKind::urgency).max().unwrap_or_default()
    }

    /// The urgency that this body gives to a call or a group whose urgency was `previous`. `None` if the body has no
    /// indication of an emergency or an imminent peril.
    pub fn stated_urgency(&self, previous: Urgency) -> Option<Urgency> {
        match [EmergencyKind::Emergency, EmergencyKind::ImminentPeril].map(|kind| self.indication(kind)) {
            [None, None] => None,
            [None, Some(false)] if previous == Urgency::Emergency => Some(previous),
            _ => Some(self.urgency()),
        }
    }

    /// Whether a body has an indication that is not plainly false. The body is not parsed, and may be encrypted.
    pub fn may_indicate_emergency(body: &[u8]) -> bool {
        /// The number of octets searched on each side of a name. It is enough for an element's attributes and its
        /// wrapper.
        const MAX_SCAN: usize = 200;
        const NAMES: [&[u8]; 3] = [b"emergency", b"imminentperil", b"alert"];
        static SUFFIX: LazyLock<Finder<'_>> = LazyLock::new(|| Finder::new("-ind"));
        SUFFIX.find_iter(body).any(|at| {
            let (before, after) = (&body[..at], &body[at..body.len().min(at + MAX_SCAN)]);
            let tag = before.iter().rev().take(MAX_SCAN).take_while(|octet| **octet != b'<');
            let opens_indication = NAMES.iter().any(|name| before.ends_with(name)) && tag.last() != Some(&b'/');
            let content = &after[..memmem::find(after, b"</").unwrap_or(after.len())];
            let value = content.rsplit(|octet| *octet == b'>').next().unwrap_or_default().trim_ascii();
            opens_indication && !value.eq_ignore_ascii_case(b"false") && value != b"0"
        })
    }
}
