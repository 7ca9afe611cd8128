//! The mcvideo-info and mcptt-info bodies (annex F.1 of TS 24.281 and of TS 24.379).

use quick_xml::escape::escape;
use roxmltree::Node;

use super::extension::CalloutExtension;
use super::{DECLARATION, XmlError, boolean, name_in, push_text_element, text_in};
use crate::wire::Part;
use crate::wire::identity::Identity;
use crate::wire::service::Service;

/// The content of an mcvideo-info or mcptt-info body.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Info {
    pub access_token: Option<String>,
    pub session_type: Option<SessionType>,
    pub request_uri: Option<Identity>,
    pub calling_user: Option<Identity>,
    pub calling_group: Option<Identity>,
    pub emergency: Option<bool>,
    pub alert: Option<bool>,
    pub imminent_peril: Option<bool>,
    pub broadcast: Option<bool>,
    pub organisation: Option<String>,
    pub associated_group: Option<Identity>,
    /// The user whose alert is being cancelled.
    pub originated_by: Option<Identity>,
    pub client_id: Option<String>,
    pub alert_received: Option<bool>,
    pub multiple_devices: Option<bool>,
    pub adhoc_emergency: Option<bool>,
    pub adhoc_alert: Option<bool>,
    pub adhoc_alert_received: Option<bool>,
    /// Whether `request_uri` is the group of an ad hoc alert.
    pub calls_alert_group: Option<bool>,
    pub participants_criteria: Option<String>,
    /// The caller's functional alias.
    pub alias: Option<Identity>,
    pub called_alias: Option<Identity>,
    pub calls_alias: Option<bool>,
    pub end_to_end_security: Option<bool>,
    pub preconfigured_group: Option<Identity>,
    pub release_reason: Option<ReleaseReason>,
    pub callout: CalloutExtension,
    /// The children of `anyExt` that we do not read, as XML, so that they can be forwarded.
    pub extensions: String,
}

/// The value of `<session-type>`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum SessionType {
    Private,
    VideoPush,
    VideoPull,
    Adhoc,
    Prearranged,
    Chat,
    Other(String),
}

impl SessionType {
    pub fn parse(text: &str) -> Self {
        let mut known =
            [Self::Private, Self::VideoPush, Self::VideoPull, Self::Adhoc, Self::Prearranged, Self::Chat].into_iter();
        known.find(|kind| kind.as_str() == text).unwrap_or_else(|| Self::Other(text.to_owned()))
    }

    pub fn as_str(&self) -> &str {
        match self {
            Self::Private => "private",
            Self::VideoPush => "one-to-one video push",
            Self::VideoPull => "one-to-one video pull",
            Self::Adhoc => "adhoc",
            Self::Prearranged => "prearranged",
            Self::Chat => "chat",
            Self::Other(text) => text,
        }
    }
}

/// The value of `<release-reason>`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReleaseReason {
    PrivateCallExpiry,
    AdministratorAction,
}

impl ReleaseReason {
    fn parse(text: &str) -> Option<Self> {
        [Self::PrivateCallExpiry, Self::AdministratorAction].into_iter().find(|reason| reason.as_str() == text)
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
    pub fn is_info_body(part: &Part, service: Service) -> bool {
        part.has_type(service.names().info_type) || part.has_type(service.names().info_type_as_misprinted)
    }

    /// Finds and parses this service's info body among a message's bodies.
    pub fn from_bodies(parts: &[Part], service: Service) -> Result<Option<Self>, XmlError> {
        let body = parts.iter().find(|part| Self::is_info_body(part, service));
        body.map(|body| Self::parse(service, &body.content)).transpose()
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
                Some("calling-group-id") => info.calling_group = identity(node)?,
                Some("broadcast-ind") => info.broadcast = flag(node)?,
                Some("client-id") => info.client_id = Some(value(node)?.to_owned()),
                Some("access-token") => info.access_token = Some(value(node)?.to_owned()),
                Some("emergency-ind") => info.emergency = flag(node)?,
                Some("alert-ind") => info.alert = flag(node)?,
                Some("imminentperil-ind") => info.imminent_peril = flag(node)?,
                Some("mc-org") => info.organisation = Some(value(node)?.to_owned()),
                Some("originated-by") => info.originated_by = identity(node)?,
                Some("alert-ind-rcvd") => info.alert_received = flag(node)?,
                Some("associated-group-id") => info.associated_group = identity(node)?,
                Some("multiple-devices-ind") => info.multiple_devices = flag(node)?,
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
        let is_video = service == Service::McVideo;
        let flag = |flag: Option<bool>| flag.map(|is_set| if is_set { "true" } else { "false" });
        let mut writer = ElementWriter { xml: &mut xml, prefix };
        writer.wrapped(&[prefix, "-access-token"], "String", self.access_token.as_deref());
        writer.plain("session-type", self.session_type.as_ref().map(SessionType::as_str));
        writer.wrapped(&[prefix, "-request-uri"], "URI", self.request_uri.as_ref().map(Identity::as_str));
        writer.wrapped(&[prefix, "-calling-user-id"], "URI", self.calling_user.as_ref().map(Identity::as_str));
        writer.wrapped(&[prefix, "-calling-group-id"], "URI", self.calling_group.as_ref().map(Identity::as_str));
        writer.wrapped(&["emergency-ind"], "Boolean", flag(self.emergency));
        writer.wrapped(&["alert-ind"], "Boolean", flag(self.alert));
        writer.wrapped(&["imminentperil-ind"], "Boolean", flag(self.imminent_peril));
        writer.plain("broadcast-ind", flag(self.broadcast));
        writer.plain("mc-org", self.organisation.as_deref());
        // From here on, the two schemas differ.
        let group = self.associated_group.as_ref().map(Identity::as_str);
        writer.plain("associated-group-id", group.filter(|_| is_video));
        writer.wrapped(&["associated-group-id"], "URI", group.filter(|_| !is_video));
        writer.wrapped(&["originated-by"], "URI", self.originated_by.as_ref().map(Identity::as_str));
        writer.wrapped(&[prefix, "-client-id"], "String", self.client_id.as_deref());
        writer.wrapped(&["alert-ind-rcvd"], "Boolean", flag(self.alert_received));
        writer.wrapped(&["multiple-devices-ind"], "Boolean", flag(self.multiple_devices).filter(|_| is_video));

        let mut extensions = String::new();
        let mut writer = ElementWriter { xml: &mut extensions, prefix };
        writer.wrapped(&["multiple-devices-ind"], "Boolean", flag(self.multiple_devices).filter(|_| !is_video));
        writer.plain("adhoc-emergency-ind", flag(self.adhoc_emergency));
        writer.plain("adhoc-alert-ind", flag(self.adhoc_alert));
        writer.plain("adhoc-alert-ind-rcvd", flag(self.adhoc_alert_received));
        writer.plain("adhoc-grp-emg-alert-grp-ind", flag(self.calls_alert_group));
        let criteria = if is_video { "call-participants-criteria" } else { "call-participants-criterias" };
        writer.plain(criteria, self.participants_criteria.as_deref());
        writer.wrapped(&["functional-alias-URI"], "URI", self.alias.as_ref().map(Identity::as_str));
        writer.wrapped(&["called-functional-alias-URI"], "URI", self.called_alias.as_ref().map(Identity::as_str));
        writer.plain("call-to-functional-alias-ind", flag(self.calls_alias));
        writer.plain("end-to-end-security", flag(self.end_to_end_security));
        writer.plain("preconfigured-group-id", self.preconfigured_group.as_ref().map(Identity::as_str));
        writer.plain("release-reason", self.release_reason.map(ReleaseReason::as_str));
        self.callout.write(&mut extensions);
        if !extensions.is_empty() || !self.extensions.is_empty() {
            xml.extend(["<anyExt>", &extensions, &self.extensions, "</anyExt>"]);
        }
        xml.extend(["</", prefix, "-Params></", prefix, "info>"]);
        Part::new(service.names().info_type, xml)
    }

    fn read_extensions(&mut self, any_ext: Node<'_, '_>, namespace: &str) -> Result<(), XmlError> {
        for node in any_ext.children().filter(Node::is_element) {
            match node.tag_name().name() {
                _ if CalloutExtension::is_in(node) => self.callout = CalloutExtension::read(node),
                "release-reason" => self.release_reason = ReleaseReason::parse(value(node)?),
                "multiple-devices-ind" => self.multiple_devices = flag(node)?,
                "adhoc-emergency-ind" => self.adhoc_emergency = flag(node)?,
                "call-participants-criteria" | "call-participants-criterias" => {
                    self.participants_criteria = Some(value(node)?.to_owned())
                }
                "functional-alias-URI" => self.alias = identity(node)?,
                "called-functional-alias-URI" => self.called_alias = identity(node)?,
                "call-to-functional-alias-ind" => self.calls_alias = flag(node)?,
                "end-to-end-security" => self.end_to_end_security = flag(node)?,
                "preconfigured-group-id" => self.preconfigured_group = identity(node)?,
                "adhoc-alert-ind" => self.adhoc_alert = flag(node)?,
                "adhoc-alert-ind-rcvd" => self.adhoc_alert_received = flag(node)?,
                "adhoc-grp-emg-alert-grp-ind" => self.calls_alert_group = flag(node)?,
                _ => push_copy(&mut self.extensions, node, namespace)?,
            }
        }
        Ok(())
    }
}

struct ElementWriter<'a> {
    xml: &'a mut String,
    prefix: &'a str,
}

impl ElementWriter<'_> {
    fn plain(&mut self, name: &str, text: Option<&str>) {
        if let Some(text) = text {
            push_text_element(self.xml, name, text);
        }
    }

    /// Writes an element of the schema's `contentType`, which wraps the text in a child such as `<mcpttURI>`. `name`
    /// has the pieces of the element's name.
    fn wrapped(&mut self, name: &[&str], kind: &str, text: Option<&str>) {
        let Some(text) = text else { return };
        let name = name.concat();
        self.xml.extend(["<", &name, " type=\"Normal\">"]);
        push_text_element(self.xml, &[self.prefix, kind].concat(), text);
        self.xml.extend(["</", &name, ">"]);
    }
}

/// The text of an element, with or without the schema's wrapper around it.
fn value<'a>(node: Node<'a, '_>) -> Result<&'a str, XmlError> {
    if node.attribute("type") == Some("Encrypted") {
        return Err(XmlError::Encrypted(node.tag_name().name().to_owned()));
    }
    Ok(text_in(node))
}

fn flag(node: Node<'_, '_>) -> Result<Option<bool>, XmlError> {
    boolean(value(node)?).map(Some).ok_or_else(|| XmlError::Value(node.tag_name().name().to_owned()))
}

fn identity(node: Node<'_, '_>) -> Result<Option<Identity>, XmlError> {
    match value(node)? {
        "" => Ok(None),
        text => Identity::parse_loosely(text).map(Some).map_err(|_| XmlError::Value(node.tag_name().name().to_owned())),
    }
}

/// Appends a copy of an element. The copy means the same where `outer` is the default namespace.
fn push_copy(xml: &mut String, node: Node<'_, '_>, outer: &str) -> Result<(), XmlError> {
    // Spelling out a namespace on each element could multiply the size of the input.
    const MAX_EXTENSIONS_SIZE: usize = 16 * 1024;
    let too_large = || XmlError::Syntax(format!("<anyExt> exceeds {MAX_EXTENSIONS_SIZE} bytes"));
    let within_limit = |xml: &String| if xml.len() <= MAX_EXTENSIONS_SIZE { Ok(()) } else { Err(too_large()) };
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
