//! Tests of `src/store/backlog.rs`.

use callout::internals::snapshot::{FloorSnapshot, Part, PartId};
use callout::internals::store::backlog::{Backlog, Parts, to_json};

fn floor_change(sequence: u16) -> Parts {
    to_json(vec![(PartId::Floor, Some(Part::Floor(FloorSnapshot { sequence, ..FloorSnapshot::default() })))])
}

#[test]
fn while_writes_fail_ended_calls_leave_nothing_and_the_latest_state_is_kept() {
    let mut backlog = Backlog::new([1, 2]);
    backlog.record_end(1);
    for number in 10..1000 {
        [2, number].into_iter().for_each(|number| backlog.record_parts(number, floor_change(0)));
        let batch = backlog.take_batch();
        backlog.record_end(number);
        backlog.record_parts(2, floor_change(number as u16));
        backlog.requeue(batch);
    }
    let batch = backlog.take_batch();
    let deletions = Vec::from_iter(batch.iter().map(|(number, change)| (*number, change.deletes_call)));
    assert_eq!(deletions, [(1, true), (2, false)]);
    assert_eq!(batch[&2].parts, floor_change(999));
    backlog.confirm(&batch);
    assert_eq!(Vec::from_iter((0..1000).filter(|number| backlog.is_written(*number))), [2]);
}
