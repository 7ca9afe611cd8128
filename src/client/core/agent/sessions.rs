//! The agent's pool of pre-established sessions, and access to the calls on these sessions.

use super::{Agent, Sources};
use crate::client::CallOptions;
use crate::client::core::call::Call;
use crate::client::core::pre_established::PreEstablishedSession;
use crate::client::core::{CallNumber, Context};
use crate::time::Moment;

impl Agent {
    /// Sets up each pre-established session that is missing. A successful registration does this too.
    pub fn open_sessions(&mut self, now: Moment) {
        self.with_each_session(now, PreEstablishedSession::open);
    }

    /// Whether the first INVITE of any session still awaits its final response.
    pub fn is_opening_sessions(&self) -> bool {
        self.sessions.values().any(|session| session.is_opening())
    }

    #[cfg(feature = "internals")]
    pub fn free_sessions(&self) -> usize {
        self.sessions.values().filter(|session| session.is_free()).count()
    }

    pub fn is_pre_established(&self, call: CallNumber) -> bool {
        self.session_of_call.contains_key(&call)
    }

    pub(super) fn call(&self, id: CallNumber) -> Option<&Call> {
        let on_pre_established = || Some(&self.sessions.get(self.session_of_call.get(&id)?)?.active.as_ref()?.call);
        self.calls.get(&id).map(|call| &**call).or_else(on_pre_established)
    }

    /// Returns the pre-established session that `id` belongs to. `id` names either a session or a call on a session.
    pub(super) fn session_of(&self, id: CallNumber) -> Option<CallNumber> {
        self.session_of_call.get(&id).copied().or(self.sessions.contains_key(&id).then_some(id))
    }

    /// Tries to place a call on a free pre-established session. Returns whether a session carries the call.
    pub(super) fn place_on_session(&mut self, now: Moment, id: CallNumber, options: &CallOptions) -> bool {
        let free = self.sessions.iter().find(|(_, session)| session.service == options.service && session.is_free());
        let Some((&number, _)) = free else { return false };
        let place = |session: &mut PreEstablishedSession, context: &mut Context| {
            context.call = id;
            session.place(context, options)
        };
        PreEstablishedSession::can_carry(&self.context, options)
            && self.with_session(now, number, place).flatten().is_some()
    }

    pub(super) fn with_each_session(&mut self, now: Moment, step: impl Fn(&mut PreEstablishedSession, &mut Context)) {
        for id in Vec::from_iter(self.sessions.keys().copied()) {
            self.with_session(now, id, &step);
        }
    }

    /// Runs `step` on a pre-established session, and updates the agent's indexes afterwards. The session owns the
    /// transactions of its calls, because the dialog outlives the calls. Returns `None` if there is no such session.
    pub(super) fn with_session<R>(
        &mut self,
        now: Moment,
        id: CallNumber,
        step: impl FnOnce(&mut PreEstablishedSession, &mut Context) -> R,
    ) -> Option<R> {
        let mut session = self.sessions.remove(&id)?;
        self.context.has_max_calls = self.has_max_calls();
        if let Some(deadline) = session.deadline() {
            self.deadlines.remove(&(deadline, id));
        }
        let (sources, active) = (Sources::from_slice(&session.sources), session.active.as_ref());
        let (call, urgency) = active.map(|active| (active.id, active.call.priority.urgency)).unzip();
        let context = self.context.enter(now, call.unwrap_or(id));
        context.urgency = urgency.unwrap_or_default();
        let result = step(&mut session, context);
        self.execute_commands(now, id);

        let current = session.active.as_ref().map(|active| active.id);
        if current != call {
            if let Some(call) = call {
                self.session_of_call.remove(&call);
            }
            self.session_of_call.extend(current.map(|call| (call, id)));
        }
        self.move_sources(id, &sources, &session.sources);
        self.deadlines.extend(session.deadline().map(|deadline| (deadline, id)));
        self.sessions.insert(id, session);
        self.run_deferred(now);
        Some(result)
    }

    /// Runs `step` on a call, whether the call is on demand or on a pre-established session.
    pub(super) fn with_call(&mut self, now: Moment, id: CallNumber, step: impl FnOnce(&mut Call, &mut Context)) {
        match self.session_of_call.get(&id) {
            Some(&session) => {
                self.with_session(now, session, |session, context| {
                    session.active.as_mut().map(|active| step(&mut active.call, context))
                });
            }
            None => self.with_on_demand(now, id, |call, context| {
                step(call, context);
                None
            }),
        }
    }
}
