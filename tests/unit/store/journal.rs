//! Tests of the journal, on a database in memory.

use std::collections::BTreeMap;

use callout::internals::snapshot::{FloorSnapshot, Part, PartId, Request};
use callout::internals::store::backlog::{Backlog, to_json};
use callout::internals::store::journal::{
    COMPACTION_SLACK, Journal, SEGMENTS, build_index, compress, decompress, read,
};
use callout::internals::store::position_of;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use redb::backends::InMemoryBackend;
use redb::{Database, ReadableDatabase, ReadableTable};

/// The JSON of each part, by call and position.
type Parts = BTreeMap<(u64, u64), String>;

fn database() -> Database {
    Database::builder().create_with_backend(InMemoryBackend::new()).unwrap()
}

/// The live parts, and the total size of all segments.
fn live_parts(database: &Database) -> (Parts, usize) {
    let table = database.begin_read().unwrap().open_table(SEGMENTS).unwrap();
    let (index, mut parts) = (build_index(&table).unwrap(), Parts::new());
    for (number, segment) in table.iter().unwrap().map(Result::unwrap) {
        for line in index.live_lines_in(number.value(), &decompress(segment.value()).unwrap()) {
            assert_eq!(parts.insert((line.call, line.position.unwrap()), line.json.unwrap().into()), None);
        }
    }
    (parts, index.total().written)
}

/// The first calls never change after they start, like real calls that last for hours.
#[test]
fn any_changes_read_back_as_they_were_left_and_the_file_keeps_to_its_bound() {
    const QUIET_CALLS: u64 = 50;
    let (database, mut random) = (database(), StdRng::seed_from_u64(0));
    let (mut backlog, mut journal, mut expected) = (Backlog::default(), Journal::default(), Parts::new());
    for round in 0..400 {
        for step in 0..QUIET_CALLS {
            let call = if round == 0 { step } else { QUIET_CALLS + random.random_range(0..100) };
            let part_id = PartId::Leg(random.random_range(0..3));
            let queue = vec![Request { leg: round, priority: 0 }; random.random_range(0..100)];
            let part = Some(Part::Floor(FloorSnapshot { queue, ..FloorSnapshot::default() }))
                .filter(|_| random.random_bool(0.8));
            if random.random_bool(0.2) {
                backlog.record_end(call);
                expected.retain(|(number, _), _| *number != call);
                continue;
            }
            expected.remove(&(call, position_of(part_id)));
            expected.extend(part.as_ref().map(|part| ((call, position_of(part_id)), part.to_json())));
            backlog.record_parts(call, to_json(vec![(part_id, part)]));
        }
        let (batch, transaction) = (backlog.take_batch(), database.begin_write().unwrap());
        if round % 50 == 49 {
            journal = Journal::load(&transaction).unwrap();
        } else if round % 50 == 24 {
            journal = read(&database.begin_read().unwrap()).unwrap().1;
        }
        journal.write(&transaction, &batch).unwrap();
        transaction.commit().unwrap();
        backlog.confirm(&batch);
        if round % 7 == 0 {
            let (found, size) = live_parts(&database);
            assert!(found == expected, "round {round}");
            assert!(size < 2 * COMPACTION_SLACK, "{size} bytes in round {round}");
        }
    }
    assert!(journal.0.oldest().unwrap().0 > 200 && expected.keys().any(|(call, _)| *call < QUIET_CALLS));

    (0..QUIET_CALLS + 100).for_each(|call| backlog.record_end(call));
    let transaction = database.begin_write().unwrap();
    journal.write(&transaction, &backlog.take_batch()).unwrap();
    transaction.commit().unwrap();
    assert_eq!(live_parts(&database), (Parts::new(), 0));
}

#[test]
fn a_part_that_cannot_be_read_costs_only_its_call_and_a_broken_journal_is_named() {
    let read_from = |rows: &[(u64, Vec<u8>)]| {
        let database = database();
        let transaction = database.begin_write().unwrap();
        for (number, segment) in rows {
            transaction.open_table(SEGMENTS).unwrap().insert(number, segment.as_slice()).unwrap();
        }
        transaction.commit().unwrap();
        let partitions = read(&database.begin_read().unwrap()).map_err(|error| error.to_string())?.0.into_partitions();
        let calls = partitions.iter().flat_map(|partition| partition.calls());
        Ok::<_, String>(Vec::from_iter(calls.filter(|(_, call)| call.decompress().is_none()).map(|(number, _)| number)))
    };
    assert_eq!(read_from(&[(7, compress("1 0 {\n2 0 {\n3 0 {\n")), (8, compress("2\n3 0\n"))]), Ok(vec![1]));
    assert!(read_from(&[(7, compress("1\n")), (9, compress("1\n"))]).unwrap_err().contains("a segment is missing"));
    assert!(read_from(&[(7, compress("1 x\n"))]).unwrap_err().contains("a line is not one"));
    for segment in [vec![], vec![0xff; 9], compress("1 0 {}\n")[..7].to_vec()] {
        assert!(read_from(&[(7, segment)]).unwrap_err().contains("a segment cannot be unpacked"));
    }
}
