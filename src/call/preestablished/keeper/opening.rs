//! Setting a session up.

use std::sync::Arc;

use rand::RngExt;

use super::{Keeper, LEG};
use crate::call::invitation::Party;
use crate::call::logon::info_among;
use crate::call::preestablished::berth::Berth;
use crate::call::preestablished::{FUNCTION, clause};
use crate::call::request::addressed_function;
use crate::call::{Context, Desk, Ending, Names, Refusal, anchor, lack_of_resources};
use crate::sip::{Hop, Incoming, Refresher, Session};
use crate::wire::control::session::Epoch;
use crate::wire::multipart;
use crate::wire::rtp::Ssrc;
use crate::wire::sdp::{Description, sdp_of};
use crate::wire::service::Service;
use crate::wire::sip::{Content, Name, Status};
use crate::wire::warning::WarningCode;

/// An INVITE for a session that has passed.
pub struct Opening {
    service: Service,
    party: Party,
    offer: Description,
    way_back: Hop,
}

impl Opening {
    /// `None` for an INVITE to any other identity.
    pub fn admit(invite: &Incoming, desk: &mut Desk<'_>) -> Option<Result<Self, Refusal>> {
        let (service, _) = addressed_function(invite, desk.settings).filter(|(_, name)| *name == Some(FUNCTION))?;
        Some(Self::check(service, invite, desk))
    }

    fn check(service: Service, invite: &Incoming, desk: &mut Desk<'_>) -> Result<Self, Refusal> {
        let (sender, message) = (desk.identify(invite)?, &invite.message);
        let parts = multipart::parts_of(message).map_err(Refusal::malformed)?;
        let client = info_among(&parts, service)?.and_then(|info| info.client_id);
        let party =
            desk.determine_sender(service, message, &sender, client.as_deref(), clause()).map_err(|unknown| {
                Refusal::coded(Status::FORBIDDEN, WarningCode::NOT_AUTHORISED, clause(), unknown.reason)
            })?;
        // Connect needs the control channel.
        let offer = anchor::read(service, sdp_of(message).ok().flatten().as_ref(), desk.settings)
            .and_then(anchor::require_control)
            .map_err(|error| Refusal::open(Status::NOT_ACCEPTABLE_HERE, clause(), error))?;
        Ok(Self { service, party, offer, way_back: sender.way_back(invite) })
    }
}

impl Keeper {
    pub fn new(invite: &Incoming, opening: Opening, names: &dyn Names, desk: &mut Desk<'_>) -> Result<Self, Refusal> {
        let Opening { service, party, offer, way_back } = opening;
        let name = format!("{}-{}", service.names().prefix, FUNCTION);
        let uri = format!("{};gr={}", way_back.local_uri(&name), names.session());
        let (tag, contact) = (names.tag(LEG, desk.random), format!("<{uri}>{}", service.contact_tags()));
        let session = Session::incoming(
            LEG,
            invite,
            way_back,
            &tag,
            contact,
            (desk.settings.session_interval, Refresher::Remote),
        )
        .map_err(|rejection| Refusal::new(rejection, clause(), "Session-Expires is below 90"))?;
        let berth = Arc::new(Berth::new(service, party, uri, session.dialog(), names.post()));
        desk.berths.insert(berth.clone());
        let epoch = Epoch::of(Ssrc(desk.random.random()));
        Ok(Self { berth, session, theirs: offer, epoch, holds_kit: true, repeat: None, call: None })
    }

    pub(super) fn establish(&mut self, context: &mut Context<'_>) -> Result<(), Ending> {
        context.media.protect(LEG, self.berth.shield.srtcp(self.berth.service));
        let answer = self.answer(context, &self.theirs, self.session.hop().remote.ip());
        let answer = answer.map_err(|error| lack_of_resources(clause(), &error.to_string()))?;
        let identity = format!("<sip:{}-{}@{}>", self.berth.service.names().prefix, FUNCTION, context.settings.domain);
        let content = Content::new().header(Name::PAssertedIdentity, identity).header(Name::Supported, "norefersub");
        self.session.accept(&mut context.sip(), answer, content);
        Ok(())
    }
}
