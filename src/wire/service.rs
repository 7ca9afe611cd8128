//! The two services, and the table of names in which they differ.

use std::fmt;

/// A Mission Critical service.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Service {
    /// Video with sound (TS 24.281, TS 24.581).
    McVideo,
    /// Push-to-talk speech (TS 24.379, TS 24.380).
    McPtt,
}

/// The names and identifiers of one service.
pub struct ServiceNames {
    /// The name in prose, which is also the format of the control channel in SDP.
    pub title: &'static str,
    /// The user part of the participating function's identity, and the prefix of XML names.
    pub prefix: &'static str,
    /// The IMS communication service identifier.
    pub icsi: &'static str,
    /// The scope in an access token (TS 33.180 annex B).
    pub scope: &'static str,
    /// The claim of an access token that holds the user's MC ID.
    pub id_claim: &'static str,
    pub feature_tag: &'static str,
    pub icsi_tag: &'static str,
    pub info_type: &'static str,
    /// `info_type` without its hyphen, as the specifications also print it.
    pub info_type_as_misprinted: &'static str,
    pub info_namespace: &'static str,
    /// The name of the Info Package (RFC 6086).
    pub info_package: &'static str,
    pub location_type: &'static str,
}

const MCVIDEO: ServiceNames = ServiceNames {
    title: "MCVideo",
    prefix: "mcvideo",
    icsi: "urn:urn-7:3gpp-service.ims.icsi.mcvideo",
    scope: "3gpp:mc:video_service",
    id_claim: "mcvideo_id",
    feature_tag: "+g.3gpp.mcvideo",
    icsi_tag: "+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.mcvideo\"",
    info_type: "application/vnd.3gpp.mcvideo-info+xml",
    info_type_as_misprinted: "application/vnd.3gpp.mcvideoinfo+xml",
    info_namespace: "urn:3gpp:ns:mcvideoInfo:1.0",
    info_package: "g.3gpp.mcvideo-info",
    location_type: "application/vnd.3gpp.mcvideo-location-info+xml",
};

const MCPTT: ServiceNames = ServiceNames {
    title: "MCPTT",
    prefix: "mcptt",
    icsi: "urn:urn-7:3gpp-service.ims.icsi.mcptt",
    scope: "3gpp:mc:ptt_service",
    id_claim: "mcptt_id",
    feature_tag: "+g.3gpp.mcptt",
    icsi_tag: "+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt\"",
    info_type: "application/vnd.3gpp.mcptt-info+xml",
    info_type_as_misprinted: "application/vnd.3gpp.mcpttinfo+xml",
    info_namespace: "urn:3gpp:ns:mcpttInfo:1.0",
    info_package: "g.3gpp.mcptt-info",
    location_type: "application/vnd.3gpp.mcptt-location-info+xml",
};

impl Service {
    pub(crate) const ALL: [Self; 2] = [Self::McVideo, Self::McPtt];

    pub(crate) fn index(self) -> usize {
        self as usize
    }

    pub(crate) fn names(self) -> &'static ServiceNames {
        match self {
            Self::McVideo => &MCVIDEO,
            Self::McPtt => &MCPTT,
        }
    }

    /// The feature tags that follow the URI in a Contact.
    pub(crate) fn contact_tags(self) -> impl fmt::Display {
        fmt::from_fn(move |f| write!(f, ";{};{}", self.names().feature_tag, self.names().icsi_tag))
    }

    /// The two values of Accept-Contact (RFC 3841) that ask for this service: its feature tag and its ICSI.
    pub(crate) fn accept_contact(self) -> [impl fmt::Display; 2] {
        let tags = [self.names().feature_tag, self.names().icsi_tag];
        tags.map(|tag| fmt::from_fn(move |f| write!(f, "*;{tag};require;explicit")))
    }

    /// The public service identity of the service's participating function in `domain`.
    pub(crate) fn participating_psi(self, domain: &str) -> String {
        ["sip:", self.names().prefix, "@", domain].concat()
    }

    /// The service called `name`, in any letter case.
    pub(crate) fn from_name(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|service| service.names().prefix.eq_ignore_ascii_case(name))
    }
}

impl fmt::Display for Service {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.names().title)
    }
}
