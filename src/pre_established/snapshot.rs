//! Saving and restoring a pre-established session. The session and its call are saved separately, and each snapshot
//! names the other. They go on together only if the two snapshots agree.

use std::net::IpAddr;
use std::sync::Arc;

use super::session::{AttachedCall, LEG, PreEstablishedSession, Retransmission, skip_unsaved_calls};
use crate::leg::{CallContext, CallResult, KeyOwner, RestoreError, RestoreParameters, disconnect_message};
use crate::procedure::pre_established::{CallLegId, IdleMedia, NegotiatedMedia};
use crate::procedure::{CallParty, SessionHandle};
use crate::relay::MediaPeer;
use crate::sip::LegId;
use crate::snapshot;
use crate::wire::control::ControlMessage;
use crate::wire::control::session::{SessionIdentity, SsrcBlock};
use crate::wire::{Description, MediaKind, SessionType, Ssrc};

impl PreEstablishedSession {
    pub fn is_established(&self) -> bool {
        self.session.local_description().is_some()
    }

    pub fn snapshot(&self, context: &CallContext<'_>) -> Option<snapshot::PreEstablished> {
        let attached_call = |call: &AttachedCall| snapshot::AttachedCall {
            identity: snapshot::SessionIdentity::of(&call.identity),
            call_leg: self.session_handle.attached_call().map(|CallLegId { call, leg }| (call, leg.0)),
            is_acknowledged: call.is_acknowledged,
        };
        let idle = self.session_handle.with_idle_media(|idle| context.media.snapshot_idle_streams(&idle.idle_streams));
        let unacknowledged = self.unacknowledged.as_ref().map(|pending| pending.message.write(Ssrc::default()));
        Some(snapshot::PreEstablished {
            party: self.session_handle.party.snapshot(),
            uri: self.session_handle.uri.to_string(),
            session: context.snapshot_session(&self.session)?,
            remote_sdp: snapshot::Sdp::of(&self.remote_sdp),
            streams: [context.media.snapshot(LEG), idle.unwrap_or_default()].concat(),
            epoch: self.ssrc_block.ssrc(MediaKind::Control).0,
            unacknowledged: unacknowledged.map(hex::encode),
            call: self.call.as_deref().map(attached_call),
        })
    }

    pub fn restore(
        context: &mut CallContext<'_>,
        parameters: RestoreParameters,
        saved: &snapshot::PreEstablished,
    ) -> Result<Self, RestoreError> {
        let service = parameters.service;
        let session = context.restore_session(parameters, &saved.session, KeyOwner::of(&saved.party))?;
        let (hop, local_sdp) = (session.hop(), session.local_description().cloned());
        let (local_sdp, remote_sdp) =
            local_sdp.zip(saved.remote_sdp.restore(service)).ok_or(RestoreError::Unreadable)?;
        context.media.protect(LEG, session.dialog().security.srtcp(service));
        context.restore_streams(LEG, &all_streams(saved, &local_sdp, &remote_sdp, hop.remote.ip()))?;

        let party = CallParty::restore(&saved.party, service, context.directory, &context.state.private_calls)?;
        let post = context.identifiers.post();
        let session_handle = Arc::new(SessionHandle::new(service, party, saved.uri.clone(), session.dialog(), post));
        let datagram = saved.unacknowledged.as_ref().and_then(|text| hex::decode(text).ok()).unwrap_or_default();
        let message = ControlMessage::parse_all(&datagram).next().map(|(_, message)| message);
        let mut ssrc_block = SsrcBlock::of(Ssrc(saved.epoch));
        let unacknowledged = match (message, &saved.call) {
            (Some(message), _) => Some(Retransmission { message, due: context.now, tries: 1 }),
            (None, Some(_)) => None,
            // The device may be in a call that was never saved, so the device gets a Disconnect.
            (None, None) => {
                let identity = SessionIdentity { session_type: Some(SessionType::Private), uri: saved.uri.clone() };
                let message = disconnect_message(&identity);
                Some(Retransmission { message, due: context.time_to_probe(parameters), tries: 0 })
            }
        };
        if saved.call.is_none() {
            ssrc_block = skip_unsaved_calls(ssrc_block);
        }
        let call = saved.call.as_ref().map(|call| {
            let holder = call.call_leg.map(|(call, leg)| CallLegId { call, leg: LegId(leg) });
            let negotiated = NegotiatedMedia { hop, local_sdp, remote_sdp: remote_sdp.clone(), ssrc_block };
            let idle_streams = context.media.take_rtp_streams(LEG);
            session_handle.keep_for_resumed_call(holder, IdleMedia { idle_streams, negotiated });
            let identity = call.identity.restore();
            let pending_disconnect = Some(disconnect_message(&identity));
            Box::new(AttachedCall {
                is_acknowledged: call.is_acknowledged,
                pending_disconnect,
                is_resumed: true,
                ..AttachedCall::new(identity)
            })
        });
        session_handle.set_closing(call.is_none() && saved.unacknowledged.is_some());
        context.session_handles.insert(session_handle.clone());
        let (holds_idle_streams, unacknowledged) = (call.is_none(), unacknowledged.map(Box::new));
        Ok(Self {
            session_handle,
            session,
            remote_sdp,
            ssrc_block,
            holds_idle_streams,
            unacknowledged,
            call,
            disconnected: None,
        })
    }

    /// Must be called after every call has been resumed. If no call has claimed the session, tells the device that its
    /// call is over.
    pub(super) fn disconnect_if_unclaimed(&mut self, context: &mut CallContext<'_>) -> CallResult {
        let Some(IdleMedia { idle_streams, .. }) = self.session_handle.take_kept_media() else { return Ok(()) };
        context.media.adopt_rtp_streams(LEG, idle_streams, self.ssrc_block, None);
        self.detach(context)
    }
}

/// Returns the session's saved streams, and rebuilds from the SDP the streams that a call had. That call's own snapshot
/// says where those streams had latched.
fn all_streams(
    saved: &snapshot::PreEstablished,
    local_sdp: &Description,
    remote_sdp: &Description,
    signalling: IpAddr,
) -> Vec<snapshot::Stream> {
    let stream = |kind| {
        let described = || {
            let peer = MediaPeer::of(remote_sdp.stream(kind)?, signalling)?;
            Some(peer.snapshot(kind, local_sdp.stream(kind)?.address?.port(), [None; 2]))
        };
        saved.streams.iter().find(|stream| stream.kind.restore() == kind).copied().or_else(described)
    };
    MediaKind::ALL.into_iter().filter_map(stream).collect()
}
