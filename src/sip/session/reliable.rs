//! Sending and receiving reliable provisional responses (RFC 3262).

use rand::RngExt;

use super::state::{EarlyDialog, QueuedProvisional, State, UnacknowledgedProvisional};
use super::{LossCause, Session, SessionEvent, SipContext};
use crate::sip::dialog::MAX_PRACKS;
use crate::sip::{Branch, Command, IncomingRequest, RequestKind, T1, TRANSACTION_TIMEOUT};
use crate::wire::sdp::sdp_of;
use crate::wire::sip::{Content, Header, Message, Method, Status};

impl Session {
    /// Sends PRACK if the response asks for it. Returns whether the response is to be reported to the session's owner.
    pub(super) fn acknowledge_provisional(&mut self, context: &mut SipContext<'_>, response: &Message) -> bool {
        let is_reliable = response.has_list_item(Header::Require, "100rel");
        let rseq = response.header(Header::RSeq).filter(|_| is_reliable).and_then(|rseq| rseq.parse::<u32>().ok());
        let (State::Calling(calling), Some(rseq), Some(tag)) = (&mut self.state, rseq, response.tag_of_to()) else {
            return true;
        };
        let answer = sdp_of(response).ok().flatten();
        match calling.early_dialogs.iter_mut().find(|fork| fork.tag == tag) {
            _ if calling.pracks == MAX_PRACKS => return false,
            Some(fork) if fork.rseq.checked_add(1) == Some(rseq) => {
                (fork.rseq, fork.answer) = (rseq, fork.answer.take().or(answer))
            }
            // The response is a retransmission, or has overtaken an earlier response.
            Some(_) => return false,
            None => calling.early_dialogs.push(EarlyDialog { tag: tag.to_owned(), rseq, answer }),
        }
        calling.pracks += 1;
        let branch = Branch::new(context.random);
        let content = Content::new().header(Header::RAck, format_args!("{rseq} {} INVITE", response.cseq()));
        let transmit = self.dialog.early_request(response, Method::Prack, branch, &content);
        self.push(context, Command::Request { branch, kind: RequestKind::Other, transmit });
        true
    }

    /// Sends a provisional response, reliably if the INVITE requires that. Our provisional responses carry no SDP, so
    /// the final response need not wait for a PRACK.
    pub(super) fn send_provisional(&mut self, context: &mut SipContext<'_>, status: Status, content: Content) {
        let State::Called(called) = &mut self.state else { return };
        if !called.requires_reliability {
            return self.respond_to_invite(context, status, &content);
        }
        if called.unacknowledged.is_some() {
            called.next = Some(QueuedProvisional { status, content });
            return;
        }
        let rseq = called.last_rseq.map_or_else(|| context.random.random_range(1..1 << 30), |last| last + 1);
        called.last_rseq = Some(rseq);
        let content = content.header(Header::Require, "100rel").header(Header::RSeq, rseq);
        let response = called.head.write_response(status, &self.dialog.security.protect(&content));
        let (message, retransmit_at) = (response.clone(), context.now + T1);
        called.unacknowledged = Some(UnacknowledgedProvisional { message, retransmit_at, interval: T1 });
        context.commands.push((self.leg, Command::Respond { key: called.key, response }));
    }

    pub(super) fn handle_prack(
        &mut self,
        context: &mut SipContext<'_>,
        prack: &IncomingRequest,
    ) -> Option<SessionEvent> {
        let State::Called(called) = &mut self.state else {
            // The PRACK has crossed our 200.
            self.push(context, prack.respond(Status::OK, &Content::new()));
            return None;
        };
        let rack = prack.message.header(Header::RAck).unwrap_or_default();
        let numbers = rack.split_ascii_whitespace().take(2).map(|number| number.parse().ok());
        let is_expected = numbers.eq([called.last_rseq, Some(called.cseq)]) && called.unacknowledged.take().is_some();
        let next = called.next.take_if(|_| is_expected);
        let status = if is_expected { Status::OK } else { Status::DOES_NOT_EXIST };
        self.push(context, prack.respond(status, &Content::new()));
        if let Some(QueuedProvisional { status, content }) = next {
            self.send_provisional(context, status, content);
        }
        None
    }

    pub(super) fn retransmit_provisional(&mut self, context: &mut SipContext<'_>) -> Option<SessionEvent> {
        let State::Called(called) = &mut self.state else { return None };
        let response = called.unacknowledged.as_mut().filter(|response| response.retransmit_at <= context.now)?;
        if response.interval >= TRANSACTION_TIMEOUT {
            self.end(context, &Content::new());
            return Some(SessionEvent::Lost(LossCause::NoAck));
        }
        response.interval *= 2;
        // The intervals so far add up to T1 less than the next interval. So a last wait of T1 makes 64*T1 in all.
        response.retransmit_at =
            context.now + if response.interval >= TRANSACTION_TIMEOUT { T1 } else { response.interval };
        let respond = Command::Respond { key: called.key, response: response.message.clone() };
        self.push(context, respond);
        None
    }
}
