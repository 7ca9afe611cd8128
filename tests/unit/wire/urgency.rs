//! Tests of `src/wire/urgency.rs`.

use callout::internals::wire::{ResourcePriorities, Urgency};

#[test]
fn a_header_asks_for_the_highest_class_that_it_names() {
    let mut priorities = ResourcePriorities::default();
    assert_eq!(priorities.urgency_of(["wps.3", "MCPTTP.10", "mcpttp.0"]), Urgency::ImminentPeril);
    assert_eq!(priorities.urgency_of(["mcpttq.15", "mcpttp.16", "mcpttp", "."]), Urgency::Normal);
    priorities.0[1] = priorities.0[2].clone();
    assert_eq!(priorities.urgency_of(["mcpttp.15"]), Urgency::ImminentPeril);
}
