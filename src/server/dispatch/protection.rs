//! The edge at which requests lose their protection, and at which a log-on waits for its key to be opened.

use super::screening::may_be_urgent;
use super::{Dispatcher, Output};
use crate::observe::Counter;
use crate::procedure::Refusal;
use crate::procedure::registration::{Upload, find_upload, is_third_party, too_busy, unprotect_request};
use crate::sip::Incoming;
use crate::time::Moment;
use crate::wire::sip::{Method, Status};

/// A log-on that has brought a key.
pub struct Waiting {
    pub upload: Upload,
    pub shard: usize,
    pub since: Moment,
    pub is_urgent: bool,
    request: Box<Incoming>,
}

impl Dispatcher {
    /// `None` if it has been refused.
    pub(super) fn open(&mut self, now: Moment, mut request: Box<Incoming>) -> Option<Box<Incoming>> {
        let opened =
            unprotect_request(&mut request, &self.node.request_context(self.directory.load(), now, &mut self.random));
        let counter = match request.message.method() {
            Method::Invite | Method::Refer => Counter::CallsRefused,
            Method::Subscribe => Counter::SubscriptionsRefused,
            _ => Counter::LogOnsRefused,
        };
        opened.inspect_err(|refusal| self.refuse(now, &request, refusal, counter)).ok().map(|()| request)
    }

    pub(super) fn handle_log_on(&mut self, now: Moment, request: Box<Incoming>) {
        let found = find_upload(&request, &mut self.node.request_context(self.directory.load(), now, &mut self.random));
        match found {
            Ok(None) => self.handle_notice(now, request, None),
            Ok(Some(upload)) if upload.is_opened() => self.handle_notice(now, request, Some(upload)),
            Ok(Some(upload)) => {
                let is_urgent = may_be_urgent(&self.node, &request.message, request.source);
                self.outputs.push_back(Output::Open(
                    Waiting { upload, shard: self.shard, since: now, is_urgent, request }.into(),
                ))
            }
            Err(refusal) => self.refuse_upload(now, request, &refusal),
        }
    }

    /// If its key has not been opened, there was no time for that.
    pub(super) fn resume_log_on(&mut self, now: Moment, Waiting { upload, request, .. }: Waiting) {
        if upload.is_opened() {
            self.handle_notice(now, request, Some(upload));
        } else {
            self.refuse_upload(now, request, &too_busy("too many keys are waiting to be opened"));
        }
    }

    /// A core may deregister a user whose third-party REGISTER fails, so that one goes on without its key.
    pub(super) fn refuse_upload(&mut self, now: Moment, request: Box<Incoming>, refusal: &Refusal) {
        if refusal.rejection.status == Status::FORBIDDEN
            && is_third_party(&request, &self.node.request_context(self.directory.load(), now, &mut self.random))
        {
            self.note_refusal(now, &request, refusal, Counter::LogOnsRefused);
            return self.handle_notice(now, request, None);
        }
        self.refuse(now, &request, refusal, Counter::LogOnsRefused);
    }
}
