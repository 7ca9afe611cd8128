//! Affiliations and functional aliases in PIDF (RFC 3863; 8.3.1 and 20.3.1 of TS 24.281).

use std::fmt::Write;

use quick_xml::escape::escape;
use roxmltree::Node;

use super::{DECLARATION, XmlError, boolean, find, text_in};
use crate::wire::Part;
use crate::wire::identity::Identity;
use crate::wire::service::Service;

pub const CONTENT_TYPE: &str = "application/pidf+xml";
pub const EVENT: &str = "presence";
const NAMESPACE: &str = "urn:ietf:params:xml:ns:pidf";

/// The two kinds of membership that a presence document reports: affiliations to groups, and functional aliases. Each
/// kind has its own PIDF extension, and both extensions have the same layout.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum MembershipKind {
    Groups,
    Aliases,
}

/// The names and status values that the extension for one kind of membership uses.
struct XmlNames {
    namespace: &'static str,
    element: &'static str,
    attribute: &'static str,
    confirmed: &'static str,
    pending: &'static str,
    /// The attribute that names the client or the user, in a document about one group or alias.
    holder: &'static str,
    id: &'static str,
}

/// The memberships of one kind that a user's presence document lists for each client.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ClientMemberships {
    /// Each client ID with its groups or aliases. A PUBLISH lists those that the client wants, and a NOTIFY those that
    /// the client has.
    pub clients: Vec<(String, Vec<Identity>)>,
    /// The groups or aliases among `clients` that another server has not confirmed yet.
    pub pending: Vec<Identity>,
    /// The `p-id` or `p-id-fa`, which ties a NOTIFY to the PUBLISH that caused it.
    pub id: Option<String>,
    pub takes_over: bool,
}

/// One user's affiliation to one group, or use of one alias, as one server reports it to another (TS 24.281 8.3.1.3 and
/// 20.3.1.3).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MembershipStatus {
    /// The group or the alias.
    pub subject: Identity,
    /// For a group, the affiliated client IDs. For an alias, the user. Empty after deaffiliation or deactivation.
    pub holders: Vec<String>,
    pub takes_over: bool,
}

/// A user's presence document, indexed by [`MembershipKind`].
pub type Presence = [Option<ClientMemberships>; 2];

/// The request for which a presence document is written.
#[derive(Clone, Copy)]
pub enum Purpose {
    /// The document asks for a state, so its elements have no status.
    Publish,
    /// The document reports the present state, with a status in each element.
    Notify,
}

impl MembershipKind {
    pub const ALL: [Self; 2] = [Self::Groups, Self::Aliases];

    pub fn index(self) -> usize {
        self as usize
    }

    fn names(self) -> XmlNames {
        match self {
            Self::Groups => XmlNames {
                namespace: "PresInfo",
                element: "affiliation",
                attribute: "group",
                confirmed: "affiliated",
                pending: "affiliating",
                holder: "client",
                id: "p-id",
            },
            Self::Aliases => XmlNames {
                namespace: "PresInfoFA",
                element: "functionalAlias",
                attribute: "functionalAliasID",
                confirmed: "activated",
                pending: "activating",
                holder: "user",
                id: "p-id-fa",
            },
        }
    }
}

impl MembershipStatus {
    /// Reads the tuple of `user`. Returns `None` if the document is about the user, and not about a group or an alias.
    pub fn parse(bytes: &[u8], user: &Identity) -> Result<Option<Self>, XmlError> {
        let document = super::parse(bytes, "presence", NAMESPACE)?;
        let root = document.root_element();
        let identity = |text: Option<&str>| Identity::parse_loosely(text?).ok();
        let subject = identity(root.attribute("entity")).ok_or(XmlError::Value("presence".into()))?;
        let tuples = find(root, "tuple").filter(|tuple| identity(tuple.attribute("id")).as_ref() == Some(user));
        let holders = tuples.flat_map(|tuple| {
            MembershipKind::ALL.map(MembershipKind::names).into_iter().flat_map(move |names| {
                find(tuple, names.element).map(move |node| node.attribute(names.holder).unwrap_or_default().to_owned())
            })
        });
        Ok((subject != *user).then(|| Self { subject, holders: holders.collect(), takes_over: takes_over(root) }))
    }

    pub fn to_part(&self, service: Service, kind: MembershipKind, user: &Identity) -> Part {
        let (XmlNames { namespace, element, holder, .. }, prefix) = (kind.names(), service.names().prefix);
        let mut xml = format!(
            "{DECLARATION}<presence xmlns=\"{NAMESPACE}\" xmlns:x=\"urn:3gpp:ns:{prefix}{namespace}:1.0\" entity=\"{}\">\
             <tuple id=\"{}\"><status>",
            escape(self.subject.as_str()),
            escape(user.as_str())
        );
        xml.extend(self.holders.iter().map(|name| format!("<x:{element} {holder}=\"{}\"/>", escape(name))));
        xml.extend(["</status></tuple>", if self.takes_over { "<x:take-over>true</x:take-over>" } else { "" }]);
        Part::new(CONTENT_TYPE, xml + "</presence>")
    }
}

/// Parses a user's presence document. An empty set has no element. So if the document has no element of either kind, a
/// kind counts as present when its namespace is declared.
pub fn parse(bytes: &[u8]) -> Result<Presence, XmlError> {
    let document = super::parse(bytes, "presence", NAMESPACE)?;
    let root = document.root_element();
    let is_used = |names: XmlNames| find(root, names.element).chain(find(root, names.id)).next().is_some();
    let is_declared = |names: XmlNames| {
        root.namespaces().any(|declared| declared.uri().ends_with(&format!("{}:1.0", names.namespace)))
    };
    let uses_none = !MembershipKind::ALL.into_iter().any(|kind| is_used(kind.names()));
    let [groups, aliases] = MembershipKind::ALL.map(|kind| {
        (is_used(kind.names()) || (uses_none && is_declared(kind.names()))).then(|| read(root, &kind.names()))
    });
    Ok([groups.transpose()?, aliases.transpose()?])
}

/// Writes a user's presence document.
pub fn to_part(service: Service, user: &Identity, presence: &Presence, purpose: Purpose) -> Part {
    let extensions = || {
        let by_kind = MembershipKind::ALL.into_iter().zip(presence);
        by_kind.filter_map(|(kind, extension)| Some((kind.index(), kind.names(), extension.as_ref()?)))
    };
    let mut xml = format!("{DECLARATION}<presence xmlns=\"{NAMESPACE}\" entity=\"{}\"", escape(user.as_str()));
    // Writing to a String cannot fail.
    for (n, names, _) in extensions() {
        let _ = write!(xml, " xmlns:x{n}=\"urn:3gpp:ns:{}{}:1.0\"", service.names().prefix, names.namespace);
    }
    xml.push('>');
    for (client, _) in extensions().take(1).flat_map(|(.., extension)| &extension.clients) {
        let _ = write!(xml, "<tuple id=\"{}\"><status>", escape(client));
        for (n, XmlNames { element, attribute, confirmed, pending, .. }, extension) in extensions() {
            let status = |id| match purpose {
                Purpose::Notify => {
                    format!(" status=\"{}\"", if extension.pending.contains(id) { pending } else { confirmed })
                }
                Purpose::Publish => String::new(),
            };
            let of_client = extension.clients.iter().filter(|(other, _)| other == client).flat_map(|(_, ids)| ids);
            for id in of_client {
                let _ = write!(xml, "<x{n}:{element} {attribute}=\"{}\"{}/>", escape(id.as_str()), status(id));
            }
        }
        xml.push_str("</status></tuple>");
    }
    for (n, names, extension) in extensions() {
        let _ = write!(xml, "<x{n}:{0}>{1}</x{n}:{0}>", names.id, escape(extension.id.as_deref().unwrap_or_default()));
        xml.extend(extension.takes_over.then(|| format!("<x{n}:take-over>true</x{n}:take-over>")));
    }
    Part::new(CONTENT_TYPE, xml + "</presence>")
}

fn read(root: Node<'_, '_>, names: &XmlNames) -> Result<ClientMemberships, XmlError> {
    let id_in = |node: Node<'_, '_>| {
        Identity::parse_loosely(node.attribute(names.attribute).unwrap_or_default())
            .map_err(|_| XmlError::Value(names.element.into()))
    };
    let unsettled = find(root, names.element).filter(|node| node.attribute("status") == Some(names.pending));
    let read_tuple = |tuple: Node<'_, '_>| {
        let is_held = |status| [names.confirmed, names.pending].contains(&status);
        let ids = find(tuple, names.element).filter(|node| node.attribute("status").is_none_or(is_held)).map(id_in);
        Ok((tuple.attribute("id").unwrap_or_default().to_owned(), ids.collect::<Result<_, _>>()?))
    };
    let tuples = root.children().filter(|node| node.tag_name().name() == "tuple");
    Ok(ClientMemberships {
        clients: tuples.map(read_tuple).collect::<Result<_, _>>()?,
        id: find(root, names.id).next().map(text_in).filter(|id| !id.is_empty()).map(str::to_owned),
        pending: unsettled.map(id_in).collect::<Result<_, _>>()?,
        takes_over: takes_over(root),
    })
}

fn takes_over(root: Node<'_, '_>) -> bool {
    find(root, "take-over").any(|node| boolean(text_in(node)) == Some(true))
}
