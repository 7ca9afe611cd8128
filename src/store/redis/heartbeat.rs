//! The heartbeats of the nodes.
//!
//! Each node announces that it is running, whether it is draining, which groups' calls it hosts, and how many calls it
//! controls for each user who has a limit.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use foldhash::HashSet;
use redis::pipe;

use super::client::RedisClient;
use super::layout::HEARTBEAT_PREFIX;
use crate::directory::{Directory, NodeName};
use crate::state::RuntimeState;
use crate::store::{NodePhase, StoreError, StoreHooks};
use crate::time::Moment;
use crate::transport::clock;
use crate::wire::Identity;

const INTERVAL: Duration = Duration::from_secs(1);
/// After this long without a heartbeat from a node, that node's counts no longer cause any call to be refused.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(3);
const STATE: &str = "state";
const DRAINING: &str = "draining";
/// A field that occurs only in the stream. It voids all the counts that the node has announced before.
const RESET: &str = "anew";

/// Writes this node's heartbeat, and tracks when each other node was last heard.
#[derive(Default)]
pub struct Heartbeats {
    /// The fields in which Redis has counts of this node. `None` if that is unknown.
    written: Option<HashSet<String>>,
    last_sent: Option<Moment>,
    /// Whether the last heartbeat said that the node is draining.
    was_draining: bool,
    last_heard: BTreeMap<NodeName, Moment>,
}

impl Heartbeats {
    /// Makes the next heartbeat write all counts again.
    pub fn invalidate(&mut self) {
        self.written = None;
    }

    /// Writes the counts that have changed, and the node's state if that has changed or a heartbeat is due.
    pub fn write(&mut self, client: &mut RedisClient, hooks: &dyn StoreHooks) -> Result<(), StoreError> {
        let (directory, state, phase) = (&hooks.directory(), hooks.state(), hooks.phase());
        if phase == NodePhase::Restarting {
            return Ok(());
        }
        let (now, node) = (clock::now(), client.settings.node.clone());
        let is_reset = self.written.is_none();
        let (mut written, mut fields) = (self.written.take().unwrap_or_default(), Vec::new());
        for (kind, counts) in state.shared_counts() {
            let mut ids = counts.take_changed();
            if is_reset {
                ids.extend(counts.all_here());
            }
            for id in ids {
                let (field, count) = (format!("{kind}:{id}"), counts.here(&id));
                if count == 0 && written.remove(&field) {
                    fields.push((field, count.to_string()));
                } else if count > 0 && (written.contains(&field) || !is_without_limits(directory, &id)) {
                    written.insert(field.clone());
                    fields.push((field, count.to_string()));
                }
            }
        }
        let is_draining = phase == NodePhase::Draining;
        if is_reset || is_draining != self.was_draining || self.last_sent.is_none_or(|at| now.since(at) >= INTERVAL) {
            (self.last_sent, self.was_draining) = (Some(now), is_draining);
            state.node_statuses.named(&node).is_draining.store(is_draining, Relaxed);
            fields.push((STATE.into(), if is_draining { DRAINING } else { "serving" }.into()));
        }
        if !fields.is_empty() {
            let (key, mut commands) = (client.layout.shared(format_args!("{HEARTBEAT_PREFIX}{node}")), pipe());
            if is_reset {
                commands.del(&key).ignore();
            }
            for (field, value) in &fields {
                if value == "0" { commands.hdel(&key, field) } else { commands.hset(&key, field, value) }.ignore();
            }
            let updates = is_reset.then(|| (RESET.into(), String::new())).into_iter().chain(fields);
            let updates =
                Vec::from_iter(updates.map(|(field, value)| (format!("{HEARTBEAT_PREFIX}{node}:{field}"), value)));
            client.write_and_announce(&mut commands, &updates)?;
        }
        self.written = Some(written);
        Ok(())
    }

    /// Applies an update from the stream. Ignores the update unless it belongs to another node's heartbeat.
    pub fn apply_update(&mut self, hooks: &dyn StoreHooks, name: &str, value: &str) {
        if let Some((node, field)) = name.strip_prefix(HEARTBEAT_PREFIX).and_then(|name| name.split_once(':'))
            && let Some(node) = other_node(&hooks.directory(), node)
        {
            apply_field(hooks.state(), &node, field, value);
            hooks.state().node_statuses.named(&node).has_recent_heartbeat.store(true, Relaxed);
            self.last_heard.insert(node, clock::now());
        }
    }

    /// Reads the counts of all other nodes, and replaces the counts that were known before.
    pub fn read_all(client: &mut RedisClient, hooks: &dyn StoreHooks) -> Result<(), StoreError> {
        let (mut cursor, mut found) = (Some(0), BTreeSet::new());
        while let Some(keys) = client.scan(HEARTBEAT_PREFIX, &mut cursor)? {
            for key in keys {
                let named = client.layout.shared_name_of(&key).and_then(|name| name.strip_prefix(HEARTBEAT_PREFIX));
                let Some(node) = named.and_then(|node| other_node(&hooks.directory(), node)) else { continue };
                let (fields,): (BTreeMap<String, String>,) = client.query(pipe().hgetall(&key))?;
                fields.iter().for_each(|(field, value)| apply_field(hooks.state(), &node, field, value));
                found.extend(fields.into_keys().map(|field| (node.clone(), field)));
            }
        }
        for (kind, counts) in hooks.state().shared_counts() {
            counts.forget(|node, id| !found.contains(&(node.clone(), format!("{kind}:{id}"))));
        }
        Ok(())
    }

    pub fn expire_silent_nodes(&mut self, state: &RuntimeState) {
        for (node, _) in self.last_heard.extract_if(.., |_, at| clock::now().since(*at) > SILENCE_TIMEOUT) {
            state.node_statuses.named(&node).has_recent_heartbeat.store(false, Relaxed);
        }
    }
}

fn apply_field(state: &RuntimeState, node: &NodeName, field: &str, value: &str) {
    let (status, all_counts) = (state.node_statuses.named(node), state.shared_counts());
    match field.split_once(':') {
        None if field == STATE => status.is_draining.store(value == DRAINING, Relaxed),
        None if field == RESET => all_counts.iter().for_each(|(_, counts)| counts.forget(|other, _| other == node)),
        None => {}
        Some((kind, id)) => {
            let counts = all_counts.into_iter().find(|(known, _)| *known == kind);
            if let (Some((_, counts)), Ok(id), Ok(count)) = (counts, id.parse(), value.parse()) {
                counts.set_at(&status, &id, count);
            }
        }
    }
}

fn other_node(directory: &Directory, name: &str) -> Option<NodeName> {
    name.parse().ok().filter(|node| directory.partners.local_node.as_ref() != Some(node))
}

/// Whether `id` is a user without call limits, whose counts no node needs. False for a group.
fn is_without_limits(directory: &Directory, id: &Identity) -> bool {
    directory.user(id).is_some_and(|user| {
        user.profiles.iter().flatten().all(|profile| profile.max_private_calls.or(profile.max_group_calls).is_none())
    })
}
