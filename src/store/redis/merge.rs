//! Three-way merges of a row that another node has written with the changes that this node has made.
//!
//! `base` is the row as this node last read or wrote it. `ours` is the state in memory, and `theirs` is the row
//! in Redis now. Each function returns the base for the next merge.

use std::sync::Arc;

use crate::state::{Binding, Emergencies, EmergencyState};
use crate::time::Moment;
use crate::wire::Identity;

/// The result of merging a user's emergency states.
pub struct MergedEmergencies {
    /// The base for the next merge.
    pub base: Vec<Arc<EmergencyState>>,
    /// The states that the merge has raised or cleared.
    pub changed: Vec<Arc<EmergencyState>>,
}

/// Merges a user's bindings into `ours`. A binding without a node is held by this node.
pub fn bindings(base: &[Binding], ours: &mut Vec<Binding>, mut theirs: Vec<Binding>, now: Moment) -> Vec<Binding> {
    let mut merged = Vec::new();
    for their in &mut theirs {
        let (before, our) = (same_device(base, their), same_device(ours, their).filter(|our| !our.is_presumed()));
        // The shared row has neither the connection nor the key, so those come from our binding.
        if let Some(our) = our.filter(|our| our.node.is_none() && their.node.is_none()) {
            (their.route, their.security) = (our.route.clone(), our.security.clone());
            (their.publications, their.takes_over) = (our.publications.clone(), our.takes_over);
        }
        merged.extend(match (before, our) {
            (Some(before), None) if before.expires_at > now && before.node == their.node => None,
            (_, Some(our)) if before != Some(our) => Some(resolve_conflict(before, our, their)),
            _ => Some(their.clone()),
        });
    }
    // A binding that its own node has removed stays removed, whatever this node has changed in it.
    let is_new_here = |our: &&Binding| our.is_presumed() || (our.node.is_none() && same_device(base, our) != Some(our));
    merged.extend(ours.iter().filter(|our| same_device(&theirs, our).is_none()).filter(is_new_here).cloned());
    merged.retain(|binding| binding.expires_at > now);
    *ours = merged;
    theirs
}

/// Merges a user's emergency states into `emergencies`. A state that has expired by `now` is not raised.
pub fn emergencies(
    base: &[Arc<EmergencyState>],
    emergencies: &Emergencies,
    user: &Identity,
    theirs: Vec<EmergencyState>,
    now: Option<Moment>,
) -> MergedEmergencies {
    let (ours, mut changed) = (emergencies.raised_by(user), Vec::new());
    for gone in base.iter().filter(|before| !theirs.iter().any(|their| is_same(before, their))) {
        changed.extend(emergencies.clear(gone.service, &gone.target, |emergency| std::ptr::eq(emergency, &**gone)));
    }
    let mut merge_one = |their: EmergencyState| {
        if let Some(known) = base.iter().chain(&ours).find(|known| is_same(known, &their)) {
            return known.clone();
        }
        let is_superseded =
            ours.iter().any(|our| our.is_outstanding() && our.has_same_subject(&their) && our.since > their.since);
        if is_superseded || their.expires_at.zip(now).is_some_and(|(at, now)| at <= now) {
            return their.into();
        }
        let emergency = emergencies.raise(their);
        changed.push(emergency.clone());
        emergency
    };
    MergedEmergencies { base: theirs.into_iter().map(&mut merge_one).collect(), changed }
}

/// Merges a binding that both sides have changed. The node at which the device registered last wins, except for the
/// affiliations, aliases and settings, which any node may change.
fn resolve_conflict(before: Option<&Binding>, our: &Binding, their: &Binding) -> Binding {
    let mut merged = match our.node {
        None if their.node.is_some() && their.expires_at > our.expires_at => their.clone(),
        None => our.clone(),
        Some(_) => Binding { holdings: our.holdings.clone(), settings: our.settings, ..their.clone() },
    };
    // Joining a chat group affiliates the user at the group's node, so two nodes may each add a group at the same time.
    if let Some(before) = before.filter(|_| our.node == their.node) {
        merged.holdings = std::array::from_fn(|kind| {
            let [before, our, theirs] = [before, our, their].map(|binding| &binding.holdings[kind]);
            let kept = our.iter().filter(|id| theirs.contains(id) || !before.contains(id));
            kept.chain(theirs.iter().filter(|id| !our.contains(id) && !before.contains(id))).cloned().collect()
        });
    }
    merged
}

fn same_device<'a>(among: &'a [Binding], binding: &Binding) -> Option<&'a Binding> {
    among.iter().find(|other| (other.service, &other.client_id) == (binding.service, &binding.client_id))
}

/// Compares in milliseconds, because that is the precision of a stored timestamp.
fn is_same(one: &EmergencyState, other: &EmergencyState) -> bool {
    one.has_same_subject(other) && one.since.as_millis() == other.since.as_millis()
}
