//! Builds the status line at the bottom of the terminal.

use super::{CallLoop, SendState, may_send};
use crate::cli::device::report::{banner, verb_of};
use crate::client::CallKind;
use crate::wire::Identity;

impl CallLoop {
    pub(super) fn status(&self) -> String {
        let Some(current) = &self.current else { return " Waiting for calls | q: quit ".to_owned() };
        if let Some((sign, names)) = self.typing.split_at_checked(1) {
            let action = if sign == "+" { "Add" } else { "Remove" };
            return format!(" {action}: {names}_ | Enter: do it  Esc: never mind ");
        }
        let call = &current.call;
        let peer = match call.kind() {
            CallKind::Adhoc if current.is_connected || call.is_outgoing() => "the group",
            _ => call.group().filter(|_| current.is_connected).or(call.peer()).map_or("someone", Identity::name),
        };
        let verb = verb_of(call);
        let banner =
            if current.is_raising { "EMERGENCY NOT YET DELIVERED: ".to_owned() } else { banner(call.urgency()) };
        if !current.is_connected {
            return if call.is_outgoing() || current.is_raising {
                format!(" {banner}Calling {peer} | h: cancel ")
            } else {
                format!(" {banner}{peer} is calling | a: answer  d: decline  q: quit ")
            };
        }
        let senders = current.senders.iter().map(|sender| sender.user().map_or("someone", Identity::name));
        let mut states = Vec::from_iter(senders.map(|name| format!("{name} is {verb}ing")));
        states.extend(match current.send_state {
            SendState::Idle | SendState::Releasing => states.is_empty().then(|| format!("nobody is {verb}ing")),
            SendState::Requesting => Some("asking".to_owned()),
            SendState::Queued(Some(position)) => Some(format!("queue position {position}")),
            SendState::Queued(None) => Some("you are in the queue".to_owned()),
            SendState::AwaitingViewer | SendState::Sending => Some(format!("YOU ARE {}ING", verb.to_uppercase())),
        });
        let space = match current.send_state {
            _ if !may_send(call) => String::new(),
            SendState::Idle | SendState::Releasing => format!("space: {verb}  "),
            SendState::Requesting | SendState::Queued(_) => "space: withdraw  ".to_owned(),
            SendState::AwaitingViewer | SendState::Sending => "space: stop  ".to_owned(),
        };
        let next = if current.senders.len() > 1 { "n: next  " } else { "" };
        let leaving = match call.kind() {
            CallKind::Adhoc if call.is_outgoing() => "+/-: users  h: leave  e: end",
            kind if kind.is_group() => "h: leave",
            _ => "h: hang up",
        };
        let urgency = if call.urgency().is_raised() || current.is_raising { "c: cancel" } else { "!: emergency" };
        format!(" {banner}With {peer}: {} | {space}{next}{urgency}  {leaving} ", states.join(", "))
    }
}
