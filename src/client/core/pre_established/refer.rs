//! Starts and leaves a call on a pre-established session, each by a REFER outside the session's dialog.

use super::{Line, Phase, Purpose, Refer};
use crate::client::core::emergency::Stake;
use crate::client::core::keying::{Keying, ring_for_media};
use crate::client::core::messages::{info_for, wishes_in};
use crate::client::core::{Context, LEG, MAX_CHALLENGES, Particulars, offer};
use crate::client::options::Target;
use crate::client::{CallKind, CallOptions, EndReason, MediaProtection, Refusal};
use crate::sip::{Command, Event};
use crate::wire::referral::Referral;
use crate::wire::sip::{Content, Message, Method, Name, Status};
use crate::wire::urgency::Urgency;

impl Line {
    /// Whether a call can use a pre-established session.
    ///
    /// Connect and Disconnect cannot report the outcome of an emergency, of a call to an alias, or of a push or pull
    /// call. They also cannot say which key an ad hoc call uses, or that a call should be retried in clear.
    pub fn can_carry(context: &Context<'_>, options: &CallOptions) -> bool {
        let is_one_way = matches!(options.kind, CallKind::VideoPush | CallKind::VideoPull);
        let config = &context.device.config;
        let is_key_unsure = ring_for_media(config).is_some()
            && (options.kind == CallKind::Adhoc || config.protection.media == MediaProtection::Preferred);
        !options.is_urgent()
            && !options.calls_alias
            && !is_one_way
            && !is_key_unsure
            && Stake::of(options).is_calm(context)
    }

    /// Starts a call by REFER. Returns `None` if the call cannot have the same protection as the session.
    pub fn place(&mut self, context: &mut Context<'_>, options: &CallOptions) -> Option<()> {
        let is_secure = ring_for_media(&context.device.config).is_some();
        let keying = Keying::choose(context, options, None, Urgency::Normal)
            .ok()
            .filter(|keying| keying.is_secure() == is_secure)?;
        let cipher = keying.cipher(context, self.service, None).ok()?;
        let targets = match &options.target {
            Target::One(id) => vec![id.to_string()],
            Target::List(users) => users.iter().map(ToString::to_string).collect(),
            Target::Session(session) => vec![session.clone()],
            Target::Criteria(_) => Vec::new(),
        };
        let differs = options.has_implicit_request() || !options.has_control || matches!(keying, Keying::Private(..));
        let sdp = differs.then(|| keying.apply(offer::offer(context.device, options, context.random)).to_part());
        let parts = sdp.into_iter().chain([info_for(options, context.device).to_part(self.service)]).collect();
        let referral = Referral { targets, headers: wishes_in(options).collect(), parts };
        let content = referral.to_content(&format!("{}@{}", context.call.0, context.device.config.domain));
        self.begin(context, Particulars::of(options), Stake::of(options), Phase::Referring(options.clone().into()));
        self.running.as_mut()?.call.cipher = cipher;
        self.send_refer(context, content, Purpose::Start, 0);
        Some(())
    }

    /// Leaves the call by REFER and keeps the session. If the call has no session identity yet, the REFER names the
    /// pre-established session instead.
    pub(super) fn leave(&mut self, context: &mut Context<'_>, reason: EndReason, content: Content) {
        let identity = self.running.as_mut().and_then(|running| running.identity.take());
        let must_wait = identity.is_none()
            && self.refer.as_ref().is_some_and(|refer| refer.purpose == Purpose::Start && !refer.has_progress);
        if must_wait {
            self.regret_refer();
        }
        self.finish_call(context, reason);
        if !must_wait {
            self.send_leave(context, identity.as_deref(), content);
        }
    }

    pub(super) fn regret_refer(&mut self) {
        if let Some(refer) = &mut self.refer
            && refer.purpose == Purpose::Start
        {
            refer.purpose = Purpose::Regretted;
        }
    }

    fn send_leave(&mut self, context: &mut Context<'_>, identity: Option<&str>, content: Content) {
        self.abandon_refer(context);
        let Some(session) = self.session() else { return };
        let target = identity.unwrap_or(session.dialog().remote_target());
        let content = content.header(Name::ReferTo, format_args!("<{target};method=BYE>"));
        self.send_refer(context, content, Purpose::Leave, 0);
    }

    /// Whether the REFER that starts our call has no final response yet.
    pub(super) fn awaits_response(&self) -> bool {
        self.refer.as_ref().is_some_and(|refer| refer.purpose == Purpose::Start)
    }

    pub(super) fn abandon_refer(&mut self, context: &mut Context<'_>) {
        context.commands.extend(self.refer.take().map(|refer| (LEG, Command::Abandon(refer.branch))));
    }

    /// Handles a response to our REFER, or the timeout of its transaction.
    pub(super) fn conclude_refer(&mut self, context: &mut Context<'_>, event: Event) {
        let Some(mut refer) = self.refer.take() else { return };
        let Event::Response { response, .. } = event else {
            // A group call may ring for longer than a REFER transaction lasts. A Connect or Disconnect will follow.
            if !refer.has_progress {
                self.lose(context, EndReason::ServerLost);
            }
            return;
        };
        let (status, refusal) = (response.status().unwrap_or(Status::SERVER_INTERNAL_ERROR), Refusal::of(&response));
        if refer.purpose == Purpose::Regretted {
            if status.is_provisional() || status.is_success() {
                self.refer = Some(refer);
                self.send_leave(context, response.uri_in(Name::Contact), Content::new());
            }
        } else if status.is_provisional() {
            refer.has_progress = true;
            self.refer = Some(refer);
        } else if status.is_success() {
            self.note_acceptance(context, &refer, &response);
        } else if refer.challenges < MAX_CHALLENGES && context.authenticator.learn(&context.device.config, &response) {
            self.send_refer(context, refer.content, refer.purpose, refer.challenges + 1);
        } else if refer.purpose == Purpose::Leave || is_session_useless(status, &refusal) {
            self.hand_over();
            self.lose(context, EndReason::Refused(refusal));
        } else if status == Status::BUSY_HERE && refusal.warning_code().is_none() {
            self.hand_over();
        } else {
            self.finish_call(context, EndReason::Refused(refusal));
        }
    }

    fn note_acceptance(&mut self, context: &mut Context<'_>, refer: &Refer, response: &Message) {
        let Some(running) = self.running.as_mut().filter(|_| refer.purpose == Purpose::Start) else { return };
        let own = running.call.session.dialog().remote_target();
        let identity = response.uri_in(Name::Contact).filter(|uri| *uri != own).map(str::to_owned);
        running.identity = running.identity.take().or(identity);
        running.call.stake.name(running.call.group_in(response));
        // The response says whether the group is in an emergency, in the same way as a re-INVITE.
        running.call.stake.handle_reinvite(context, response);
    }

    fn send_refer(&mut self, context: &mut Context<'_>, content: Content, purpose: Purpose, challenges: u8) {
        let icsi = self.service.names().icsi;
        let Some(dialog) = self.session().map(|session| session.dialog()) else { return };
        let target_dialog =
            format!("{};local-tag={};remote-tag={}", dialog.call_id(), dialog.remote_tag(), dialog.local_tag());
        let whole = context
            .device
            .identity()
            .header(Name::TargetDialog, target_dialog)
            .header(Name::ReferSub, false)
            .header(Name::Supported, "norefersub")
            .header(Name::PPreferredService, icsi)
            .header(Name::Contact, format_args!("<{}>", context.device.own_uri()))
            .merge(content.clone());
        let mut dialog = context.outside_dialog(dialog.remote_target(), dialog.remote_target());
        let branch = context.request(&mut dialog, Method::Refer, whole);
        self.refer = Some(Refer { branch, content, challenges, purpose, has_progress: false }.into());
    }
}

/// Whether the response shows that the server has restarted, has lost our registration, or does not support REFER.
fn is_session_useless(status: Status, refusal: &Refusal) -> bool {
    matches!(
        status,
        Status::DOES_NOT_EXIST | Status::METHOD_NOT_ALLOWED | Status::BAD_EXTENSION | Status::NOT_IMPLEMENTED
    ) || refusal.shows_us_forgotten()
}
