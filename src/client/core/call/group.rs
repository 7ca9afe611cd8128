//! The procedures that only group calls have: learning the group and session identity, changing or subscribing to the
//! participants, and releasing the call for everyone.

use super::{Call, CallPhase};
use crate::client::core::conference::ConferenceSubscription;
use crate::client::core::headers_and_bodies::{RELEASE_FOR_ALL, info_in};
use crate::client::core::{Context, Focus, GroupAction, Output};
use crate::client::{CallKind, ClientError, EndReason};
use crate::wire::sip::{Header, Message};
use crate::wire::xml::resource_lists;
use crate::wire::{Identity, Info};

impl Call {
    /// Reads the group and the session identity from the server's INVITE, or from the 200 response to our INVITE.
    pub(super) fn read_focus(&mut self, context: &mut Context, message: &Message) {
        if self.kind.is_group() {
            let group = self.group_in(message);
            self.set_focus(context, Focus { group, session: self.session.dialog().remote_target().to_owned() });
        }
    }

    pub fn set_focus(&mut self, context: &mut Context, focus: Focus) {
        if self.kind.is_group() {
            self.priority.set_group(focus.group.clone().filter(|_| matches!(self.phase, CallPhase::Waiting(_))));
            context.outputs.push_back(Output::FocusKnown(context.call, focus.clone()));
            self.focus = Some(focus.into());
        }
    }

    pub(super) fn act_on_group(
        &mut self,
        context: &mut Context,
        action: GroupAction,
    ) -> Result<Option<EndReason>, ClientError> {
        let is_allowed = self.kind == CallKind::Adhoc || matches!(action, GroupAction::Subscribe);
        let focus = self.focus.as_ref().filter(|_| is_allowed).ok_or(ClientError::WrongKind)?;
        let list = |users: Vec<Identity>, method| {
            Some(resource_lists::to_part(users.iter().map(|user| format!("{user};method={method}"))))
        };
        let (list, participants_criteria) = match action {
            GroupAction::Add(users) => (list(users, "INVITE"), None),
            GroupAction::Remove(users) => (list(users, "BYE"), None),
            GroupAction::SetCriteria(criteria) => (None, Some(criteria)),
            GroupAction::Subscribe => {
                self.conference.get_or_insert_with(|| {
                    ConferenceSubscription::subscribe(context, self.service, &focus.session, focus.group.clone()).into()
                });
                return Ok(None);
            }
            GroupAction::EndForAll => {
                let content = context.device.identity_header().header(Header::Reason, RELEASE_FOR_ALL);
                self.session.end(&mut context.sip(), &content);
                return Ok(Some(EndReason::HungUp));
            }
        };
        let info = Info { session_type: Some(self.kind.session_type()), participants_criteria, ..Info::default() };
        let content = context.device.identity_header().parts([info.to_part(self.service)].into_iter().chain(list));
        self.priority.send_reinvite(context, &mut self.session, content).map(|()| None)
    }

    pub fn group_in(&self, message: &Message) -> Option<Identity> {
        info_in(message, self.service)?.calling_group
    }
}
