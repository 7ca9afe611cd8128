//! The table of saved calls. Each row is one part, as JSON.

use redb::{ReadTransaction, ReadableTable, TableDefinition, TableError, WriteTransaction};

use super::backlog::Batch;
use crate::saved::{Call, Part, Place};

/// By the call's number and the place of the part.
const CALLS: TableDefinition<(u64, u64), &str> = TableDefinition::new("calls");
const FIRST_LEG: u64 = 2;

#[derive(Default)]
pub struct SavedCalls {
    pub readable: Vec<Call>,
    /// One that cannot be read must not keep the server from starting.
    pub unreadable: Vec<u64>,
}

pub fn read(transaction: &ReadTransaction) -> Result<SavedCalls, redb::Error> {
    let table = match transaction.open_table(CALLS) {
        // It is made when it is first written.
        Err(TableError::TableDoesNotExist(_)) => return Ok(SavedCalls::default()),
        table => table?,
    };
    let mut rows = Vec::<(u64, Vec<_>)>::new();
    for row in table.iter()? {
        let (key, json) = row?;
        let (number, place) = (key.value().0, place_at(key.value().1));
        let part = Part::parse(place, json.value()).map(|part| (place, part));
        match rows.last_mut().filter(|(last, _)| *last == number) {
            Some((_, parts)) => parts.push(part),
            None => rows.push((number, vec![part])),
        }
    }
    let mut calls = SavedCalls::default();
    for (number, parts) in rows {
        match parts.into_iter().collect::<Result<Vec<_>, _>>().ok().and_then(|parts| Call::of(number, parts)) {
            Some(call) => calls.readable.push(call),
            None => calls.unreadable.push(number),
        }
    }
    Ok(calls)
}

pub fn write(transaction: &WriteTransaction, batch: &Batch) -> Result<(), redb::Error> {
    let mut table = transaction.open_table(CALLS)?;
    for (&number, pending) in batch {
        if pending.wipes {
            let rows = table.range((number, 0)..=(number, u64::MAX))?;
            for key in rows.map(|row| Ok(row?.0.value())).collect::<Result<Vec<_>, redb::Error>>()? {
                table.remove(key)?;
            }
        }
        for (place, part) in &pending.parts {
            match part {
                Some(part) => table.insert((number, position_of(*place)), &*part.to_json())?,
                None => table.remove((number, position_of(*place)))?,
            };
        }
    }
    Ok(())
}

fn position_of(place: Place) -> u64 {
    match place {
        Place::Head => 0,
        Place::Turns => 1,
        Place::Leg(leg) => FIRST_LEG + u64::from(leg),
    }
}

fn place_at(position: u64) -> Place {
    match position {
        0 => Place::Head,
        1 => Place::Turns,
        leg => Place::Leg((leg - FIRST_LEG) as u32),
    }
}
