//! The agent's pre-established sessions, and the calls that run on them.

use super::call::Call;
use super::line::{Line, Room};
use super::{Agent, CallId, Context, Output};
use crate::client::{CallOptions, EndReason, Event};
use crate::time::Moment;

impl Agent {
    /// Asks for each session that is missing. Logging on does so too.
    pub fn open_lines(&mut self, now: Moment) {
        self.step_lines(now, Line::open);
    }

    /// Whether the server has yet to answer the first request for a session.
    pub fn is_opening_lines(&self) -> bool {
        self.lines.values().any(|line| line.is_opening())
    }

    pub fn free_lines(&self) -> usize {
        self.lines.values().filter(|line| line.is_free()).count()
    }

    pub fn is_on_line(&self, call: CallId) -> bool {
        self.on_lines.contains_key(&call)
    }

    /// Those on demand too.
    pub(super) fn all_calls(&self) -> impl Iterator<Item = &Call> {
        let on_lines = self.on_lines.keys().filter_map(|id| self.call(*id));
        self.calls.values().map(|call| &**call).chain(on_lines)
    }

    pub(super) fn call(&self, id: CallId) -> Option<&Call> {
        let on_line = || Some(&self.lines.get(self.on_lines.get(&id)?)?.running.as_ref()?.call);
        self.calls.get(&id).map(|call| &**call).or_else(on_line)
    }

    /// The line that has this number, or this call.
    pub(super) fn line_of(&self, id: CallId) -> Option<CallId> {
        self.on_lines.get(&id).copied().or(self.lines.contains_key(&id).then_some(id))
    }

    /// Says whether a line has taken it.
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

    /// The line owns the transactions of its calls, since their dialog outlives them.
    pub(super) fn step_line(&mut self, now: Moment, id: CallId, step: impl FnOnce(&mut Line, &mut Context<'_>, Room)) {
        let room =
            if self.calls.len() + self.on_lines.len() < self.device.config.max_calls { Room::Left } else { Room::None };
        let Some(mut line) = self.lines.remove(&id) else { return };
        if let Some(deadline) = line.deadline() {
            self.deadlines.remove(&(deadline, id));
        }
        let (sources, running) = (super::Sources::from_slice(&line.sources), line.running.as_ref());
        let (call, urgency) = running.map(|running| (running.id, running.call.stake.urgency)).unzip();
        step(
            &mut line,
            &mut Context { urgency: urgency.unwrap_or_default(), ..self.context(now, call.unwrap_or(id)) },
            room,
        );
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
        if let Some((call, options)) = handover.map(|handover| *handover) {
            // Only an urgent call can lack a right, and none goes by REFER. So it is a key that has run out since.
            if let Err(error) = self.place_on_demand(now, call, &options, None) {
                self.outputs.push_back(Output::Event(call, Event::Ended(EndReason::NoKey(error.to_string()))));
            }
        }
        self.take_leftovers(now);
    }

    /// Runs `step` on a call, wherever that is carried.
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
