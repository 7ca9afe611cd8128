//! The Warning header, and the 3GPP codes that travel in its text (TS 24.281 4.4, TS 24.379 4.4).

use std::fmt::{self, Write};

/// Keeps a refusal small however long the input that it quotes.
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
    AUTHORISATION_FAILED = 101, "service authorisation failed",
        "The server did not accept your access token.";
    NOT_A_FOCUS = 104, "isfocus not assigned",
        "The invitation did not come from a controlling function.";
    NO_PRIVATE_CALLS = 107, "user not authorised to make private calls",
        "Your profile lacks allow-private-call.";
    DECLINED = 110, "user declined the call invitation",
        "The person you called declined.";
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
    USER_UNKNOWN = 141, "user unknown to the participating function",
        "You are not logged on, or your log-on has expired.";
    NO_CONTROLLING_FUNCTION = 142, "unable to determine the controlling function",
        "The server does not host this kind of call for this service.";
    NO_FORCED_ANSWER = 143, "not authorised to force auto answer",
        "Your profile lacks allow-force-auto-answer.";
    CALLEE_NOT_ALLOWED = 144, "user not authorised to call this particular user",
        "That user is not on your profile's private call list.";
    NO_CALLED_PARTY = 145, "unable to determine called party",
        "The request did not name exactly one user to call.";
    NO_SERVICE_SETTINGS = 146, "T-PF unable to determine the service settings for the called user",
        "The user you called is unknown or has not logged on.";
    CALLER_NOT_ALLOWED = 159, "user not authorised to be called by this originating user",
        "The person you called does not take private calls from you.";
    TOO_MANY_MCPTT_DEVICES = 164, "maximum number of service authorizations reached",
        "You are logged on with as many devices as you may. Log one off first.";
    TOO_MANY_MCVIDEO_DEVICES = 166, "maximum number of service authorizations reached",
        "You are logged on with as many devices as you may. Log one off first.";
}

impl WarningCode {
    /// What the code means, in words for the user who was refused.
    pub fn meaning(self) -> Option<&'static str> {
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
    /// An ordinary RFC 3261 warning, with no 3GPP code.
    pub fn plain(text: impl fmt::Display) -> Self {
        Self { code: None, text: text.to_string() }
    }

    pub fn parse(value: &str) -> Option<Self> {
        let quoted = value.split_once('"')?.1.rsplit_once('"')?.0;
        let mut text = String::with_capacity(quoted.len());
        let mut characters = quoted.chars();
        while let Some(character) = characters.next() {
            text.extend(if character == '\\' { characters.next() } else { Some(character) });
        }
        let (digits, phrase) = text.split_once(' ').unwrap_or((&text, ""));
        Some(match digits.parse() {
            Ok(code @ 100..=999) if digits.len() == 3 => {
                Self { code: Some(WarningCode(code)), text: phrase.to_owned() }
            }
            _ => Self { code: None, text },
        })
    }

    /// The header's value, as `agent` sends it.
    pub fn sent_by(&self, agent: impl fmt::Display) -> impl fmt::Display {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_code_travels_inside_the_text() {
        let header = Warning::from(WarningCode::USER_UNKNOWN).sent_by("mc.example.org").to_string();
        assert_eq!(header, "399 mc.example.org \"141 user unknown to the participating function\"");
        assert_eq!(Warning::parse(&header).unwrap().code, Some(WarningCode(141)));
    }

    #[test]
    fn quoted_input_stays_inside_the_quotes() {
        let header = Warning::plain("bad \"a\\\"\r\nVia: x").sent_by("h").to_string();
        assert_eq!(header, r#"399 h "bad \"a\\\"  Via: x""#);
        assert_eq!(Warning::parse(&header), Some(Warning::plain("bad \"a\\\"  Via: x")));
    }
}
