//! A session before its final response, and reliable provisional responses both ways (RFC 3262).

use std::time::Duration;

use bytes::Bytes;
use rand::RngExt;

use super::{Context, Loss, Report, Session, State};
use crate::sip::dialog::MAX_PRACKS;
use crate::sip::transaction::{Branch, RequestKind, ServerKey, T1, TIMEOUT};
use crate::sip::{Command, Incoming};
use crate::time::Moment;
use crate::wire::multipart::Part;
use crate::wire::sdp::sdp_of;
use crate::wire::sip::{Content, Message, Method, Name, ResponseHead, Status};

/// Our INVITE is out.
pub(super) struct Calling {
    pub branch: Branch,
    /// Kept for a retry after 422.
    pub content: Content,
    forks: Vec<Fork>,
    pracks: u32,
}

/// An early dialog in which a reliable response has come.
struct Fork {
    tag: String,
    rseq: u32,
    answer: Option<Part>,
}

/// The peer's INVITE awaits our answer.
pub(super) struct Called {
    pub key: ServerKey,
    pub head: ResponseHead,
    cseq: u32,
    requires_reliability: bool,
    last_rseq: Option<u32>,
    unacknowledged: Option<Unacknowledged>,
    /// It must wait for the PRACK of the one before it.
    next: Option<(Status, Content)>,
}

struct Unacknowledged {
    status: Status,
    bytes: Bytes,
    repeat_at: Moment,
    interval: Duration,
}

impl Calling {
    pub fn new(branch: Branch, content: Content) -> Self {
        Self { branch, content, forks: Vec::new(), pracks: 0 }
    }

    /// The answer that the fork of this 2xx has given in a reliable response.
    pub fn early_answer(self, success: &Message) -> Option<Part> {
        self.forks.into_iter().find(|fork| Some(&*fork.tag) == success.tag_of_to())?.answer
    }
}

impl Called {
    pub fn new(invite: &Incoming, tag: &str) -> Self {
        Self {
            key: invite.key,
            head: invite.response_head(tag),
            cseq: invite.message.cseq(),
            requires_reliability: invite.message.lists(Name::Require, "100rel"),
            last_rseq: None,
            unacknowledged: None,
            next: None,
        }
    }

    pub fn deadline(&self) -> Option<Moment> {
        self.unacknowledged.as_ref().map(|response| response.repeat_at)
    }
}

impl Session {
    /// Sends PRACK if the response asks for it. Says whether the response is news.
    pub(super) fn acknowledge_provisional(&mut self, context: &mut Context<'_>, response: &Message) -> bool {
        let rseq = response
            .header(Name::RSeq)
            .filter(|_| response.lists(Name::Require, "100rel"))
            .and_then(|rseq| rseq.parse::<u32>().ok());
        let (State::Calling(calling), Some(rseq), Some(tag)) = (&mut self.state, rseq, response.tag_of_to()) else {
            return true;
        };
        let answer = sdp_of(response).ok().flatten();
        match calling.forks.iter_mut().find(|fork| fork.tag == tag) {
            _ if calling.pracks == MAX_PRACKS => return false,
            Some(fork) if fork.rseq.checked_add(1) == Some(rseq) => {
                (fork.rseq, fork.answer) = (rseq, fork.answer.take().or(answer))
            }
            // A repeat, or one that has overtaken another.
            Some(_) => return false,
            None => calling.forks.push(Fork { tag: tag.to_owned(), rseq, answer }),
        }
        calling.pracks += 1;
        let branch = Branch::new(context.random);
        let content = Content::new().header(Name::RAck, format_args!("{rseq} {} INVITE", response.cseq()));
        let transmit = self.dialog.early_request(response, Method::Prack, branch, &content);
        self.push(context, Command::Request { branch, kind: RequestKind::Other, transmit });
        true
    }

    /// Ours carry no SDP, so the final response need not wait for a PRACK.
    pub(super) fn send_provisional(&mut self, context: &mut Context<'_>, status: Status, content: Content) {
        let State::Called(called) = &mut self.state else { return };
        if !called.requires_reliability {
            return self.respond_to_invite(context, status, &content);
        }
        if called.unacknowledged.is_some() {
            called.next = Some((status, content));
            return;
        }
        let rseq = called.last_rseq.map_or_else(|| context.random.random_range(1..1 << 30), |last| last + 1);
        called.last_rseq = Some(rseq);
        let content = content.header(Name::Require, "100rel").header(Name::RSeq, rseq);
        let bytes = called.head.write(status, &self.dialog.shield.seal(&content));
        called.unacknowledged =
            Some(Unacknowledged { status, bytes: bytes.clone(), repeat_at: context.now + T1, interval: T1 });
        context.commands.push((self.leg, Command::Respond { key: called.key, status, bytes }));
    }

    pub(super) fn handle_prack(&mut self, context: &mut Context<'_>, prack: &Incoming) -> Option<Report> {
        let State::Called(called) = &mut self.state else {
            // It has crossed our 200.
            self.push(context, prack.respond(Status::OK, &Content::new()));
            return None;
        };
        let numbers = prack
            .message
            .header(Name::RAck)
            .unwrap_or_default()
            .split_ascii_whitespace()
            .take(2)
            .map(|number| number.parse().ok());
        let is_expected = numbers.eq([called.last_rseq, Some(called.cseq)]) && called.unacknowledged.take().is_some();
        let next = called.next.take_if(|_| is_expected);
        let status = if is_expected { Status::OK } else { Status::DOES_NOT_EXIST };
        self.push(context, prack.respond(status, &Content::new()));
        if let Some((status, content)) = next {
            self.send_provisional(context, status, content);
        }
        None
    }

    pub(super) fn repeat_provisional(&mut self, context: &mut Context<'_>) -> Option<Report> {
        let State::Called(called) = &mut self.state else { return None };
        let response = called.unacknowledged.as_mut().filter(|response| response.repeat_at <= context.now)?;
        if response.interval >= TIMEOUT {
            self.end(context, &Content::new());
            return Some(Report::Lost(Loss::NoAck));
        }
        response.interval *= 2;
        // The intervals so far add up to one less than the next, so this ends at 64*T1.
        response.repeat_at = context.now + if response.interval >= TIMEOUT { T1 } else { response.interval };
        context.commands.push((
            self.leg,
            Command::Respond { key: called.key, status: response.status, bytes: response.bytes.clone() },
        ));
        None
    }
}
