//! Saved calls, and the file's table of them. Each part is JSON, under the number of its place.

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

impl SavedCalls {
    /// `parts` are by position.
    pub fn add(&mut self, number: u64, parts: impl IntoIterator<Item = (u64, String)>) {
        let parse = |(position, json): (u64, String)| {
            let place = place_at(position);
            Part::parse(place, &json).map(|part| (place, part))
        };
        let parts = parts.into_iter().map(parse).collect::<Result<Vec<_>, _>>();
        match parts.ok().and_then(|parts| Call::of(number, parts)) {
            Some(call) => self.readable.push(call),
            None => self.unreadable.push(number),
        }
    }
}

pub fn read(transaction: &ReadTransaction) -> Result<SavedCalls, redb::Error> {
    let table = match transaction.open_table(CALLS) {
        // It is made when it is first written.
        Err(TableError::TableDoesNotExist(_)) => return Ok(SavedCalls::default()),
        table => table?,
    };
    let (mut calls, mut current) = (SavedCalls::default(), None::<(u64, Vec<_>)>);
    for row in table.iter()? {
        let (key, json) = row?;
        let (number, position) = key.value();
        current.take_if(|(last, _)| *last != number).into_iter().for_each(|(last, parts)| calls.add(last, parts));
        current.get_or_insert((number, Vec::new())).1.push((position, json.value().to_owned()));
    }
    current.into_iter().for_each(|(last, parts)| calls.add(last, parts));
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

pub fn position_of(place: Place) -> u64 {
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
