//! The private state that a node keeps in Redis for its next process or its standby: its calls, its clients' keys, and
//! the emergencies that have ended.

use std::collections::{BTreeMap, BTreeSet};

use redis::pipe;

use super::client::RedisClient;
use crate::key_folder::StoreCipher;
use crate::state::RuntimeState;
use crate::store::backlog::CallBatch;
use crate::store::calls::{SavedCalls, position_of};
use crate::store::table::StoredRows;
use crate::store::{StoreError, bindings, clocks, emergencies};
use crate::wire::Identity;

/// The most calls or users in one request, so that no other node waits long for Redis.
const CHUNK_SIZE: usize = 256;
pub const KEYS: &str = "keys";
pub const ENDS: &str = "ends";

pub fn read_calls(client: &mut RedisClient) -> Result<SavedCalls, StoreError> {
    let mut calls = SavedCalls::default();
    for numbers in call_numbers(client)?.chunks(CHUNK_SIZE) {
        let mut commands = pipe();
        for number in numbers {
            commands.hgetall(client.layout.call(*number));
        }
        let found: Vec<BTreeMap<u64, Vec<u8>>> = client.query(&commands)?;
        for (number, parts) in numbers.iter().zip(found) {
            parts.iter().for_each(|(position, json)| calls.add_part(*number, *position, json));
            calls.add_number(*number);
        }
    }
    Ok(calls)
}

/// Reads the hash [`KEYS`] or [`ENDS`]. The values have the same form as a user's bindings or emergency states in the
/// file.
pub fn read_by_user(client: &mut RedisClient, name: &str) -> Result<StoredRows, StoreError> {
    let (key, mut cursor, mut rows) = (client.layout.private(name), 0_u64, BTreeMap::new());
    loop {
        let ((next, found),): ((u64, BTreeMap<String, String>),) =
            client.query(pipe().cmd("HSCAN").arg(&key).arg(cursor).arg("COUNT").arg(CHUNK_SIZE))?;
        rows.extend(found.into_iter().map(|(user, json)| (user, json.into())));
        cursor = next;
        if cursor == 0 {
            return Ok(rows.into_iter().collect());
        }
    }
}

pub fn write_keys(
    client: &mut RedisClient,
    users: &[&Identity],
    state: &RuntimeState,
    cipher: Option<&StoreCipher>,
) -> Result<(), StoreError> {
    let key = client.layout.private(KEYS);
    for users in users.chunks(CHUNK_SIZE) {
        let (clocks, mut commands) = (clocks(), pipe());
        for user in users {
            let mut bindings = state.bindings.of(user, clocks.now);
            bindings.retain(|binding| binding.security.sending_key().is_some());
            match bindings::encode(user, &bindings, clocks, cipher) {
                Some(json) => commands.hset(&key, user.as_str(), json.as_str()).ignore(),
                None => commands.hdel(&key, user.as_str()).ignore(),
            };
        }
        client.write::<()>(&mut commands)?;
    }
    Ok(())
}

/// Stores the ended emergencies of which this node may still have to notify a device. `with_ends` has the users who
/// have such records in Redis.
pub fn write_ends(
    client: &mut RedisClient,
    users: &[&Identity],
    state: &RuntimeState,
    with_ends: &mut BTreeSet<Identity>,
) -> Result<(), StoreError> {
    let (key, clocks) = (client.layout.private(ENDS), clocks());
    for &user in users {
        let mut ends = state.emergencies.records_of(user);
        ends.retain(|record| record.progress.end.is_some());
        match emergencies::encode(&ends, clocks) {
            Some(json) => {
                with_ends.insert(user.clone());
                client.write::<()>(pipe().hset(&key, user.as_str(), json).ignore())?;
            }
            None if with_ends.contains(user) => {
                client.write::<()>(pipe().hdel(&key, user.as_str()).ignore())?;
                with_ends.remove(user);
            }
            None => {}
        }
    }
    Ok(())
}

pub fn write_calls(client: &mut RedisClient, batch: &CallBatch) -> Result<(), StoreError> {
    let index = client.layout.private("calls");
    for calls in Vec::from_iter(batch).chunks(CHUNK_SIZE) {
        let mut commands = pipe();
        for &(&number, change) in calls {
            let key = client.layout.call(number);
            if change.deletes_call {
                commands.del(&key).ignore().srem(&index, number).ignore();
            }
            for (part_id, json) in &change.parts {
                match json {
                    Some(json) => commands.hset(&key, position_of(*part_id), &**json).ignore(),
                    None => commands.hdel(&key, position_of(*part_id)).ignore(),
                };
            }
            if !change.parts.is_empty() {
                commands.sadd(&index, number).ignore();
            }
        }
        client.write::<()>(&mut commands)?;
    }
    Ok(())
}

/// Deletes the calls that are in Redis only because a deletion was lost, or because a write that seemed to fail
/// succeeded.
pub fn remove_orphaned_calls(client: &mut RedisClient, is_known: impl Fn(u64) -> bool) -> Result<(), StoreError> {
    let (index, mut orphans) = (client.layout.private("calls"), call_numbers(client)?);
    orphans.retain(|number| !is_known(*number));
    for numbers in orphans.chunks(CHUNK_SIZE) {
        let keys = Vec::from_iter(numbers.iter().map(|number| client.layout.call(*number)));
        client.write::<()>(pipe().del(keys).ignore().srem(&index, numbers).ignore())?;
    }
    Ok(())
}

fn call_numbers(client: &mut RedisClient) -> Result<Vec<u64>, StoreError> {
    let (numbers,) = client.query(pipe().smembers(client.layout.private("calls")))?;
    Ok(numbers)
}
