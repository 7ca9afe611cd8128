//! The mcvideo-info and mcptt-info bodies (annex F.1 of TS 24.281 and of TS 24.379).

use quick_xml::escape::escape;
use roxmltree::Node;

use super::{DECLARATION, XmlError, name_in, push_text_element};
use crate::wire::identity::Identity;
use crate::wire::multipart::Part;
use crate::wire::service::Service;

/// Members of `anyExt` that claim something which a server must verify before passing it on.
const CLAIMS: [&str; 5] = [
    "functional-alias-URI",
    "called-functional-alias-URI",
    "call-to-functional-alias-ind",
    "adhoc-emergency-ind",
    "adhoc-alert-ind",
];

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Info {
    pub session_type: Option<SessionType>,
    pub request_uri: Option<Identity>,
    pub calling_user: Option<Identity>,
    pub client_id: Option<String>,
    pub release_reason: Option<ReleaseReason>,
    /// The members of `anyExt` that we do not read, written out again, for a relay to keep.
    pub extensions: String,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum SessionType {
    Private,
    VideoPush,
    VideoPull,
    Other(String),
}

impl SessionType {
    fn parse(text: &str) -> Self {
        let mut known = [Self::Private, Self::VideoPush, Self::VideoPull].into_iter();
        known.find(|kind| kind.as_str() == text).unwrap_or_else(|| Self::Other(text.to_owned()))
    }

    pub fn as_str(&self) -> &str {
        match self {
            Self::Private => "private",
            Self::VideoPush => "one-to-one video push",
            Self::VideoPull => "one-to-one video pull",
            Self::Other(text) => text,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReleaseReason {
    PrivateCallExpiry,
    AdministratorAction,
}

impl ReleaseReason {
    fn parse(text: &str) -> Option<Self> {
        [Self::PrivateCallExpiry, Self::AdministratorAction].into_iter().find(|r| r.as_str() == text)
    }

    fn as_str(self) -> &'static str {
        match self {
            Self::PrivateCallExpiry => "private-call-expiry",
            Self::AdministratorAction => "administrator-action",
        }
    }
}

impl Info {
    /// Whether `part` is this service's info body.
    pub fn is_in(part: &Part, service: Service) -> bool {
        part.is(service.names().info_type) || part.is(service.names().info_type_as_misprinted)
    }

    pub fn parse(service: Service, bytes: &[u8]) -> Result<Self, XmlError> {
        let (prefix, namespace) = (service.names().prefix, service.names().info_namespace);
        let document = super::parse(bytes, &[prefix, "info"].concat(), namespace)?;
        let short_name = |node| {
            let name = name_in(node, namespace)?;
            Some(name.strip_prefix(prefix).and_then(|rest| rest.strip_prefix('-')).unwrap_or(name))
        };
        let root = document.root_element();
        let parameters = root.children().filter(|node| short_name(*node) == Some("Params"));
        let mut info = Self::default();
        // TS 24.379 also puts extensions into the root's own anyExt.
        for node in parameters.flat_map(|node| node.children()).chain(root.children()) {
            match short_name(node) {
                Some("session-type") => info.session_type = Some(SessionType::parse(value(node)?)),
                Some("request-uri") => info.request_uri = identity(node)?,
                Some("calling-user-id" | "calling-user-identity") => info.calling_user = identity(node)?,
                Some("client-id") => info.client_id = Some(value(node)?.to_owned()),
                Some("anyExt") => info.read_extensions(node, namespace)?,
                _ => {}
            }
        }
        Ok(info)
    }

    pub fn to_part(&self, service: Service) -> Part {
        let (prefix, namespace) = (service.names().prefix, service.names().info_namespace);
        let mut xml = String::with_capacity(512);
        xml.extend([DECLARATION, "<", prefix, "info xmlns=\"", namespace, "\"><", prefix, "-Params>"]);
        if let Some(session_type) = &self.session_type {
            push_text_element(&mut xml, "session-type", session_type.as_str());
        }
        for (name, wrapper, text) in [
            ("-request-uri", "URI", self.request_uri.as_ref().map(Identity::as_str)),
            ("-calling-user-id", "URI", self.calling_user.as_ref().map(Identity::as_str)),
            ("-client-id", "String", self.client_id.as_deref()),
        ] {
            let Some(text) = text else { continue };
            xml.extend(["<", prefix, name, " type=\"Normal\">"]);
            push_text_element(&mut xml, &[prefix, wrapper].concat(), text);
            xml.extend(["</", prefix, name, ">"]);
        }
        if self.release_reason.is_some() || !self.extensions.is_empty() {
            xml.push_str("<anyExt>");
            if let Some(reason) = self.release_reason {
                push_text_element(&mut xml, "release-reason", reason.as_str());
            }
            xml.extend([&self.extensions, "</anyExt>"]);
        }
        xml.extend(["</", prefix, "-Params></", prefix, "info>"]);
        Part::new(service.names().info_type, xml)
    }

    fn read_extensions(&mut self, any_ext: Node<'_, '_>, namespace: &str) -> Result<(), XmlError> {
        for node in any_ext.children().filter(Node::is_element) {
            match node.tag_name().name() {
                "release-reason" => self.release_reason = ReleaseReason::parse(value(node)?),
                name if CLAIMS.contains(&name) => {}
                _ => push_copy(&mut self.extensions, node, namespace)?,
            }
        }
        Ok(())
    }
}

/// The text of an element, with or without the schema's wrapper around it.
fn value<'a>(node: Node<'a, '_>) -> Result<&'a str, XmlError> {
    if node.attribute("type") == Some("Encrypted") {
        return Err(XmlError::Encrypted(node.tag_name().name().to_owned()));
    }
    let texts = node.descendants().filter(Node::is_text).filter_map(|text| text.text());
    Ok(texts.map(str::trim).find(|text| !text.is_empty()).unwrap_or_default())
}

fn identity(node: Node<'_, '_>) -> Result<Option<Identity>, XmlError> {
    match value(node)? {
        "" => Ok(None),
        text => text.parse().map(Some).map_err(|_| XmlError::Value(node.tag_name().name().to_owned())),
    }
}

/// Writes an element again so that it means the same under `outer` as the default namespace.
fn push_copy(xml: &mut String, node: Node<'_, '_>, outer: &str) -> Result<(), XmlError> {
    // Spelling out a namespace on each element could multiply the size of the input.
    const MAX_EXTENSIONS_SIZE: usize = 16 * 1024;
    let within_limit = |xml: &String| match xml.len() <= MAX_EXTENSIONS_SIZE {
        true => Ok(()),
        false => Err(XmlError::Syntax(format!("<anyExt> exceeds {MAX_EXTENSIONS_SIZE} bytes"))),
    };
    let name = node.tag_name().name();
    let namespace = node.tag_name().namespace().unwrap_or(outer);
    xml.extend(["<", name]);
    if namespace != outer {
        xml.extend([" xmlns=\"", &escape(namespace), "\""]);
    }
    for (number, attribute) in node.attributes().enumerate() {
        let prefix = match attribute.namespace() {
            None => " ".to_owned(),
            Some(roxmltree::NS_XML_URI) => " xml:".to_owned(),
            Some(uri) => format!(" xmlns:a{number}=\"{}\" a{number}:", escape(uri)),
        };
        xml.extend([&prefix, attribute.name(), "=\"", &escape(attribute.value()), "\""]);
        within_limit(xml)?;
    }
    xml.push('>');
    for child in node.children() {
        if child.is_element() {
            push_copy(xml, child, namespace)?;
        } else if child.is_text() {
            xml.push_str(&escape(child.text().unwrap_or_default()));
        }
    }
    xml.extend(["</", name, ">"]);
    within_limit(xml)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_written_reads_back() {
        let info = Info {
            session_type: Some(SessionType::VideoPull),
            request_uri: "sip:a&b@h".parse().ok(),
            calling_user: "tel:+1".parse().ok(),
            client_id: Some("<urn:uuid:1>".into()),
            release_reason: Some(ReleaseReason::PrivateCallExpiry),
            extensions: "<user-requested-priority>3</user-requested-priority>".into(),
        };
        for service in Service::ALL {
            assert_eq!(Info::parse(service, &info.to_part(service).content).unwrap(), info);
        }
    }

    #[test]
    fn the_deviations_of_real_clients_are_read() {
        let xml = "\u{feff}\r\n<mcpttinfo><mcptt-Params>\n<mcptt-calling-user-identity> sip:a@h \
            </mcptt-calling-user-identity><mcptt-request-uri>\n <mcpttString>sip:b@h</mcpttString>\n\
            </mcptt-request-uri><unknown/><session-type> private </session-type></mcptt-Params></mcpttinfo>";
        let info = Info::parse(Service::McPtt, xml.as_bytes()).unwrap();
        assert_eq!(info.session_type, Some(SessionType::Private));
        assert_eq!((info.calling_user, info.request_uri), ("sip:a@h".parse().ok(), "sip:b@h".parse().ok()));
    }

    #[test]
    fn unknown_extensions_are_kept_and_unverified_claims_are_not() {
        let xml = "<v:mcvideoinfo xmlns:v='urn:3gpp:ns:mcvideoInfo:1.0' xmlns:x='urn:x'><v:mcvideo-Params>\
            <v:anyExt><v:functional-alias-URI>sip:chief@h</v:functional-alias-URI>\
            <x:a x:b='&lt;'>1&amp;<v:c/></x:a></v:anyExt></v:mcvideo-Params></v:mcvideoinfo>";
        assert_eq!(
            Info::parse(Service::McVideo, xml.as_bytes()).unwrap().extensions,
            "<a xmlns=\"urn:x\" xmlns:a0=\"urn:x\" a0:b=\"&lt;\">1&amp;\
             <c xmlns=\"urn:3gpp:ns:mcvideoInfo:1.0\"></c></a>"
        );
    }
}
