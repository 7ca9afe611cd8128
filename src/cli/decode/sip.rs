//! Describes a SIP message for a human reader: the headers, and each body with its meaning.

use roxmltree::{Document, Node};

use crate::cli::comma_separated;
use crate::security::KeyId;
use crate::security::xml::{is_xml, key_named_in};
use crate::wire::mikey::{self, SignedIMessage};
use crate::wire::sdp::{self, ControlParameters};
use crate::wire::sip::{Header, Message};
use crate::wire::xml::resource_lists;
use crate::wire::{Description, Info, Part, Service, Warning, multipart};

/// Returns the lines to print. The first line is the start line of the message.
pub fn describe(message: &Message) -> Vec<String> {
    let mut lines: Vec<_> = message.head().lines().map(str::to_owned).collect();
    for code in message.list(Header::Warning).filter_map(|value| Warning::parse(value)?.code) {
        lines.extend(code.explanation().map(|meaning| format!("= Warning {}: {meaning}", code.0)));
    }
    match multipart::parts_of(message) {
        Ok(parts) => parts.iter().for_each(|part| describe_part(part, &mut lines)),
        Err(error) => {
            lines.push(format!("= The body is malformed: {error}"));
            lines.extend(String::from_utf8_lossy(message.body()).lines().map(str::to_owned));
        }
    }
    lines.push(String::new());
    lines
}

fn describe_part(part: &Part, lines: &mut Vec<String>) {
    lines.push(format!("-- {}, {} bytes", part.content_type, part.content.len()));
    lines.extend(part.other_headers.lines().map(|line| format!("   {line}")));
    match str::from_utf8(&part.content).ok().filter(|text| !text.contains('\0')) {
        Some(text) => match Document::parse(text.trim()) {
            Ok(document) => outline(document.root_element(), 1, lines),
            Err(_) => lines.extend(text.lines().map(|line| format!("   {line}"))),
        },
        None => lines.extend(part.content.chunks(32).map(|row| format!("   {}", row.escape_ascii()))),
    }
    lines.extend(meaning_of(part).map(|meaning| format!("= {meaning}")));
}

/// Adds one indented line for each element. An element that only wraps a value, as in the mcvideo-info and mcptt-info
/// bodies, shares one line with that value.
fn outline(node: Node<'_, '_>, depth: usize, lines: &mut Vec<String>) {
    const MAX_DEPTH: usize = 32;
    let children = || node.children().filter(Node::is_element);
    if node.attribute("type") == Some("Encrypted") {
        return lines.push(format!("{}{}: (encrypted)", "   ".repeat(depth), node.tag_name().name()));
    }
    let is_wrapper = node.attribute("type") == Some("Normal") && children().count() == 1;
    let holder = children().next().filter(|_| is_wrapper).unwrap_or(node);
    let mut line = format!("{}{}", "   ".repeat(depth), node.tag_name().name());
    for attribute in node.attributes().filter(|_| !is_wrapper) {
        line.extend([" ", attribute.name(), "=\"", attribute.value(), "\""]);
    }
    if let Some(text) = holder.text().map(str::trim).filter(|text| !text.is_empty()) {
        line.extend([": ", text]);
    }
    lines.push(line.replace('\n', " "));
    let inner = holder.children().filter(|child| child.is_element() && depth < MAX_DEPTH);
    inner.for_each(|child| outline(child, depth + 1, lines));
}

fn meaning_of(part: &Part) -> Option<String> {
    if part.has_type(mikey::CONTENT_TYPE) {
        let bytes = mikey::decode_if_base64(&part.content);
        let Some(SignedIMessage { message, .. }) = SignedIMessage::parse(&bytes) else {
            return Some("Malformed I_MESSAGE".into());
        };
        let [from, to] = [message.initiator, message.responder].map(|party| party.uri.unwrap_or("a hidden identity"));
        return Some(format!("The key {}, from {from} to {to}", KeyId(message.key_id)));
    }
    if let Some(key) = key_named_in(&part.content).filter(|_| is_xml(part)) {
        return Some(format!("Protected under key {key}"));
    }
    if part.has_type(resource_lists::CONTENT_TYPE) {
        return resource_lists::parse(&part.content).err().map(|error| format!("Malformed: {error}"));
    }
    if part.has_type(sdp::CONTENT_TYPE) {
        return Service::ALL.into_iter().find_map(|service| match Description::parse(service, &part.content) {
            Ok(sdp) => sdp.control().map(|control| format!("{service} control: {}", describe_control(control))),
            Err(error) => Some(error.to_string()),
        });
    }
    let service = Service::ALL.into_iter().find(|service| Info::is_info_body(part, *service))?;
    Info::parse(service, &part.content).err().map(|error| format!("Malformed: {error}"))
}

fn describe_control(control: ControlParameters) -> String {
    let terms = [
        Some(if control.queueing { "requests may queue" } else { "no queueing" }.to_owned()),
        control.priority.map(|priority| format!("priority up to {}", priority.0)),
        control.implicit_request.then(|| "an implicit request to send".to_owned()),
        control.granted.then(|| "with the grant in the answer".to_owned()),
    ];
    comma_separated(terms.into_iter().flatten())
}
