//! Tests of `src/relay/port_pool.rs`.

use callout::internals::relay::port_pool::PortPool;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

#[test]
fn the_order_is_by_leases_and_then_by_the_last_change() {
    let (mut pool, mut random) = (PortPool::new([8, 2, 6, 4]), StdRng::seed_from_u64(0));
    let mut expected = vec![(2, 0), (4, 0), (6, 0), (8, 0)];
    for _ in 0..5000 {
        assert!(pool.ports().eq(expected.iter().map(|(port, _)| *port)), "{expected:?}");
        assert_eq!(pool.fewest_leases, expected[0].1);
        let (port, leases) = expected.remove(random.random_range(0..4));
        if leases > 0 && random.random_bool(0.55) {
            pool.release(port);
            expected.push((port, leases - 1));
        } else {
            pool.lease(port);
            expected.push((port, leases + 1));
        }
        expected.sort_by_key(|(_, leases)| *leases);
    }
}
