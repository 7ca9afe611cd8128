//! Canonical XML 1.0 and Exclusive Canonical XML, for the subset of XML that a `SignedInfo` needs. In that subset, all
//! elements are in the namespace of XML Signature, and no attribute has a namespace.

use roxmltree::Node;

use super::keys::DSIG_NAMESPACE;

pub const INCLUSIVE: &str = "http://www.w3.org/TR/2001/REC-xml-c14n-20010315";
const EXCLUSIVE: &str = "http://www.w3.org/2001/10/xml-exc-c14n#";
/// Bounds the work, since each element searches the namespace declarations of its ancestors.
const MAX_NAMESPACES: usize = 16;

/// A canonicalization method.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Canonicalization {
    Inclusive,
    Exclusive,
}

/// A prefix and its URI. The default namespace has the empty prefix.
type Declaration<'a> = (&'a str, &'a str);

impl Canonicalization {
    pub fn from_algorithm(algorithm: &str) -> Option<Self> {
        match algorithm {
            // Version 1.1 differs only in the xml: attributes.
            INCLUSIVE | "http://www.w3.org/2006/12/xml-c14n11" => Some(Self::Inclusive),
            EXCLUSIVE => Some(Self::Exclusive),
            _ => None,
        }
    }
}

/// The canonical form of `element`. Returns `None` if the element is outside the supported subset.
pub fn write(element: Node<'_, '_>, form: Canonicalization) -> Option<String> {
    let mut text = String::with_capacity(element.range().len() + 256);
    push_element(&mut text, element, form, &[("", "")])?;
    Some(text)
}

/// Appends an element. `outer` has the namespace declarations that its ancestors have written, the nearest first.
fn push_element<'a>(
    text: &mut String,
    node: Node<'a, '_>,
    form: Canonicalization,
    outer: &[Declaration<'a>],
) -> Option<()> {
    let tag = node.document().input_text().get(node.range().start + 1..)?;
    let name = tag.split([' ', '\t', '\r', '\n', '/', '>']).next()?;
    let element_prefix = name.split_once(':').map_or("", |(prefix, _)| prefix);
    let is_within_subset = node.tag_name().namespace() == Some(DSIG_NAMESPACE)
        && node.namespaces().len() <= MAX_NAMESPACES
        && node.attributes().all(|attribute| attribute.namespace().is_none());
    if !is_within_subset {
        return None;
    }
    let in_scope = node.namespaces().map(|declared| (declared.name().unwrap_or(""), declared.uri()));
    let mut declarations = Vec::from_iter(in_scope.filter(|declaration @ (prefix, _)| {
        let is_wanted = *prefix != "xml" && (form == Canonicalization::Inclusive || *prefix == element_prefix);
        is_wanted && outer.iter().find(|(known, _)| known == prefix) != Some(declaration)
    }));
    let mut attributes = Vec::from_iter(node.attributes().map(|attribute| (attribute.name(), attribute.value())));
    declarations.sort_unstable();
    attributes.sort_unstable();

    text.extend(["<", name]);
    let declared =
        declarations.iter().map(|(prefix, uri)| (if prefix.is_empty() { " xmlns" } else { " xmlns:" }, *prefix, *uri));
    for (lead, name, value) in declared.chain(attributes.into_iter().map(|(name, value)| (" ", name, value))) {
        text.extend([lead, name, "=\""]);
        push_escaped(text, value, ['&', '<', '"', '\t', '\n', '\r']);
        text.push('"');
    }
    text.push('>');
    declarations.extend(outer);
    for child in node.children().filter(|child| !child.is_comment()) {
        if child.is_text() {
            push_escaped(text, child.text()?, ['&', '<', '>', '\r']);
        } else {
            push_element(text, child, form, &declarations)?;
        }
    }
    text.extend(["</", name, ">"]);
    Some(())
}

fn push_escaped<const N: usize>(text: &mut String, value: &str, escaped: [char; N]) {
    let mut copied = 0;
    for (at, character) in value.match_indices(escaped) {
        let reference = match character {
            "&" => "&amp;",
            "<" => "&lt;",
            ">" => "&gt;",
            "\"" => "&quot;",
            "\t" => "&#x9;",
            "\n" => "&#xA;",
            _ => "&#xD;",
        };
        text.extend([&value[copied..at], reference]);
        copied = at + 1;
    }
    text.push_str(&value[copied..]);
}
