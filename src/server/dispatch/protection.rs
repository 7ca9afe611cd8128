//! Decrypting and verifying the XML bodies of requests outside a call, and passing uploaded keys (CSKs) to the MIKEY
//! workers.

use super::classify::may_be_urgent;
use super::{Dispatcher, DispatcherOutput, PendingCskUpload};
use crate::procedure::Refusal;
use crate::procedure::registration::{find_upload, is_third_party, too_many_uploads, unprotect_request};
use crate::sip::IncomingRequest;
use crate::time::Moment;
use crate::wire::sip::{Method, Status};

impl Dispatcher {
    /// Decrypts and verifies an INVITE, a REFER or a SUBSCRIBE, and then handles or refuses the request.
    pub(super) fn unprotect_and_handle(&mut self, now: Moment, mut request: Box<IncomingRequest>) {
        let result = unprotect_request(&mut request, &self.env.request_context(now));
        match result {
            Ok(()) if request.message.method() == Method::Subscribe => self.handle_subscribe(now, request),
            Ok(()) => self.handle_call_request(now, request, None),
            Err(refusal) => self.refuse(now, &request, &refusal),
        }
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
    pub(super) fn resume_registration(&mut self, now: Moment, pending: PendingCskUpload) {
        let PendingCskUpload { upload, request, .. } = pending;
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
            self.record_refusal(now, &request, refusal);
            return self.handle_standalone_request(now, request, None);
        }
        self.refuse(now, &request, refusal);
    }
}
