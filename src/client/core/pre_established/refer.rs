//! Starts and leaves a call on a pre-established session, each by a REFER outside the session's dialog.

use super::{Phase, PreEstablishedSession, Refer, ReferPurpose};
use crate::client::call_options::Target;
use crate::client::core::emergency::CallPriority;
use crate::client::core::headers_and_bodies::{caller_preferences, common_info};
use crate::client::core::media_keys::{OutgoingKey, media_key_ring};
use crate::client::core::{CallProperties, Context, LEG, offer};
use crate::client::{CallKind, CallOptions, EndReason, MediaProtection, Refusal};
use crate::sip::{Command, TransactionEvent};
use crate::wire::Urgency;
use crate::wire::refer::ReferRequest;
use crate::wire::sip::{Content, Header, Message, Method, Status};

impl PreEstablishedSession {
    /// Whether a call can use a pre-established session.
    ///
    /// Connect and Disconnect cannot report the outcome of an emergency, of a call to an alias, or of a push or pull
    /// call. They also cannot say which key an ad hoc call uses, or that a call should be retried in clear.
    pub fn can_carry(context: &Context, options: &CallOptions) -> bool {
        let is_one_way = matches!(options.kind, CallKind::VideoPush | CallKind::VideoPull);
        let config = &context.device.config;
        let is_key_unsure = media_key_ring(config).is_some()
            && (options.kind == CallKind::Adhoc || config.protection.media == MediaProtection::Preferred);
        let is_ordinary = !options.urgency.is_raised() && CallPriority::of(options).is_ordinary(context);
        is_ordinary && !options.calls_alias && !is_one_way && !is_key_unsure
    }

    /// Starts a call by REFER. Returns `None` if the call cannot have the same protection as the session.
    pub fn place(&mut self, context: &mut Context, options: &CallOptions) -> Option<()> {
        let is_secure = media_key_ring(&context.device.config).is_some();
        let key = OutgoingKey::choose(context, options, None, Urgency::Normal).ok();
        let key = key.filter(|key| key.is_secure() == is_secure)?;
        let cipher = key.cipher(context, self.service, None).ok()?;
        let targets = match &options.target {
            Target::One(id) => vec![id.to_string()],
            Target::List(users) => users.iter().map(ToString::to_string).collect(),
            Target::Session(session) => vec![session.clone()],
            Target::Criteria(_) => Vec::new(),
        };
        let differs = options.has_implicit_request() || !options.has_control || matches!(key, OutgoingKey::Private(..));
        let sdp = differs.then(|| key.apply_to_offer(offer::offer(context, options)).to_part());
        let parts = sdp.into_iter().chain([common_info(options, &context.device).to_part(self.service)]).collect();
        let referral = ReferRequest { targets, headers: caller_preferences(options).collect(), parts };
        let content = referral.to_content(&format!("{}@{}", context.call.0, context.device.config.domain));
        let phase = Phase::Referring(options.clone().into());
        self.start_call(context, CallProperties::of(options), CallPriority::of(options), phase);
        self.active.as_mut()?.call.cipher = cipher;
        self.send_refer(context, content, ReferPurpose::Start, 0);
        Some(())
    }

    /// Leaves the call by REFER and keeps the session. If the call has no session identity yet, the REFER names the
    /// pre-established session instead.
    pub(super) fn leave(&mut self, context: &mut Context, reason: EndReason, content: Content) {
        let identity = self.active.as_mut().and_then(|active| active.identity.take());
        let must_wait = identity.is_none()
            && self.refer.as_ref().is_some_and(|refer| refer.purpose == ReferPurpose::Start && !refer.has_progress);
        if must_wait {
            self.mark_refer_unwanted();
        }
        self.finish_call(context, reason);
        if !must_wait {
            self.send_leave(context, identity.as_deref(), content);
        }
    }

    pub(super) fn mark_refer_unwanted(&mut self) {
        if let Some(refer) = self.refer.as_mut().filter(|refer| refer.purpose == ReferPurpose::Start) {
            refer.purpose = ReferPurpose::Unwanted;
        }
    }

    fn send_leave(&mut self, context: &mut Context, identity: Option<&str>, content: Content) {
        self.abandon_refer(context);
        let Some(session) = self.session() else { return };
        let target = identity.unwrap_or(session.dialog().remote_target());
        let content = content.header(Header::ReferTo, format_args!("<{target};method=BYE>"));
        self.send_refer(context, content, ReferPurpose::Leave, 0);
    }

    /// Whether the REFER that starts our call has no final response yet.
    pub(super) fn awaits_response(&self) -> bool {
        self.refer.as_ref().is_some_and(|refer| refer.purpose == ReferPurpose::Start)
    }

    pub(super) fn abandon_refer(&mut self, context: &mut Context) {
        context.commands.extend(self.refer.take().map(|refer| (LEG, Command::Abandon(refer.branch))));
    }

    /// Handles a response to our REFER, or the timeout of its transaction.
    pub(super) fn handle_refer_response(&mut self, context: &mut Context, event: TransactionEvent) {
        let Some(mut refer) = self.refer.take() else { return };
        let TransactionEvent::Response { response, .. } = event else {
            // A group call may ring for longer than a REFER transaction lasts. A Connect or Disconnect will follow.
            if !refer.has_progress {
                self.close_and_retry(context, EndReason::ServerLost);
            }
            return;
        };
        let (status, refusal) = (response.status().unwrap_or(Status::SERVER_INTERNAL_ERROR), Refusal::of(&response));
        if refer.purpose == ReferPurpose::Unwanted {
            self.refer = Some(refer);
            // If the server has given the session to another call meanwhile, a REFER to leave could end that call.
            if self.active.is_none() && (status.is_provisional() || status.is_success()) {
                return self.send_leave(context, response.uri_in(Header::Contact), Content::new());
            }
            self.abandon_refer(context);
        } else if status.is_provisional() {
            refer.has_progress = true;
            self.refer = Some(refer);
        } else if status.is_success() {
            self.handle_refer_accepted(context, &refer, &response);
        } else if context.accept_challenge(&response, &mut refer.challenges) {
            self.send_refer(context, refer.content, refer.purpose, refer.challenges);
        } else if refer.purpose == ReferPurpose::Leave || is_session_useless(status, &refusal) {
            self.fall_back_to_on_demand(context);
            self.close_and_retry(context, EndReason::Refused(refusal));
        } else if status == Status::BUSY_HERE && refusal.warning_code().is_none() {
            self.fall_back_to_on_demand(context);
        } else {
            self.finish_call(context, EndReason::Refused(refusal));
        }
    }

    fn handle_refer_accepted(&mut self, context: &mut Context, refer: &Refer, response: &Message) {
        let Some(active) = self.active.as_mut().filter(|_| refer.purpose == ReferPurpose::Start) else { return };
        let own = active.call.session.dialog().remote_target();
        let identity = response.uri_in(Header::Contact).filter(|uri| *uri != own).map(str::to_owned);
        active.identity = active.identity.take().or(identity);
        active.call.priority.set_group(active.call.group_in(response));
        // The response says whether the group is in an emergency, in the same way as a re-INVITE.
        active.call.priority.handle_reinvite(context, response);
    }

    fn send_refer(&mut self, context: &mut Context, content: Content, purpose: ReferPurpose, challenges: u8) {
        let icsi = self.service.names().icsi;
        let Some(dialog) = self.session().map(|session| session.dialog()) else { return };
        let target_dialog =
            format!("{};local-tag={};remote-tag={}", dialog.call_id(), dialog.remote_tag(), dialog.local_tag());
        let whole = context
            .device
            .identity_header()
            .header(Header::TargetDialog, target_dialog)
            .header(Header::ReferSub, false)
            .header(Header::Supported, "norefersub")
            .header(Header::PPreferredService, icsi)
            .header(Header::Contact, format_args!("<{}>", context.device.own_uri()))
            .merge(content.clone());
        let branch = context.send_outside_dialog(dialog.remote_target(), Method::Refer, whole);
        self.refer = Some(Refer { branch, content, challenges, purpose, has_progress: false }.into());
    }
}

/// Whether the response shows that the server has restarted, has lost our registration, or does not support REFER.
fn is_session_useless(status: Status, refusal: &Refusal) -> bool {
    let lacks_support = [Status::METHOD_NOT_ALLOWED, Status::BAD_EXTENSION, Status::NOT_IMPLEMENTED].contains(&status);
    status == Status::DOES_NOT_EXIST || refusal.needs_registration() || lacks_support
}
