//! Tests of the bounded queue.

use callout::internals::observe::ExportQueue;

#[test]
fn items_beyond_the_capacity_are_refused_until_the_queue_is_emptied() {
    let queue = ExportQueue::new(10);
    assert_eq!([4, 7, 6, 1].map(|weight| queue.push(weight, weight)), [true, false, true, false]);
    assert_eq!(queue.take_all(), [4, 6]);
    assert!(queue.push(10, 10));
}
