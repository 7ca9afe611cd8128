//! Decrypting and verifying the XML bodies of requests outside a call, and passing uploaded keys (CSKs) to the MIKEY
//! workers.

use super::classify::may_be_urgent;
use super::{Dispatcher, DispatcherOutput, PendingCskUpload};
use crate::counters::Counter;
use crate::procedure::Refusal;
use crate::procedure::registration::{find_upload, is_third_party, too_many_uploads, unprotect_request};
use crate::sip::IncomingRequest;
use crate::time::Moment;
use crate::wire::sip::{Method, Status};

impl Dispatcher {
    /// Decrypts and verifies a request. If that fails, refuses the request and returns `None`.
    pub(super) fn unprotect_or_refuse(
        &mut self,
        now: Moment,
        mut request: Box<IncomingRequest>,
    ) -> Option<Box<IncomingRequest>> {
        let result = unprotect_request(&mut request, &self.env.request_context(now));
        let counter = match request.message.method() {
            Method::Invite | Method::Refer => Counter::CallsRefused,
            Method::Subscribe => Counter::SubscriptionsRefused,
            _ => Counter::RegistrationsRefused,
        };
        result.inspect_err(|refusal| self.refuse(now, &request, refusal, counter)).ok().map(|()| request)
    }

    /// Handles a REGISTER or a PUBLISH. A request that uploads a new key first waits for a MIKEY worker.
    pub(super) fn handle_registration(&mut self, now: Moment, request: Box<IncomingRequest>) {
        let found = find_upload(&request, &mut self.env.request_context(now));
        match found {
            Ok(None) => self.handle_standalone_request(now, request, None),
            Ok(Some(upload)) if upload.is_decrypted() => self.handle_standalone_request(now, request, Some(upload)),
            Ok(Some(upload)) => {
                let is_urgent = may_be_urgent(&self.node, &request.message, request.source);
                let pending = PendingCskUpload { upload, shard: self.shard, since: now, is_urgent, request };
                self.outputs.push_back(DispatcherOutput::DecryptUpload(pending.into()))
            }
            Err(refusal) => self.refuse_upload(now, request, &refusal),
        }
    }

    /// Goes on with a request that has come back from the MIKEY workers. If its key is still encrypted, the workers had
    /// no time for it.
    pub(super) fn resume_registration(
        &mut self,
        now: Moment,
        PendingCskUpload { upload, request, .. }: PendingCskUpload,
    ) {
        if upload.is_decrypted() {
            self.handle_standalone_request(now, request, Some(upload));
        } else {
            self.refuse_upload(now, request, &too_many_uploads("too many keys are waiting to be opened"));
        }
    }

    /// Refuses a request whose key cannot be used. An IMS core may deregister a user whose third-party REGISTER fails,
    /// so such a REGISTER goes on without its key instead of getting a 403.
    pub(super) fn refuse_upload(&mut self, now: Moment, request: Box<IncomingRequest>, refusal: &Refusal) {
        if refusal.rejection.status == Status::FORBIDDEN && is_third_party(&request, &self.env.request_context(now)) {
            self.record_refusal(now, &request, refusal, Counter::RegistrationsRefused);
            return self.handle_standalone_request(now, request, None);
        }
        self.refuse(now, &request, refusal, Counter::RegistrationsRefused);
    }
}
