//! What a call's signalling says of its keys: a change of its protection, and who lacks the key.

use std::time::Duration;

use super::{Call, Stage};
use crate::client::core::keying::KeyingError;
use crate::client::core::media_protection::CallProtection;
use crate::client::core::{Context, Output};
use crate::client::{EndReason, Event};
use crate::security::key::KeyId;
use crate::time::Moment;
use crate::wire::identity::Identity;
use crate::wire::xml::extension::{Extension, MediaStatement, Stamp};
use crate::wire::xml::info::Info;

/// Once its emergency is over, a call in clear waits this long, sending nothing, for the server to protect it.
const CLEAR_GRACE_TIME: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct KeyState {
    /// The group whose key an ad hoc call borrows.
    pub lender: Option<Identity>,
    /// That of the server's last statement, so that an earlier one cannot be played again.
    pub stated_at: Option<Stamp>,
    /// The server has been told that we lack the key.
    pub has_reported: bool,
    pub clear_until: Option<Moment>,
}

impl Call {
    pub(super) fn take_protection(&mut self, context: &mut Context<'_>) -> CallProtection {
        let group = self.keys.lender.clone().or_else(|| self.focus.as_ref()?.group.clone());
        CallProtection::new(context, self.service, self.cipher.take(), group.filter(|_| self.kind.is_group()))
    }

    /// Only the signed body of a re-INVITE changes the protection. Its SDP alone does not.
    pub(super) fn follow_statement(&mut self, context: &mut Context<'_>, info: &Info) -> Result<(), KeyingError> {
        let is_current = self.kind.is_group() && info.callout.stated_at > self.keys.stated_at;
        let (Stage::Connected(plane), Some(statement)) = (&mut self.stage, info.callout.media.filter(|_| is_current))
        else {
            return Ok(());
        };
        self.keys.stated_at = info.callout.stated_at;
        let was_on = plane.protection.is_on;
        match statement {
            MediaStatement::Protected(_) => plane.protection.turn_on(context)?,
            MediaStatement::NoKey if context.device.config.protection.media.allows_clear(self.stake.urgency) => {
                plane.protection.is_on = false
            }
            MediaStatement::NoKey => return Err(KeyingError::Clear),
        }
        if plane.protection.is_on != was_on {
            context.outputs.push_back(Output::EndToEnd(context.call, !was_on));
            context.tell(Event::ProtectionChanged(!was_on));
        }
        Ok(())
    }

    /// Media is in clear for no longer than its cause lasts.
    pub(super) fn watch_protection(&mut self, context: &mut Context<'_>) -> Option<EndReason> {
        let Stage::Connected(plane) = &mut self.stage else { return None };
        plane.protection.follow_urgency(context);
        if plane.protection.has_cause(context) {
            self.keys.clear_until = None;
            return None;
        }
        (*self.keys.clear_until.get_or_insert(context.now + CLEAR_GRACE_TIME) <= context.now)
            .then(|| KeyingError::Clear.ending())
    }

    pub(super) fn report_missing_key(&mut self, context: &mut Context<'_>) {
        let Stage::Connected(plane) = &mut self.stage else { return };
        if let Some(sender) = plane.protection.take_missing(context.now) {
            let newest_key = plane.protection.newest_key().map(|id| id.0);
            context.tell(Event::KeyMissing(sender.clone()));
            self.report_key(context, sender, Extension { lacks_key: Some(true), newest_key, ..Extension::default() });
        }
    }

    pub fn renew_keys(&mut self, context: &mut Context<'_>) {
        if let Stage::Connected(plane) = &mut self.stage
            && plane.renew_keys(context)
            && self.keys.has_reported
        {
            self.report_key(context, None, Extension { lacks_key: Some(false), ..Extension::default() });
        }
    }

    /// For the server's INFO about a listener.
    pub(super) fn follow_listener(&mut self, context: &mut Context<'_>, info: Info) {
        let (Stage::Connected(plane), Some(listener)) = (&mut self.stage, info.calling_user) else { return };
        if plane.protection.serve_listener(context, info.callout.newest_key.map(KeyId)) {
            context.tell(Event::ListenerLacksKey(listener));
        }
    }

    fn report_key(&mut self, context: &mut Context<'_>, sender: Option<Identity>, callout: Extension) {
        self.keys.has_reported = callout.lacks_key == Some(true);
        let body = Info { request_uri: sender, callout, ..Info::default() }.to_part(self.service);
        self.session.inform(&mut context.sip(), self.service, body);
    }
}
