//! Methods, status codes and header names.

use std::fmt;

macro_rules! named {
    ($(#[$doc:meta])* $kind:ident { $($variant:ident = $text:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
        pub enum $kind {
            $($variant,)*
            #[default]
            Other,
        }

        impl $kind {
            #[inline]
            fn find(matches: impl Fn(&str) -> bool) -> Self {
                $(if matches($text) { return Self::$variant; })*
                Self::Other
            }

            pub fn as_str(self) -> &'static str {
                match self {
                    $(Self::$variant => $text,)*
                    Self::Other => "?",
                }
            }
        }

        impl fmt::Display for $kind {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(self.as_str())
            }
        }
    };
}

named! {
    /// A request's method.
    Method {
        Invite = "INVITE",
        Ack = "ACK",
        Bye = "BYE",
        Cancel = "CANCEL",
        Options = "OPTIONS",
        Update = "UPDATE",
        Register = "REGISTER",
        Prack = "PRACK",
        Info = "INFO",
        Message = "MESSAGE",
        Publish = "PUBLISH",
        Subscribe = "SUBSCRIBE",
        Notify = "NOTIFY",
        Refer = "REFER",
    }
}

impl Method {
    pub fn parse(text: &str) -> Self {
        Self::find(|name| name == text)
    }
}

named! {
    /// The headers that we read or write.
    Header {
        Via = "Via",
        From = "From",
        To = "To",
        CallId = "Call-ID",
        CSeq = "CSeq",
        Contact = "Contact",
        ContentLength = "Content-Length",
        ContentType = "Content-Type",
        ContentEncoding = "Content-Encoding",
        MaxForwards = "Max-Forwards",
        Accept = "Accept",
        AcceptContact = "Accept-Contact",
        AcceptEncoding = "Accept-Encoding",
        AcceptResourcePriority = "Accept-Resource-Priority",
        Allow = "Allow",
        AnswerMode = "Answer-Mode",
        AllowEvents = "Allow-Events",
        Authorization = "Authorization",
        // These two headers pass only between the nodes of a cluster.
        CalloutClock = "Callout-Clock",
        CalloutDeadline = "Callout-Deadline",
        Event = "Event",
        Expires = "Expires",
        FlowTimer = "Flow-Timer",
        InfoPackage = "Info-Package",
        MinExpires = "Min-Expires",
        MinSe = "Min-SE",
        Path = "Path",
        ProxyAuthenticate = "Proxy-Authenticate",
        ProxyAuthorization = "Proxy-Authorization",
        RAck = "RAck",
        RSeq = "RSeq",
        ServiceRoute = "Service-Route",
        SipETag = "SIP-ETag",
        SipIfMatch = "SIP-If-Match",
        WwwAuthenticate = "WWW-Authenticate",
        PAnswerState = "P-Answer-State",
        PAssertedIdentity = "P-Asserted-Identity",
        PAssertedService = "P-Asserted-Service",
        PPreferredIdentity = "P-Preferred-Identity",
        PPreferredService = "P-Preferred-Service",
        PrivAnswerMode = "Priv-Answer-Mode",
        Reason = "Reason",
        RecordRoute = "Record-Route",
        RecvInfo = "Recv-Info",
        ReferSub = "Refer-Sub",
        ReferTo = "Refer-To",
        Replaces = "Replaces",
        TargetDialog = "Target-Dialog",
        ContentId = "Content-ID",
        RejectContact = "Reject-Contact",
        Require = "Require",
        ResourcePriority = "Resource-Priority",
        RetryAfter = "Retry-After",
        Route = "Route",
        SessionExpires = "Session-Expires",
        SessionId = "Session-ID",
        SubscriptionState = "Subscription-State",
        Supported = "Supported",
        Unsupported = "Unsupported",
        Warning = "Warning",
    }
}

impl Header {
    /// Reads a long or a compact name, in any letter case.
    pub fn parse(text: &str) -> Self {
        let [compact] = text.as_bytes() else {
            // Nearly all names are spelt as in the standard, and an exact comparison is much quicker.
            return match Self::find(|name| name == text) {
                Self::Other => Self::find(|name| name.eq_ignore_ascii_case(text)),
                known => known,
            };
        };
        match compact.to_ascii_lowercase() {
            b'a' => Self::AcceptContact,
            b'c' => Self::ContentType,
            b'e' => Self::ContentEncoding,
            b'f' => Self::From,
            b'i' => Self::CallId,
            b'j' => Self::RejectContact,
            b'k' => Self::Supported,
            b'l' => Self::ContentLength,
            b'm' => Self::Contact,
            b'o' => Self::Event,
            b'r' => Self::ReferTo,
            b't' => Self::To,
            b'v' => Self::Via,
            b'x' => Self::SessionExpires,
            _ => Self::Other,
        }
    }
}

/// A response's status code.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Status(pub u16);

macro_rules! statuses {
    ($($name:ident = $code:literal $phrase:literal,)*) => {
        impl Status {
            $(pub const $name: Self = Self($code);)*

            pub fn phrase(self) -> &'static str {
                match self {
                    $(Self::$name => $phrase,)*
                    _ if self.is_provisional() => "Progress",
                    _ if self.is_success() => "Success",
                    _ => "Failure",
                }
            }
        }
    };
}

statuses! {
    TRYING = 100 "Trying",
    RINGING = 180 "Ringing",
    SESSION_PROGRESS = 183 "Session Progress",
    OK = 200 "OK",
    MULTIPLE_CHOICES = 300 "Multiple Choices",
    MOVED_TEMPORARILY = 302 "Moved Temporarily",
    BAD_REQUEST = 400 "Bad Request",
    UNAUTHORIZED = 401 "Unauthorized",
    FORBIDDEN = 403 "Forbidden",
    NOT_FOUND = 404 "Not Found",
    METHOD_NOT_ALLOWED = 405 "Method Not Allowed",
    NOT_ACCEPTABLE = 406 "Not Acceptable",
    PROXY_AUTHENTICATION_REQUIRED = 407 "Proxy Authentication Required",
    REQUEST_TIMEOUT = 408 "Request Timeout",
    CONDITIONAL_REQUEST_FAILED = 412 "Conditional Request Failed",
    UNSUPPORTED_MEDIA_TYPE = 415 "Unsupported Media Type",
    UNSUPPORTED_URI_SCHEME = 416 "Unsupported URI Scheme",
    UNKNOWN_RESOURCE_PRIORITY = 417 "Unknown Resource-Priority",
    BAD_EXTENSION = 420 "Bad Extension",
    SESSION_INTERVAL_TOO_SMALL = 422 "Session Interval Too Small",
    INTERVAL_TOO_BRIEF = 423 "Interval Too Brief",
    BAD_INFO_PACKAGE = 469 "Bad Info Package",
    TEMPORARILY_UNAVAILABLE = 480 "Temporarily Unavailable",
    DOES_NOT_EXIST = 481 "Call/Transaction Does Not Exist",
    LOOP_DETECTED = 482 "Loop Detected",
    TOO_MANY_HOPS = 483 "Too Many Hops",
    BUSY_HERE = 486 "Busy Here",
    REQUEST_TERMINATED = 487 "Request Terminated",
    NOT_ACCEPTABLE_HERE = 488 "Not Acceptable Here",
    BAD_EVENT = 489 "Bad Event",
    REQUEST_PENDING = 491 "Request Pending",
    SERVER_INTERNAL_ERROR = 500 "Server Internal Error",
    NOT_IMPLEMENTED = 501 "Not Implemented",
    SERVICE_UNAVAILABLE = 503 "Service Unavailable",
    SERVER_TIMEOUT = 504 "Server Time-out",
    VERSION_NOT_SUPPORTED = 505 "Version Not Supported",
    MESSAGE_TOO_LARGE = 513 "Message Too Large",
    BUSY_EVERYWHERE = 600 "Busy Everywhere",
    DECLINE = 603 "Decline",
}

impl Status {
    pub fn is_provisional(self) -> bool {
        self.0 < 200
    }

    pub fn is_success(self) -> bool {
        (200..300).contains(&self.0)
    }

    pub fn is_redirection(self) -> bool {
        (300..400).contains(&self.0)
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.0, self.phrase())
    }
}
