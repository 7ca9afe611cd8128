//! Tests of `src/server/registry.rs`.

use callout::internals::server::call_registry::{CallHandle, Registry};

#[test]
fn a_past_calls_handle_does_not_find_the_slots_next_call() {
    let registry = Registry::new(1);
    let first = registry.reserve().unwrap();
    first.publish("first");
    assert!(registry.reserve().is_none());
    let stale = first.handle();
    drop(first);

    let second = registry.reserve().unwrap();
    second.publish("second");
    let read = |handle| registry.read(handle, |value| value.copied());
    assert_eq!((read(stale), read(second.handle())), (None, Some("second")));
    assert_eq!(read(CallHandle::from_bits(u64::MAX)), None);
}
