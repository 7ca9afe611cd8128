//! Setting a session up.

use std::sync::Arc;

use rand::RngExt;

use super::session::{Keeper, LEG};
use crate::leg::{Context, Ending};
use crate::procedure::pre_established::{Berth, Opening, SESSION_FUNCTION, establishment_clause};
use crate::procedure::{Desk, Names, Refusal, lack_of_resources};
use crate::sip::{Incoming, Refresher, Session};
use crate::wire::control::session::Epoch;
use crate::wire::rtp::Ssrc;
use crate::wire::sip::{Content, Name};

impl Keeper {
    pub fn new(invite: &Incoming, opening: Opening, names: &dyn Names, desk: &mut Desk<'_>) -> Result<Self, Refusal> {
        let Opening { service, party, offer, way_back } = opening;
        let name = format!("{}-{}", service.names().prefix, SESSION_FUNCTION);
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
        .map_err(|rejection| Refusal::new(rejection, establishment_clause(), "Session-Expires is below 90"))?;
        let berth = Arc::new(Berth::new(service, party, uri, session.dialog(), names.post()));
        desk.berths.insert(berth.clone());
        let epoch = Epoch::of(Ssrc(desk.random.random()));
        Ok(Self { berth, session, theirs: offer, epoch, holds_kit: true, repeat: None, call: None })
    }

    pub fn establish(&mut self, context: &mut Context<'_>) -> Result<(), Ending> {
        context.media.protect(LEG, self.berth.shield.srtcp(self.berth.service));
        let answer = self.answer(context, &self.theirs, self.session.hop().remote.ip());
        let answer = answer.map_err(|error| lack_of_resources(establishment_clause(), &error.to_string()))?;
        let identity =
            format!("<sip:{}-{}@{}>", self.berth.service.names().prefix, SESSION_FUNCTION, context.settings.domain);
        let content = Content::new().header(Name::PAssertedIdentity, identity).header(Name::Supported, "norefersub");
        self.session.accept(&mut context.sip(), answer, content);
        Ok(())
    }
}
