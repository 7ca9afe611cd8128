//! Tests of `src/store/redis/merge.rs`.

use std::sync::Arc;
use std::time::Duration;

use callout::internals::state::{Binding, BindingRoute, Emergencies, EmergencyState};
use callout::internals::store::redis::merge;
use callout::internals::time::Moment;
use callout::internals::wire::Service::McPtt;
use callout::internals::wire::{EmergencyKind, EmergencyScope, Identity};

fn id(name: &str) -> Identity {
    format!("sip:{name}@mc.example.org").parse().unwrap()
}

/// Each word is `CLIENT@NODE:EXPIRY`, with an optional `+GROUP` for each affiliation. For this node, `NODE` is
/// empty.
fn devices(text: &str) -> Vec<Binding> {
    let device = |word: &str| {
        let parts = Vec::from_iter(word.split(['@', ':', '+']));
        let expiry = Moment::START + Duration::from_secs(parts[2].parse().unwrap());
        let mut binding = Binding::new(McPtt, parts[0].into(), id("alice"), BindingRoute::Fixed, expiry);
        (binding.node, binding.holdings[0]) = (parts[1].parse().ok(), parts[3..].iter().map(|it| id(it)).collect());
        binding
    };
    text.split_whitespace().map(device).collect()
}

#[test]
fn no_node_undoes_another_nodes_change_to_a_users_devices() {
    for (what, base, ours, theirs, merged) in [
        ("two log on at once", "", "x@:90", "y@b:90", "y@b:90 x@:90"),
        ("one logs off there", "x@:90 y@b:90", "x@:90 y@b:90", "x@:90", "x@:90"),
        ("one logs off here", "x@:90", "", "x@:90 y@b:90", "y@b:90"),
        ("it has only expired here", "y@b:5", "", "y@b:90", "y@b:90"),
        ("it moves there", "x@:90", "x@:90", "x@b:95", "x@b:95"),
        ("it moves there after a refresh here", "x@:80", "x@:90", "x@b:95", "x@b:95"),
        ("it moves here after a refresh there", "x@b:80", "x@:95", "x@b:90", "x@:95"),
        ("it logs off here and on there", "x@:90", "", "x@b:95", "x@b:95"),
        ("it affiliates here and refreshes there", "y@b:80", "y@b:80+crew", "y@b:90", "y@b:90+crew"),
        ("it affiliates here and logs off there", "y@b:80", "y@b:80+crew", "", ""),
        ("two nodes each affiliate ours", "x@:90", "x@:90+east", "x@:90+west", "x@:90+east+west"),
        ("one joins and one leaves", "y@b:90+old", "y@b:90+old+east", "y@b:90+west", "y@b:90+east+west"),
        ("another affiliates ours", "x@:90", "x@:90", "x@:90+crew", "x@:90+crew"),
    ] {
        let mut ours = devices(ours);
        merge::bindings(&devices(base), &mut ours, devices(theirs), Moment::START + Duration::from_secs(10));
        assert_eq!(ours, devices(merged), "{what}");
    }
}

fn alert(target: &str, since: u64) -> EmergencyState {
    let (expires_at, location, audience, progress) = Default::default();
    let (user, target, since) = (id("alice"), id(target), Duration::from_secs(since));
    let (service, kind, scope) = (McPtt, EmergencyKind::Alert, EmergencyScope::Group);
    EmergencyState { service, kind, scope, user, target, since, expires_at, location, audience, progress }
}

#[test]
fn an_emergency_is_removed_only_if_a_node_that_knew_of_it_has_cleared_it() {
    let emergencies = Emergencies::default();
    let base = ["kept", "cleared-here", "cleared-there", "again"].map(|group| emergencies.raise(alert(group, 1)));
    emergencies.clear(McPtt, &id("cleared-here"), |_| true);
    ["new-here", "again"].into_iter().for_each(|group| _ = emergencies.raise(alert(group, 2)));
    let theirs = vec![alert("kept", 1), alert("cleared-here", 1), alert("new-there", 3)];
    let changed = merge::emergencies(&base, &emergencies, &id("alice"), theirs, None).changed;
    let targets = |all: &[Arc<EmergencyState>]| Vec::from_iter(all.iter().map(|emergency| emergency.target.clone()));
    assert_eq!(targets(&emergencies.all_outstanding()), ["kept", "new-here", "again", "new-there"].map(id));
    assert_eq!(targets(&changed), ["cleared-there", "new-there"].map(id));
}
