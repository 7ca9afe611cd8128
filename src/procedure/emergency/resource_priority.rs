//! Checks Resource-Priority against the urgency of a call (TS 24.281 6.3.3.1.18, TS 24.379 6.3.3.1.19).

use crate::procedure::{Clause, Refusal};
use crate::procedure_settings::Settings;
use crate::wire::sip::Status;
use crate::wire::{Service, Urgency};

/// Refuses a Resource-Priority that asks for more urgency than the call has been granted.
pub fn check_resource_priority(
    service: Service,
    values: impl IntoIterator<Item: AsRef<str>>,
    granted: Urgency,
    settings: &Settings,
) -> Result<(), Refusal> {
    let asked = settings.of(service).resource_priorities.urgency_of(values);
    if asked <= granted {
        return Ok(());
    }
    let cause = format_args!("Resource-Priority is that of an {asked}, and the call is none");
    Err(Refusal::with_cause(Status::FORBIDDEN, Clause::of(service, "6.3.3.1.18", "6.3.3.1.19"), cause))
}
