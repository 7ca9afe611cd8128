//! Callout's own element in the `<anyExt>` of an info body. docs/conformance.md gives the reason for each attribute.
//!
//! The element is signed with its body. It holds no identity, so it is not encrypted. Other makers' devices ignore it.
//!
//! A *statement* here is a message in which the controlling function reports the state of an emergency or an alert.

use std::fmt::{Display, Write};
use std::time::Duration;

use roxmltree::Node;

use crate::wire::Description;

const NAME: &str = "callout";
const NAMESPACE: &str = "urn:callout:info:1";

/// The attributes of the `<callout>` element.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CalloutExtension {
    /// The time of a statement. It puts the controlling function's statements in order, since SIP may reorder them.
    pub stated_at: Option<StatementTime>,
    /// The notification restates a state that the device may know already.
    pub is_restatement: bool,
    /// Identifies a client's request, and stays the same when the client retries. A refusal repeats the ID, which ties
    /// the refusal's signature to the request.
    pub request_id: Option<RequestId>,
    /// In a cancellation, the time at which the user asked to cancel. The cancellation may arrive much later.
    pub cancellation_time: Option<CancellationTime>,
    /// For the sender of an alert: whether any other user has acknowledged the alert.
    pub is_delivered: Option<bool>,
    /// In the receipt for a cancellation: the alert that was to be cancelled did not exist.
    pub had_no_alert: bool,
    /// Whether the media is protected. The SDP is not signed, so it must agree with this signed value.
    pub media: Option<MediaStatement>,
    /// In an INFO: whether a listener lacks the key under which a sender's media arrives.
    pub lacks_key: Option<bool>,
    /// Together with `lacks_key`: the ID of the newest GMK that the listener has.
    pub newest_key: Option<u32>,
    /// In a MESSAGE to a device: the reason why the server has removed the device's registration.
    pub deregistration: Option<DeregistrationCause>,
    /// In a participating function's PUBLISH: a device of the user may have restarted, and so may know of no emergency.
    pub has_started: bool,
    /// In a MESSAGE between nodes: the device has lost its leg in the group's call, and is to be invited.
    pub asks_for_invitation: bool,
}

/// The time of a statement, in microseconds of Unix time. Each value is made higher than the value before.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct StatementTime(pub u64);

/// The ID of a client's request. The high 48 bits are Unix milliseconds, made higher than in the ID before. The low 16
/// bits are random, and are chosen once in each run of a client.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RequestId(pub u64);

/// The time at which a user has asked for a cancellation, on the clock of the controlling function.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CancellationTime {
    Known {
        /// The time of the last statement that the user had received about the emergency.
        last_statement: StatementTime,
        /// A time that is no later than the user's request.
        asked_at: StatementTime,
    },
    /// The client has received no statement, and asks for the controlling function's time.
    Unknown,
}

/// A signed declaration of whether a call's media is protected.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MediaStatement {
    /// The media is protected. In a private call, the number is the first 64 bits of the SHA-256 of the I_MESSAGE.
    Protected(Option<u64>),
    /// The media is in clear, or is refused, because a party lacks a key.
    NoKey,
}

/// The reason why the server has deregistered a device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DeregistrationCause {
    /// The user has been removed or disabled, or has a new password.
    Barred,
    /// An operator has deregistered this one device.
    ByOperator,
}

impl CancellationTime {
    /// Cancels only what the same run of the client has raised.
    pub const NO_STATEMENT: Self = Self::Known { last_statement: StatementTime(0), asked_at: StatementTime(0) };
    /// The rates of two clocks are assumed to differ by at most one part in this number.
    const DRIFT: u32 = 1000;

    /// The time for a user who asks `elapsed` after a statement has arrived. The first parameter is that statement's
    /// time.
    pub fn after(last_statement: StatementTime, elapsed: Duration) -> Self {
        let at_least = (elapsed - elapsed / Self::DRIFT).as_micros() as u64;
        Self::Known { last_statement, asked_at: StatementTime(last_statement.0.saturating_add(at_least)) }
    }

    /// The time for a user who has asked `elapsed` before a statement has arrived. `answered` is that statement's time.
    pub fn before(answered: StatementTime, elapsed: Duration) -> Self {
        let at_most = (elapsed + elapsed / Self::DRIFT).as_micros() as u64;
        let asked_at = StatementTime(answered.0.saturating_sub(at_most));
        Self::Known { last_statement: asked_at, asked_at }
    }
}

impl StatementTime {
    pub fn of(unix_time: Duration) -> Self {
        Self(unix_time.as_micros() as u64)
    }
}

impl RequestId {
    const RUN_BITS: u32 = 16;

    /// The ID that follows `last` in a client's run.
    pub fn after(last: Self, unix_time: Duration) -> Self {
        let count = (unix_time.as_millis() as u64).max((last.0 >> Self::RUN_BITS) + 1);
        Self(count << Self::RUN_BITS | u64::from(last.run()))
    }

    /// Whether this ID was made later than `other`. `None` unless one run of a client has made both, since the clocks
    /// of two devices cannot be compared.
    pub fn is_later_than(self, other: Self) -> Option<bool> {
        (self.run() == other.run()).then_some(self.0 > other.0)
    }

    fn run(self) -> u16 {
        self.0 as u16
    }
}

impl CalloutExtension {
    pub(super) fn is_in(node: Node<'_, '_>) -> bool {
        node.has_tag_name((NAMESPACE, NAME))
    }

    /// Reads the element. An unknown value, which a later version may have added, counts as absent.
    pub(super) fn read(node: Node<'_, '_>) -> Self {
        let number = |name| u64::from_str_radix(node.attribute(name)?, 16).ok();
        let flag = |name| node.attribute(name)?.parse::<bool>().ok();
        Self {
            stated_at: number("stated-at").map(StatementTime),
            is_restatement: flag("repeat") == Some(true),
            request_id: number("request").map(RequestId),
            cancellation_time: match (number("heard").map(StatementTime), number("asked-at").map(StatementTime)) {
                (Some(last_statement), Some(asked_at)) => Some(CancellationTime::Known { last_statement, asked_at }),
                _ => (flag("needs-time") == Some(true)).then_some(CancellationTime::Unknown),
            },
            is_delivered: flag("delivered"),
            had_no_alert: flag("no-alert") == Some(true),
            media: match node.attribute("media") {
                Some("protected") => Some(MediaStatement::Protected(number("key-digest"))),
                Some("no-key") => Some(MediaStatement::NoKey),
                _ => None,
            },
            lacks_key: flag("lacks-key"),
            has_started: flag("started") == Some(true),
            asks_for_invitation: flag("re-enter") == Some(true),
            newest_key: number("newest-key").and_then(|id| id.try_into().ok()),
            deregistration: match node.attribute("log-off") {
                Some("barred") => Some(DeregistrationCause::Barred),
                Some("operator") => Some(DeregistrationCause::ByOperator),
                _ => None,
            },
        }
    }

    pub(super) fn write(&self, xml: &mut String) {
        if *self == Self::default() {
            return;
        }
        xml.extend(["<", NAME, " xmlns=\"", NAMESPACE, "\""]);
        let hex = |number: u64| format!("{number:x}");
        let (media, digest) = match self.media {
            Some(MediaStatement::Protected(digest)) => (Some("protected"), digest),
            Some(MediaStatement::NoKey) => (Some("no-key"), None),
            None => (None, None),
        };
        push_attribute(xml, "stated-at", self.stated_at.map(|stamp| hex(stamp.0)));
        push_attribute(xml, "repeat", self.is_restatement.then_some(true));
        push_attribute(xml, "request", self.request_id.map(|id| hex(id.0)));
        if let Some(CancellationTime::Known { last_statement, asked_at }) = self.cancellation_time {
            push_attribute(xml, "heard", Some(hex(last_statement.0)));
            push_attribute(xml, "asked-at", Some(hex(asked_at.0)));
        }
        push_attribute(xml, "needs-time", (self.cancellation_time == Some(CancellationTime::Unknown)).then_some(true));
        push_attribute(xml, "delivered", self.is_delivered);
        push_attribute(xml, "no-alert", self.had_no_alert.then_some(true));
        push_attribute(xml, "media", media);
        push_attribute(xml, "key-digest", digest.map(hex));
        push_attribute(xml, "lacks-key", self.lacks_key);
        push_attribute(xml, "newest-key", self.newest_key.map(|id| hex(id.into())));
        let cause =
            self.deregistration.map(|cause| if cause == DeregistrationCause::Barred { "barred" } else { "operator" });
        push_attribute(xml, "log-off", cause);
        push_attribute(xml, "started", self.has_started.then_some(true));
        push_attribute(xml, "re-enter", self.asks_for_invitation.then_some(true));
        xml.push_str("/>");
    }

    /// Whether the SDP has unprotected media although the signed body says that the media is protected. In that case
    /// the SDP was changed in transit.
    pub fn is_contradicted_by(&self, sdp: &Description) -> bool {
        matches!(self.media, Some(MediaStatement::Protected(_))) && !sdp.is_secure()
    }
}

fn push_attribute(xml: &mut String, name: &str, value: Option<impl Display>) {
    if let Some(value) = value {
        // Writing to a String cannot fail.
        let _ = write!(xml, " {name}=\"{value}\"");
    }
}
