//! The XML bodies. Elements are written in schema order. They are read in any order, and unknown elements are skipped.

pub mod conference;
pub mod documents;
mod extension;
mod indications;
mod info;
pub mod location;
pub mod poc_settings;
pub mod presence;
pub mod resource_lists;

pub use self::extension::{
    CalloutExtension, CancellationTime, DeregistrationCause, MediaStatement, RequestId, StatementTime,
};
pub use self::info::{Info, ReleaseReason, SessionType};

use quick_xml::escape::escape;
use roxmltree::{Document, Node, ParsingOptions};

pub const DECLARATION: &str = "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\r\n";
const MAX_NODES: u32 = 8192;
const MAX_DEPTH: usize = 32;

/// The reason why an XML body cannot be read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum XmlError {
    #[error("it is not UTF-8")]
    Encoding,
    #[error("a DTD is not allowed")]
    Dtd,
    #[error("it has more than {MAX_NODES} nodes")]
    TooManyNodes,
    #[error("it is nested more than {MAX_DEPTH} deep")]
    TooDeep,
    #[error("{0}")]
    Syntax(String),
    #[error("its root is not <{0}> in the expected namespace")]
    Root(String),
    #[error("<{0}> has an invalid value")]
    Value(String),
    #[error("<{0}> is marked as encrypted, and holds no EncryptedData")]
    Encrypted(String),
}

/// Parses a document whose root must be `root`, in `namespace` or in none.
fn parse<'a>(bytes: &'a [u8], root: &str, namespace: &str) -> Result<Document<'a>, XmlError> {
    let document = parse_any(bytes)?;
    if name_in(document.root_element(), namespace) != Some(root) {
        return Err(XmlError::Root(root.to_owned()));
    }
    Ok(document)
}

/// Parses a document with any root, within the limits that apply to all XML from the network.
pub fn parse_any(bytes: &[u8]) -> Result<Document<'_>, XmlError> {
    let text = str::from_utf8(bytes).map_err(|_| XmlError::Encoding)?;
    let options = ParsingOptions { allow_dtd: false, nodes_limit: MAX_NODES, ..Default::default() };
    let text = text.trim_start_matches('\u{feff}').trim_ascii();
    let document = Document::parse_with_options(text, options).map_err(|error| match error {
        roxmltree::Error::DtdDetected => XmlError::Dtd,
        roxmltree::Error::NodesLimitReached => XmlError::TooManyNodes,
        other => XmlError::Syntax(other.to_string()),
    })?;
    if document.descendants().any(|node| node.ancestors().nth(MAX_DEPTH + 1).is_some()) {
        return Err(XmlError::TooDeep);
    }
    Ok(document)
}

/// The local name of an element of `namespace`. Some clients declare no namespace at all.
fn name_in<'a>(node: Node<'a, '_>, namespace: &str) -> Option<&'a str> {
    let name = node.tag_name();
    let belongs = name.namespace().is_none_or(|found| found == namespace || found.is_empty());
    (node.is_element() && belongs).then(|| name.name())
}

/// The elements at or below `node` that have this local name.
fn find<'a, 'input>(node: Node<'a, 'input>, name: &str) -> impl Iterator<Item = Node<'a, 'input>> {
    node.descendants().filter(move |node| node.tag_name().name() == name)
}

/// The first text at any depth within an element. A value is thus found with or without a wrapper element.
pub fn text_in<'a>(node: Node<'a, '_>) -> &'a str {
    let texts = node.descendants().filter(Node::is_text).filter_map(|text| text.text());
    texts.map(str::trim).find(|text| !text.is_empty()).unwrap_or_default()
}

/// Parses an `xs:boolean`, in any letter case.
pub fn boolean(text: &str) -> Option<bool> {
    let is = |word: &str| word.eq_ignore_ascii_case(text);
    let is_true = is("true") || is("1");
    (is_true || is("false") || is("0")).then_some(is_true)
}

fn push_text_element(xml: &mut String, name: &str, text: &str) {
    xml.extend(["<", name, ">", &escape(text), "</", name, ">"]);
}
