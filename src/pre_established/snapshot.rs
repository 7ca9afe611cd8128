//! Saving and restoring a pre-established session. The session and its call are saved separately, and each snapshot
//! names the other. They go on together only if the two snapshots agree.

use std::net::IpAddr;
use std::sync::Arc;

use super::session::{Attached, LEG, PreEstablishedSession, Repeat, past_unsaved_calls};
use crate::leg::{Context, Peer, ReleaseCause, RestoreError, Resuming, disconnect};
use crate::procedure::Party;
use crate::procedure::pre_established::{IdleMedia, NegotiatedMedia, SessionHandle};
use crate::saved;
use crate::sip::Leg;
use crate::wire::control::ControlMessage;
use crate::wire::control::session::{Epoch, SessionIdentity};
use crate::wire::rtp::Ssrc;
use crate::wire::sdp::{Description, MediaKind};
use crate::wire::xml::info::SessionType;

impl PreEstablishedSession {
    pub fn is_established(&self) -> bool {
        self.session.local_description().is_some()
    }

    pub fn save(&self, context: &Context<'_>) -> Option<saved::PreEstablished> {
        let borrower = |call: &Attached| saved::Borrower {
            identity: saved::SessionIdentity::of(&call.identity),
            holder: self.session_handle.borrower().map(|(number, Leg(leg))| (number, leg)),
            is_acknowledged: call.is_acknowledged,
        };
        let in_stock = self.session_handle.look_at_stock(|stock| context.media.save_idle_streams(&stock.idle_streams));
        Some(saved::PreEstablished {
            party: self.session_handle.party.save(),
            uri: self.session_handle.uri.to_string(),
            session: context.save_session(&self.session)?,
            theirs: saved::Sdp::of(&self.theirs),
            streams: [context.media.save(LEG), in_stock.unwrap_or_default()].concat(),
            epoch: self.epoch.ssrc(MediaKind::Control).0,
            unacknowledged: self.repeat.as_ref().map(|repeat| hex::encode(repeat.message.write(Ssrc::default()))),
            call: self.call.as_deref().map(borrower),
        })
    }

    pub fn resume(
        context: &mut Context<'_>,
        resuming: Resuming,
        saved: &saved::PreEstablished,
    ) -> Result<Self, RestoreError> {
        let service = resuming.service;
        let session = context.resume_session(resuming, &saved.session, (&saved.party.user, &saved.party.client))?;
        let (hop, ours) = (session.hop(), session.local_description().cloned());
        let (ours, theirs) = ours.zip(saved.theirs.read(service)).ok_or(RestoreError::Unreadable)?;
        context.media.protect(LEG, session.dialog().shield.srtcp(service));
        context.resume_streams(LEG, &all_streams(saved, &ours, &theirs, hop.remote.ip()))?;

        let party = Party::resume(&saved.party, service, (context.directory, &context.directory.private_calls))?;
        let session_handle =
            Arc::new(SessionHandle::new(service, party, saved.uri.clone(), session.dialog(), context.names.post()));
        let datagram = saved.unacknowledged.as_ref().and_then(|text| hex::decode(text).ok()).unwrap_or_default();
        let message = ControlMessage::parse_all(&datagram).next().map(|(_, message)| message);
        let mut epoch = Epoch::of(Ssrc(saved.epoch));
        let repeat = match (message, &saved.call) {
            (Some(message), _) => Some(Repeat { message, due: context.now, tries: 1 }),
            (None, Some(_)) => None,
            // The device may be in a call that was never saved, so the device gets a Disconnect.
            (None, None) => {
                let identity = SessionIdentity { session_type: Some(SessionType::Private), uri: saved.uri.clone() };
                Some(Repeat { message: disconnect(&identity), due: context.time_to_probe(resuming), tries: 0 })
            }
        };
        if saved.call.is_none() {
            epoch = past_unsaved_calls(epoch);
        }
        let call = saved.call.as_ref().map(|call| {
            let holder = call.holder.map(|(number, leg)| (number, Leg(leg)));
            let terms = NegotiatedMedia { hop, ours, theirs: theirs.clone(), epoch };
            session_handle.reserve(holder, IdleMedia { idle_streams: context.media.pack(LEG), terms });
            let identity = call.identity.read();
            let farewell = Some(disconnect(&identity));
            Box::new(Attached {
                is_acknowledged: call.is_acknowledged,
                farewell,
                is_resumed: true,
                ..Attached::new(identity)
            })
        });
        session_handle.set_closing(call.is_none() && saved.unacknowledged.is_some());
        context.session_handles.insert(session_handle.clone());
        Ok(Self {
            session_handle,
            session,
            theirs,
            epoch,
            holds_idle_streams: call.is_none(),
            repeat: repeat.map(Box::new),
            call,
        })
    }

    /// Must be called after every call has been resumed. If no call has claimed the session, tells the device that its
    /// call is over.
    pub(super) fn dismiss_unclaimed(&mut self, context: &mut Context<'_>) -> Result<(), ReleaseCause> {
        let Some(IdleMedia { idle_streams, .. }) = self.session_handle.take_reserved() else { return Ok(()) };
        context.media.unpack(LEG, idle_streams, self.epoch, None);
        self.detach(context)
    }
}

/// Returns the session's saved streams, and rebuilds from the SDP the streams that a call had. That call's own snapshot
/// says where those streams had latched.
fn all_streams(
    saved: &saved::PreEstablished,
    ours: &Description,
    theirs: &Description,
    signalling: IpAddr,
) -> Vec<saved::Stream> {
    let stream = |kind| {
        let described = || {
            let (port, peer) = (ours.stream(kind)?.address?.port(), Peer::of(theirs.stream(kind)?, signalling)?);
            Some(peer.save(kind, port, [None; 2]))
        };
        saved.streams.iter().find(|stream| stream.kind.read() == kind).copied().or_else(described)
    };
    MediaKind::ALL.into_iter().filter_map(stream).collect()
}
