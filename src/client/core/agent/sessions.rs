//! The agent's pool of pre-established sessions, and access to the calls on these sessions.

use super::{Agent, Sources};
use crate::client::CallOptions;
use crate::client::core::call::Call;
use crate::client::core::line::{Line, Room};
use crate::client::core::{CallId, Context};
use crate::time::Moment;

impl Agent {
    /// Sets up each pre-established session that is missing. A successful registration does this too.
    pub fn open_lines(&mut self, now: Moment) {
        self.step_lines(now, Line::open);
    }

    /// Whether the first INVITE of any session still awaits its final response.
    pub fn is_opening_lines(&self) -> bool {
        self.lines.values().any(|line| line.is_opening())
    }

    pub fn free_lines(&self) -> usize {
        self.lines.values().filter(|line| line.is_free()).count()
    }

    pub fn is_on_line(&self, call: CallId) -> bool {
        self.on_lines.contains_key(&call)
    }

    /// All calls, whether on demand or on a pre-established session.
    pub(super) fn all_calls(&self) -> impl Iterator<Item = &Call> {
        let on_lines = self.on_lines.keys().filter_map(|id| self.call(*id));
        self.calls.values().map(|call| &**call).chain(on_lines)
    }

    pub(super) fn call(&self, id: CallId) -> Option<&Call> {
        let on_line = || Some(&self.lines.get(self.on_lines.get(&id)?)?.running.as_ref()?.call);
        self.calls.get(&id).map(|call| &**call).or_else(on_line)
    }

    /// The number of the pre-established session that has this number, or that carries the call with this number.
    pub(super) fn line_of(&self, id: CallId) -> Option<CallId> {
        self.on_lines.get(&id).copied().or(self.lines.contains_key(&id).then_some(id))
    }

    /// Tries to place a call on a free pre-established session. Returns whether a session has taken the call.
    pub(super) fn place_on_line(&mut self, now: Moment, id: CallId, options: &CallOptions) -> bool {
        let free =
            self.lines.iter().find(|(_, line)| line.service == options.service && line.is_free()).map(|(own, _)| *own);
        let Some(own) = free.filter(|_| Line::can_carry(&self.context(now, id), options)) else { return false };
        let mut is_placed = false;
        self.step_line(now, own, |line, context, _| {
            context.call = id;
            is_placed = line.place(context, options).is_some();
        });
        is_placed
    }

    pub(super) fn step_lines(&mut self, now: Moment, step: impl Fn(&mut Line, &mut Context<'_>)) {
        for id in Vec::from_iter(self.lines.keys().copied()) {
            self.step_line(now, id, |line, context, _| step(line, context));
        }
    }

    /// Runs `step` on a pre-established session, and updates the agent's indexes afterwards. The session owns the
    /// transactions of its calls, because the dialog outlives the calls.
    pub(super) fn step_line(&mut self, now: Moment, id: CallId, step: impl FnOnce(&mut Line, &mut Context<'_>, Room)) {
        let room =
            if self.calls.len() + self.on_lines.len() < self.device.config.max_calls { Room::Left } else { Room::None };
        let Some(mut line) = self.lines.remove(&id) else { return };
        if let Some(deadline) = line.deadline() {
            self.deadlines.remove(&(deadline, id));
        }
        let (sources, running) = (Sources::from_slice(&line.sources), line.running.as_ref());
        let (call, urgency) = running.map(|running| (running.id, running.call.stake.urgency)).unzip();
        let context = &mut Context { urgency: urgency.unwrap_or_default(), ..self.context(now, call.unwrap_or(id)) };
        step(&mut line, context, room);
        self.execute(now, id);

        let current = line.running.as_ref().map(|running| running.id);
        if current != call {
            if let Some(call) = call {
                self.on_lines.remove(&call);
            }
            self.on_lines.extend(current.map(|call| (call, id)));
        }
        self.move_sources(id, &sources, &line.sources);
        self.deadlines.extend(line.deadline().map(|deadline| (deadline, id)));
        let handover = line.handover.take();
        self.lines.insert(id, line);
        if let Some(handover) = handover {
            self.place_again(now, handover.call, &handover.options, None);
        }
        self.take_leftovers(now);
    }

    /// Runs `step` on a call, whether the call is on demand or on a pre-established session.
    pub(super) fn step_any(&mut self, now: Moment, id: CallId, step: impl FnOnce(&mut Call, &mut Context<'_>)) {
        match self.on_lines.get(&id) {
            Some(&line) => self.step_line(now, line, |line, context, _| {
                if let Some(running) = &mut line.running {
                    step(&mut running.call, context);
                }
            }),
            None => self.step(now, id, |call, context| {
                step(call, context);
                None
            }),
        }
    }
}
