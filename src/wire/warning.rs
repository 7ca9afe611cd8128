//! The Warning header, and the 3GPP codes that travel in its text (TS 24.281 4.4, TS 24.379 4.4).

use std::fmt::{self, Write};

use super::service::Service;
use crate::wire::sip::{Header, Message, unescape_quoted};

/// The start of the Warning in a 200 to a cancellation that has found no alert. The standard has no code for that case.
pub const NO_SUCH_ALERT: &str = "no such alert stands";
/// The Warning in the refusal of an upgrade on a pre-established session whose call the server has lost.
pub const SESSION_HAS_NO_CALL: &str = "the session has no call";

/// Keeps a response small, however long the input that its warning quotes.
const MAX_TEXT_CHARACTERS: usize = 200;

/// The three digits at the start of a warning's text.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct WarningCode(pub u16);

macro_rules! codes {
    ($($name:ident = $code:literal, $phrase:literal, $meaning:literal;)*) => {
        impl WarningCode {
            $(pub const $name: Self = Self($code);)*

            fn texts(self) -> Option<(&'static str, &'static str)> {
                match self {
                    $(Self::$name => Some(($phrase, $meaning)),)*
                    _ => None,
                }
            }
        }
    };
}

codes! {
    NOT_AUTHORISED = 100, "function not allowed due to user authorisation",
        "The server does not allow you that.";
    AUTHORISATION_FAILED = 101, "service authorisation failed",
        "The server did not accept your access token.";
    TOO_MANY_AFFILIATIONS = 102, "too many simultaneous affiliations",
        "You are affiliated to as many groups as your profile allows. Leave one first.";
    TOO_MANY_GROUP_CALLS = 103, "maximum simultaneous <S> group calls reached",
        "You are in as many group calls as your profile allows. Leave one first.";
    NOT_A_FOCUS = 104, "isfocus not assigned",
        "The invitation did not come from a controlling function.";
    NO_ROSTER_IN_BROADCAST = 105, "subscription not allowed in a broadcast group call",
        "A broadcast call does not tell who is in it.";
    NO_PRIVATE_CALLS = 107, "user not authorised to make private calls",
        "Your profile lacks allow-private-call.";
    NO_CHAT_CALLS = 108, "user not authorised to make chat group calls",
        "Your profile bars chat group calls.";
    NO_PREARRANGED_CALLS = 109, "user not authorised to make prearranged group calls",
        "Your profile bars prearranged group calls.";
    DECLINED = 110, "user declined the call invitation",
        "The person you called declined.";
    WITHOUT_REQUIRED_MEMBERS = 111, "group call proceeded without all required group members",
        "A required member of the group has not answered.";
    ABANDONED = 112, "group call abandoned due to required group members not part of the group session",
        "A required member of the group has not answered.";
    NO_SUCH_GROUP = 113, "group document does not exist",
        "The server has no such group.";
    GROUP_DISABLED = 115, "group is disabled",
        "The operator has disabled that group.";
    NOT_A_MEMBER = 116, "user is not part of the <S> group",
        "You are not a member of that group.";
    IS_PREARRANGED = 117, "the group identity indicated in the request is a prearranged group",
        "That is a prearranged group. Call it as one.";
    IS_CHAT = 118, "the group identity indicated in the request is a chat group",
        "That is a chat group. Join it as one.";
    MAY_NOT_INITIATE = 119, "user is not authorised to initiate the group call",
        "You may not start a call in that group.";
    NOT_AFFILIATED = 120, "user is not affiliated to this group",
        "Affiliate to the group from this device first.";
    MAY_NOT_JOIN = 121, "user is not authorised to join the group call",
        "You may not join a call in that group.";
    TOO_MANY_PARTICIPANTS = 122, "too many participants",
        "The call has as many participants as the group allows.";
    ALREADY_RUNNING = 123, "<S> session already exists",
        "You have joined a call that was running.";
    TOO_MANY_PRIVATE_CALLS = 124, "maximum number of private calls reached",
        "You are in as many private calls as your profile allows. End one first.";
    NO_AUTOMATIC_COMMENCEMENT = 125,
        "user not authorised to make private call with automatic commencement",
        "Your profile lacks allow-automatic-commencement. Let the call ring instead.";
    NO_MANUAL_COMMENCEMENT = 126,
        "user not authorised to make private call with manual commencement",
        "Your profile lacks allow-manual-commencement.";
    CANNOT_BE_CALLED = 127, "user not authorised to be called in private call",
        "The profile of the person you called lacks allow-private-call-participation.";
    KEY_MESSAGE_REFUSED = 136, "authentication of the MIKEY-SAKKE I_MESSAGE failed",
        "The other end could not take your key. Both need keys from a KMS that they know, and clocks that agree.";
    NO_SUCH_CALL = 137, "the indicated group call does not exist",
        "That call has ended.";
    NO_ROSTER = 138, "subscription of conference events not allowed",
        "You may not see who is in that call.";
    INTEGRITY_CHECK_FAILED = 139, "integrity protection check failed",
        "The request was not signed with a key that the other end knows. A protected server needs a client with keys.";
    CANNOT_DECRYPT = 140, "unable to decrypt XML content",
        "The request was not encrypted with a key that the other end knows. A protected server needs a client with keys.";
    USER_UNKNOWN = 141, "user unknown to the participating function",
        "You are not logged on, or your log-on has expired.";
    NO_CONTROLLING_FUNCTION = 142, "unable to determine the controlling function",
        "The server does not host this kind of call, or knows no system that has that user or group.";
    NO_FORCED_ANSWER = 143, "not authorised to force auto answer",
        "Your profile lacks allow-force-auto-answer.";
    CALLEE_NOT_ALLOWED = 144, "user not authorised to call this particular user",
        "That user is not on your profile's private call list.";
    NO_CALLED_PARTY = 145, "unable to determine called party",
        "The request did not name exactly one user to call.";
    NO_SERVICE_SETTINGS = 146, "T-PF unable to determine the service settings for the called user",
        "The user you called is unknown or has not logged on.";
    INFO_PENDING = 149, "SIP INFO request pending",
        "Only a part was granted: you may not raise or cancel that alert, or the group is in an emergency already.";
    INVALID_COMBINATION = 150, "invalid combinations of data received in MIME body",
        "The request asked for things that do not go together, such as imminent peril in a private call.";
    CALLER_NOT_ALLOWED = 159, "user not authorised to be called by this originating user",
        "The person you called does not take private calls from you.";
    TOO_MANY_MCPTT_DEVICES = 164, "maximum number of service authorizations reached",
        "You are logged on with as many devices as you may. Log one off first.";
    TOO_MANY_MCVIDEO_DEVICES = 166, "maximum number of service authorizations reached",
        "You are logged on with as many devices as you may. Log one off first.";
    PRECONFIGURED_GROUP = 167, "call is not allowed on the preconfigured group",
        "That group only lends its settings to others, and cannot be called.";
    NO_ALERT_ON_PRECONFIGURED_GROUP = 168, "alert is not allowed on the preconfigured group",
        "That group only lends its settings to others, and cannot be alerted.";
    NOT_AUTHORISED_WITH_PARTNER = 179, "service not authorized with the interconnected system",
        "Your operator does not allow that with the other system.";
    NOT_AUTHORISED_BY_PARTNER = 180, "service not authorized by the interconnected system",
        "The other system does not allow that from yours.";
    ADHOC_CALLS_BARRED = 184, "user not authorised to make adhoc group calls",
        "Your profile bars ad hoc group calls.";
    NO_ADHOC_CALLS = 185, "user is not authorised to initiate the adhoc group call",
        "Your profile lacks allow-adhoc-group-call.";
    ADHOC_CALLS_UNSUPPORTED = 186, "the <S> system do not support adhoc group call",
        "The operator has turned ad hoc group calls off.";
    NO_PARTICIPANTS = 187, "can't determine the adhoc group participants",
        "The request named nobody to call, or nobody meets its criteria.";
    MAY_NOT_TAKE_PART = 188, "user is not allowed to participate in adhoc group call",
        "You were not invited to that call, or have been removed from it.";
    TOO_MANY_INVITEES = 189, "maximum number of allowed adhoc group participants exceeded",
        "That is more users than an ad hoc call may have.";
    MAY_NOT_MODIFY = 190, "user is not authorised to initiate modify adhoc group call participants",
        "Your profile lacks allow-to-modify-adhoc-group-call-participants-info.";
}

impl WarningCode {
    /// The warning with this code. The service's name replaces `<S>`, which some phrases contain.
    pub fn for_service(self, service: Service) -> Warning {
        Warning { code: Some(self), text: Warning::from(self).text.replace("<S>", service.names().title) }
    }

    pub fn is_in(self, response: &Message) -> bool {
        Warning::codes_of(response).any(|code| code == self)
    }

    /// An explanation of the code for the user whose request was refused.
    pub fn explanation(self) -> Option<&'static str> {
        self.texts().map(|(_, meaning)| meaning)
    }
}

/// The text of a Warning header.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Warning {
    pub code: Option<WarningCode>,
    pub text: String,
}

impl Warning {
    pub fn codes_of(response: &Message) -> impl Iterator<Item = WarningCode> {
        response.list(Header::Warning).filter_map(|value| Warning::parse(value)?.code)
    }

    /// An ordinary RFC 3261 warning, with no 3GPP code.
    pub fn plain(text: impl fmt::Display) -> Self {
        Self { code: None, text: text.to_string() }
    }

    pub fn parse(value: &str) -> Option<Self> {
        let quoted = value.split_once('"')?.1.rsplit_once('"')?.0;
        Some(Self::from_text(unescape_quoted(quoted)))
    }

    /// Makes a warning from the text between the quotes of the header.
    pub fn from_text(text: String) -> Self {
        let (digits, phrase) = text.split_once(' ').unwrap_or((&text, ""));
        let code = digits.parse().ok().filter(|code| digits.len() == 3 && (100..=999).contains(code));
        Self { code: code.map(WarningCode), text: if code.is_some() { phrase.to_owned() } else { text } }
    }

    /// The value of the Warning header, with `agent` as the warn-agent.
    pub fn header_value(&self, agent: impl fmt::Display) -> impl fmt::Display {
        fmt::from_fn(move |f| {
            write!(f, "399 {agent} \"")?;
            for character in self.to_string().chars().take(MAX_TEXT_CHARACTERS) {
                if matches!(character, '"' | '\\') {
                    f.write_char('\\')?;
                }
                f.write_char(if character.is_control() { ' ' } else { character })?;
            }
            f.write_char('"')
        })
    }
}

impl From<WarningCode> for Warning {
    fn from(code: WarningCode) -> Self {
        Self { code: Some(code), text: code.texts().map_or("", |(phrase, _)| phrase).to_owned() }
    }
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(WarningCode(code)) = self.code {
            write!(f, "{code} ")?;
        }
        f.write_str(&self.text)
    }
}
