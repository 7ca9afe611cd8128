//! The signalling about a call's end-to-end keys: changes of the protection, and reports of a missing key.

use std::time::Duration;

use super::{Call, CallPhase};
use crate::client::core::media_keys::MediaKeyError;
use crate::client::core::media_protection::{CallProtection, MissingKey};
use crate::client::core::{Context, Output};
use crate::client::{EndReason, Event};
use crate::security::KeyId;
use crate::wire::xml::{CalloutExtension, MediaStatement};
use crate::wire::{Identity, Info};

/// The time that a call in clear waits for the server to turn the protection on, after the emergency has ended. The
/// call sends no media during this time.
const CLEAR_GRACE_TIME: Duration = Duration::from_secs(3);

impl Call {
    pub(super) fn take_protection(&mut self, context: &mut Context) -> CallProtection {
        let group = self.keys.preconfigured_group.clone().or_else(|| self.focus.as_ref()?.group.clone());
        CallProtection::new(context, self.service, self.cipher.take(), group.filter(|_| self.kind.is_group()))
    }

    /// Applies a change of the protection. Only the signed info body of a re-INVITE can change the protection. The SDP
    /// cannot, because the SDP is not signed.
    pub(super) fn apply_protection_change(&mut self, context: &mut Context, info: &Info) -> Result<(), MediaKeyError> {
        let is_current = self.kind.is_group() && info.callout.stated_at > self.keys.stated_at;
        let CallPhase::Connected(plane) = &mut self.phase else { return Ok(()) };
        let Some(statement) = info.callout.media.filter(|_| is_current) else { return Ok(()) };
        self.keys.stated_at = info.callout.stated_at;
        let was_on = plane.protection.is_on;
        match statement {
            MediaStatement::Protected(_) => plane.protection.turn_on(context)?,
            MediaStatement::NoKey if context.device.config.protection.media.allows_clear(self.priority.urgency) => {
                plane.protection.is_on = false
            }
            MediaStatement::NoKey => return Err(MediaKeyError::Clear),
        }
        if plane.protection.is_on != was_on {
            context.outputs.push_back(Output::EndToEnd(context.call, !was_on));
            context.emit(Event::ProtectionChanged(!was_on));
        }
        Ok(())
    }

    /// Ends a call whose media stays in clear after the policy has stopped allowing that.
    pub(super) fn enforce_protection(&mut self, context: &mut Context) -> Option<EndReason> {
        let CallPhase::Connected(plane) = &mut self.phase else { return None };
        plane.protection.apply_urgency(context);
        if plane.protection.is_media_allowed(context) {
            self.keys.clear_until = None;
            return None;
        }
        (*self.keys.clear_until.get_or_insert(context.now + CLEAR_GRACE_TIME) <= context.now)
            .then(|| MediaKeyError::Clear.end_reason())
    }

    /// Tells the user and the server about a sender whose packets we cannot decrypt.
    pub(super) fn report_missing_key(&mut self, context: &mut Context) {
        let CallPhase::Connected(plane) = &mut self.phase else { return };
        if let Some(MissingKey { sender }) = plane.protection.take_missing(context.now) {
            let newest_key = plane.protection.newest_key().map(|id| id.0);
            context.emit(Event::KeyMissing(sender.clone()));
            let callout = CalloutExtension { lacks_key: Some(true), newest_key, ..CalloutExtension::default() };
            self.report_key(context, sender, callout);
        }
    }

    pub fn renew_keys(&mut self, context: &mut Context) {
        let CallPhase::Connected(plane) = &mut self.phase else { return };
        if plane.renew_keys(context) && self.keys.has_reported {
            self.report_key(context, None, CalloutExtension { lacks_key: Some(false), ..CalloutExtension::default() });
        }
    }

    /// Handles the server's INFO which says that a listener lacks our key.
    pub(super) fn handle_listener_lacks_key(&mut self, context: &mut Context, info: Info) {
        let (CallPhase::Connected(plane), Some(listener)) = (&mut self.phase, info.calling_user) else { return };
        if plane.protection.handle_listener_key(context, info.callout.newest_key.map(KeyId)) {
            context.emit(Event::ListenerLacksKey(listener));
        }
    }

    fn report_key(&mut self, context: &mut Context, sender: Option<Identity>, callout: CalloutExtension) {
        self.keys.has_reported = callout.lacks_key == Some(true);
        let body = Info { request_uri: sender, callout, ..Info::default() }.to_part(self.service);
        self.session.send_info(&mut context.sip(), self.service, body);
    }
}
