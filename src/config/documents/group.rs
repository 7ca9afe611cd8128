//! Group documents (TS 24.481 7.2).

use std::collections::BTreeSet;

use super::element::Element;
use crate::config::groups::without_duplicates;
use crate::directory::{Allowed, CallRules, Group, GroupKind};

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
    // MCVideo has element names of its own, although the text of TS 24.281 quotes the MCPTT names. Both are accepted.
    let setting = |name: &str| group.at(&[&format!("mcvideo-{name}")]).or_else(|| group.at(&[name]));
    let (mut members, mut required_members) = (Vec::new(), BTreeSet::new());
    for entry in group.all("list").flat_map(|list| list.all("entry")) {
        let named = entry.at(&["mcvideo-mcvideo-id"]).unwrap_or(entry);
        let id = named.identity_in("uri");
        required_members.extend(id.clone().filter(|_| entry.at(&["on-network-required"]).is_some_and(Element::flag)));
        members.extend(id);
    }
    let members = without_duplicates(members);
    let invites = setting("on-network-invite-members").and_then(Element::boolean).unwrap_or(false);
    let timer = |name| setting(name)?.timer();
    let count = |name, least| setting(name)?.number(least..=CallRules::MAX_PARTICIPANTS);
    let action = setting("on-network-action-upon-expiration-of-timeout-for-acknowledgement-of-required-members");
    let default = CallRules::default();
    let rules = CallRules {
        required_members,
        required_time: timer("on-network-timeout-for-acknowledgement-of-required-members")
            .unwrap_or(default.required_time),
        abandons_without_required: action.is_some_and(|action| action.text().eq_ignore_ascii_case("abandon")),
        answers_to_start: count("on-network-minimum-number-to-start", 0).unwrap_or(0).max(default.answers_to_start),
        min_affiliated: count("on-network-minimum-number-of-affiliated-members", 0),
        max_participants: count("on-network-max-participant-count", 2).unwrap_or(default.max_participants),
        ends_with_initiator: false,
        max_duration: timer("on-network-maximum-duration"),
        hang_time: timer("on-network-hang-timer"),
        reception_hang_time: timer("on-network-reception-hang-timer"),
        video_senders: setting("maximum-simultaneous-mcvideo-transmitting-group-members")
            .and_then(|limit| limit.number(1..=64)),
    };
    Some(Group {
        kind: if invites { GroupKind::Prearranged } else { GroupKind::Chat },
        members,
        is_disabled: setting("on-network-disabled").is_some_and(Element::flag),
        is_preconfigured_only: setting("preconfigured-group-use-only").is_some_and(Element::flag),
        initiators: allowed(group, &["allow-initiate-conference"]),
        joiners: allowed(group, &["join-handling"]),
        conference_subscribers: allowed(group, &["on-network-allow-conference-state"]),
        emergency_originators: [
            allowed(group, &["allow-MCPTT-emergency-alert", "allow-MCVideo-emergency-alert", "allow-emergency-alert"]),
            allowed(group, &["allow-imminent-peril-call"]),
            allowed(group, &["allow-MCPTT-emergency-call", "allow-MCVideo-emergency-call", "allow-emergency-call"]),
        ],
        rules,
        id: group.identity_in("uri")?,
    })
}

/// Finds the members whom the rules allow an action. `action` lists the alternative names of the action's element. A
/// rule that names nobody applies to every member.
fn allowed(group: Element<'_>, action: &[&str]) -> Allowed {
    let grants = |rule: &Element<'_>| {
        let mut names = action.iter().flat_map(|name| [format!("mcvideo-{name}"), (*name).to_owned()]);
        names.any(|name| rule.all(&name).any(|found| found.boolean() == Some(true)))
    };
    let mut users = BTreeSet::new();
    for rule in group.all("rule").filter(grants) {
        let Some(named) = rule.at(&["identity"]) else { return Allowed::Members };
        users.extend(named.all("one").filter_map(|one| one.identity_in("id")));
    }
    Allowed::Only(users)
}
