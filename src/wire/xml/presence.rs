//! Affiliations and functional aliases in PIDF (RFC 3863; 8.3.1 and 20.3.1 of TS 24.281).

use std::fmt::Write;

use quick_xml::escape::escape;
use roxmltree::Node;

use super::{DECLARATION, XmlError, boolean, find, text_in};
use crate::wire::identity::Identity;
use crate::wire::multipart::Part;
use crate::wire::service::Service;

pub const CONTENT_TYPE: &str = "application/pidf+xml";
pub const EVENT: &str = "presence";
const NAMESPACE: &str = "urn:ietf:params:xml:ns:pidf";

/// The two extensions have one layout.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Topic {
    Groups,
    Aliases,
}

struct Vocabulary {
    namespace: &'static str,
    element: &'static str,
    attribute: &'static str,
    settled: &'static str,
    id: &'static str,
}

/// What a document says on one topic.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Statement {
    /// By client ID: those that it wants, or in a NOTIFY those that it has.
    pub clients: Vec<(String, Vec<Identity>)>,
    /// Ties a NOTIFY to the PUBLISH that it follows.
    pub id: Option<String>,
    pub takes_over: bool,
}

/// By topic.
pub type Presence = [Option<Statement>; 2];

impl Topic {
    pub const ALL: [Self; 2] = [Self::Groups, Self::Aliases];

    pub fn index(self) -> usize {
        self as usize
    }

    fn words(self) -> Vocabulary {
        match self {
            Self::Groups => Vocabulary {
                namespace: "PresInfo",
                element: "affiliation",
                attribute: "group",
                settled: "affiliated",
                id: "p-id",
            },
            Self::Aliases => Vocabulary {
                namespace: "PresInfoFA",
                element: "functionalAlias",
                attribute: "functionalAliasID",
                settled: "activated",
                id: "p-id-fa",
            },
        }
    }
}

/// An empty set has no element, so a declared namespace is enough to make a statement.
pub fn parse(bytes: &[u8]) -> Result<Presence, XmlError> {
    let document = super::parse(bytes, "presence", NAMESPACE)?;
    let root = document.root_element();
    let is_used = |words: Vocabulary| find(root, words.element).chain(find(root, words.id)).next().is_some();
    let is_declared = |words: Vocabulary| {
        root.namespaces().any(|declared| declared.uri().ends_with(&format!("{}:1.0", words.namespace)))
    };
    let uses_none = !Topic::ALL.into_iter().any(|topic| is_used(topic.words()));
    let [groups, aliases] = Topic::ALL.map(|topic| {
        (is_used(topic.words()) || (uses_none && is_declared(topic.words()))).then(|| read(root, &topic.words()))
    });
    Ok([groups.transpose()?, aliases.transpose()?])
}

/// With `is_settled` it says what holds, and otherwise what is wanted.
pub fn to_part(service: Service, user: &Identity, presence: &Presence, is_settled: bool) -> Part {
    let statements = || {
        Topic::ALL
            .into_iter()
            .zip(presence)
            .filter_map(|(topic, statement)| Some((topic.index(), topic.words(), statement.as_ref()?)))
    };
    let mut xml = format!("{DECLARATION}<presence xmlns=\"{NAMESPACE}\" entity=\"{}\"", escape(user.as_str()));
    // Writing to a String cannot fail.
    statements().for_each(|(n, words, _)| {
        _ = write!(xml, " xmlns:x{n}=\"urn:3gpp:ns:{}{}:1.0\"", service.names().prefix, words.namespace)
    });
    xml.push('>');
    for (client, _) in statements().take(1).flat_map(|(.., statement)| &statement.clients) {
        let _ = write!(xml, "<tuple id=\"{}\"><status>", escape(client));
        for (n, Vocabulary { element, attribute, settled, .. }, statement) in statements() {
            let status = if is_settled { format!(" status=\"{settled}\"") } else { String::new() };
            let own = statement.clients.iter().filter(|(other, _)| other == client).flat_map(|(_, ids)| ids);
            own.for_each(|id| _ = write!(xml, "<x{n}:{element} {attribute}=\"{}\"{status}/>", escape(id.as_str())));
        }
        xml.push_str("</status></tuple>");
    }
    for (n, words, statement) in statements() {
        let _ = write!(xml, "<x{n}:{0}>{1}</x{n}:{0}>", words.id, escape(statement.id.as_deref().unwrap_or_default()));
        xml.extend(statement.takes_over.then(|| format!("<x{n}:take-over>true</x{n}:take-over>")));
    }
    Part::new(CONTENT_TYPE, xml + "</presence>")
}

fn read(root: Node<'_, '_>, words: &Vocabulary) -> Result<Statement, XmlError> {
    let read_tuple = |tuple: Node<'_, '_>| {
        let held = find(tuple, words.element)
            .filter(|node| node.attribute("status").is_none_or(|status| status == words.settled));
        let ids = held.map(|node| {
            Identity::parse_loosely(node.attribute(words.attribute).unwrap_or_default())
                .map_err(|_| XmlError::Value(words.element.into()))
        });
        Ok((tuple.attribute("id").unwrap_or_default().to_owned(), ids.collect::<Result<_, _>>()?))
    };
    Ok(Statement {
        clients: root
            .children()
            .filter(|node| node.tag_name().name() == "tuple")
            .map(read_tuple)
            .collect::<Result<_, _>>()?,
        id: find(root, words.id).next().map(text_in).filter(|id| !id.is_empty()).map(str::to_owned),
        takes_over: find(root, "take-over").any(|node| boolean(text_in(node)) == Some(true)),
    })
}
