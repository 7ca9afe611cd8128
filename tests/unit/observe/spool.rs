//! Tests of the bounded queue.

use callout::internals::observe::Spool;

#[test]
fn items_beyond_the_capacity_are_refused_until_the_spool_is_emptied() {
    let spool = Spool::new(10);
    assert_eq!([4, 7, 6, 1].map(|weight| spool.push(weight, weight)), [true, false, true, false]);
    assert_eq!(spool.take_all(), [4, 6]);
    assert!(spool.push(10, 10));
}
