//! Group documents (TS 24.481 7.2).

use super::element::Element;
use crate::directory::{Group, GroupKind};

pub fn read(root: Element<'_>, groups: &mut Vec<Group>) {
    for list_service in root.all("list-service") {
        match read_group(list_service) {
            Some(group) if groups.iter().any(|known| known.id == group.id) => {
                list_service.reject(format_args!("is a second one for {}", group.id), "remove one");
            }
            group => groups.extend(group),
        }
    }
}

fn read_group(group: Element<'_>) -> Option<Group> {
    // MCVideo has names of its own, though the prose of TS 24.281 quotes those of MCPTT.
    let setting = |name: &str| group.at(&[&format!("mcvideo-{name}")]).or_else(|| group.at(&[name]));
    let (mut members, mut required_members) = (Vec::new(), Vec::new());
    for entry in group.all("list").flat_map(|list| list.all("entry")) {
        let named = entry.at(&["mcvideo-mcvideo-id"]).unwrap_or(entry);
        let id = named.identity(named.attribute("uri").unwrap_or_default());
        required_members.extend(id.clone().filter(|_| entry.at(&["on-network-required"]).is_some_and(Element::flag)));
        members.extend(id);
    }
    let invites = setting("on-network-invite-members").and_then(Element::boolean).unwrap_or(false);
    Some(Group {
        kind: if invites { GroupKind::Prearranged } else { GroupKind::Chat },
        members,
        required_members,
        is_disabled: setting("on-network-disabled").is_some_and(Element::flag),
        max_duration: setting("on-network-maximum-duration").and_then(Element::timer),
        max_participants: setting("on-network-max-participant-count").and_then(|count| count.number(2..=u32::MAX)),
        id: group.identity(group.attribute("uri").unwrap_or_default())?,
    })
}
