//! The ends of an alarm that no user asks for: its time limit, the loss of its ad hoc call, and an operator's order.

use std::collections::BTreeSet;

use super::effects::{Fate, Tidings};
use super::notification::{Bulletin, state_timestamp};
use super::redelivery::restate;
use crate::directory::Raised;
use crate::procedure::context::Desk;
use crate::wire::identity::Identity;
use crate::wire::rights::{Alarm, Scope};
use crate::wire::service::Service;

/// TS 24.281 6.3.3.1.15. A private call has a timer of its own.
pub fn end_lapsed(tidings: &mut Tidings, desk: &Desk<'_>) {
    let mut lapsed = desk.directory.emergencies.take_lapsed(desk.now, desk.unix_time);
    let forgotten_ends = lapsed.extract_if(.., |record| record.progress.end.is_some());
    tidings.to_store.extend(forgotten_ends.map(|end| end.user.clone()));
    // Each node drops its own copy, and one of them tells the members and the store.
    lapsed.retain(|raised| desk.directory.other_host_of(raised.service, &raised.target).is_none());
    let mut groups = BTreeSet::new();
    for raised in lapsed.iter().filter(|raised| raised.scope != Scope::Private) {
        if groups.insert((raised.service.index(), &raised.target)) {
            let bulletin = Bulletin::about(raised.service, raised.scope, &raised.target, state_timestamp(desk));
            tidings.for_calls.push(Bulletin {
                info: bulletin.info.clone().indicating(raised.alarm, raised.scope, false),
                ended: lapsed.iter().filter(|other| other.is_like(raised)).cloned().collect(),
                ..bulletin
            });
        }
    }
    tidings.note(lapsed, &Fate::Lapsed);
}

/// After a restart, ends the states of the ad hoc calls that have not survived.
pub fn end_adhoc_states(has_call: impl Fn(Service, &Identity) -> bool, tidings: &mut Tidings, desk: &Desk<'_>) {
    let emergencies = &desk.directory.emergencies;
    for raised in
        emergencies.all().iter().filter(|it| it.lasts_only_with_its_call() && !has_call(it.service, &it.target))
    {
        let ended = emergencies.clear(raised.service, &raised.target, Raised::lasts_only_with_its_call);
        tidings.note(ended, &Fate::CallEnded);
    }
}

/// Ends one user's alarm. Another user's on the same group stands. Says whether the alarm stood.
pub fn clear_by_operator(alarm: &Raised, tidings: &mut Tidings, desk: &Desk<'_>) -> bool {
    let is_meant = |raised: &Raised| raised.is_like(alarm) && raised.user == alarm.user;
    let cleared = desk.directory.emergencies.clear(alarm.service, &alarm.target, is_meant);
    for state in cleared.iter().filter(|raised| raised.alarm != Alarm::Alert && raised.scope != Scope::Private) {
        tidings.for_calls.push(restate(state, desk));
    }
    tidings.note(cleared, &Fate::ClearedByOperator)
}
