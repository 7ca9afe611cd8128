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
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Topic {
    Groups,
    Aliases,
}

struct Vocabulary {
    namespace: &'static str,
    element: &'static str,
    attribute: &'static str,
    settled: &'static str,
    unsettled: &'static str,
    /// In the document about one group or alias.
    holder: &'static str,
    id: &'static str,
}

/// What a document says on one topic.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Statement {
    /// By client ID: those that it wants, or in a NOTIFY those that it has.
    pub clients: Vec<(String, Vec<Identity>)>,
    /// Of those, the ones that another server has yet to confirm.
    pub unsettled: Vec<Identity>,
    /// Ties a NOTIFY to the PUBLISH that it follows.
    pub id: Option<String>,
    pub takes_over: bool,
}

/// What one server tells another of one user's hold on one group or alias (8.3.1.3 and 20.3.1.3).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Holders {
    pub subject: Identity,
    /// The client IDs that are affiliated, or for an alias the user itself. None if it has let go.
    pub holders: Vec<String>,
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
                unsettled: "affiliating",
                holder: "client",
                id: "p-id",
            },
            Self::Aliases => Vocabulary {
                namespace: "PresInfoFA",
                element: "functionalAlias",
                attribute: "functionalAliasID",
                settled: "activated",
                unsettled: "activating",
                holder: "user",
                id: "p-id-fa",
            },
        }
    }
}

impl Holders {
    /// Those in the tuple of this user. `None` for a document about the user itself.
    pub fn parse(bytes: &[u8], user: &Identity) -> Result<Option<Self>, XmlError> {
        let document = super::parse(bytes, "presence", NAMESPACE)?;
        let root = document.root_element();
        let identity = |text: Option<&str>| Identity::parse_loosely(text?).ok();
        let subject = identity(root.attribute("entity")).ok_or(XmlError::Value("presence".into()))?;
        let own = find(root, "tuple").filter(|tuple| identity(tuple.attribute("id")).as_ref() == Some(user));
        let holders = own.flat_map(|tuple| {
            Topic::ALL.map(Topic::words).into_iter().flat_map(move |words| {
                find(tuple, words.element).map(move |node| node.attribute(words.holder).unwrap_or_default().to_owned())
            })
        });
        Ok((subject != *user).then(|| Self { subject, holders: holders.collect(), takes_over: takes_over(root) }))
    }

    pub fn to_part(&self, service: Service, topic: Topic, user: &Identity) -> Part {
        let (Vocabulary { namespace, element, holder, .. }, prefix) = (topic.words(), service.names().prefix);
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
        let by_topic = Topic::ALL.into_iter().zip(presence);
        by_topic.filter_map(|(topic, statement)| Some((topic.index(), topic.words(), statement.as_ref()?)))
    };
    let mut xml = format!("{DECLARATION}<presence xmlns=\"{NAMESPACE}\" entity=\"{}\"", escape(user.as_str()));
    // Writing to a String cannot fail.
    for (n, words, _) in statements() {
        let _ = write!(xml, " xmlns:x{n}=\"urn:3gpp:ns:{}{}:1.0\"", service.names().prefix, words.namespace);
    }
    xml.push('>');
    for (client, _) in statements().take(1).flat_map(|(.., statement)| &statement.clients) {
        let _ = write!(xml, "<tuple id=\"{}\"><status>", escape(client));
        for (n, Vocabulary { element, attribute, settled, unsettled, .. }, statement) in statements() {
            let status = |id| match is_settled {
                true => format!(" status=\"{}\"", if statement.unsettled.contains(id) { unsettled } else { settled }),
                false => String::new(),
            };
            let own = statement.clients.iter().filter(|(other, _)| other == client).flat_map(|(_, ids)| ids);
            for id in own {
                let _ = write!(xml, "<x{n}:{element} {attribute}=\"{}\"{}/>", escape(id.as_str()), status(id));
            }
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
    let id_in = |node: Node<'_, '_>| {
        Identity::parse_loosely(node.attribute(words.attribute).unwrap_or_default())
            .map_err(|_| XmlError::Value(words.element.into()))
    };
    let unsettled = find(root, words.element).filter(|node| node.attribute("status") == Some(words.unsettled));
    let read_tuple = |tuple: Node<'_, '_>| {
        let is_held = |status| [words.settled, words.unsettled].contains(&status);
        let ids = find(tuple, words.element).filter(|node| node.attribute("status").is_none_or(is_held)).map(id_in);
        Ok((tuple.attribute("id").unwrap_or_default().to_owned(), ids.collect::<Result<_, _>>()?))
    };
    let tuples = root.children().filter(|node| node.tag_name().name() == "tuple");
    Ok(Statement {
        clients: tuples.map(read_tuple).collect::<Result<_, _>>()?,
        id: find(root, words.id).next().map(text_in).filter(|id| !id.is_empty()).map(str::to_owned),
        unsettled: unsettled.map(id_in).collect::<Result<_, _>>()?,
        takes_over: takes_over(root),
    })
}

fn takes_over(root: Node<'_, '_>) -> bool {
    find(root, "take-over").any(|node| boolean(text_in(node)) == Some(true))
}
