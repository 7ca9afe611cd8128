//! Tests of `src/server/memory.rs`.

use callout::internals::server::memory::MemoryGauge;

#[test]
fn calls_take_the_place_of_ended_ones_until_the_pressure_is_critical() {
    let memory = MemoryGauge::default();
    for (resident, calls, refuses) in
        [(69, 900, false), (70, 1000, true), (71, 900, false), (71, 990, true), (90, 1, true), (50, 2000, false)]
    {
        memory.update(resident, 100, calls);
        assert_eq!(memory.refuses_calls(calls), refuses, "{calls} calls in {resident}");
    }
}
