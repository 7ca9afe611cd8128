//! The surroundings that a call is given for each input.

use std::time::Duration;

use rand::rngs::StdRng;

use super::media::MediaPlane;
use crate::directory::Directory;
use crate::media_plane_control::server::{ControlContext, ControlPolicy};
use crate::procedure::emergency::Effects;
use crate::procedure::pre_established::SessionHandles;
use crate::procedure::{CallIdentifiers, DeviceScope, Refusal, RequestContext};
use crate::procedure_settings::Settings;
use crate::sip::{self, Command, LegId};
use crate::state::{Holdings, RuntimeState};
use crate::time::Moment;
use crate::wire::xml::StatementTime;

/// All that a call reads and writes outside its own state while it handles one input.
pub struct CallContext<'a> {
    pub now: Moment,
    pub unix_time: Duration,
    pub random: &'a mut StdRng,
    /// The commands for the SIP transaction layer, which carries them out after the input.
    pub commands: &'a mut Vec<(LegId, Command)>,
    /// The refusals that have not ended the call. They are logged.
    pub refusals: &'a mut Vec<Refusal>,
    /// The work that the call leaves to the dispatcher, such as sending emergency notifications.
    pub effects: &'a mut Effects,
    pub media: &'a mut dyn MediaPlane,
    pub directory: &'a Directory,
    pub state: &'a RuntimeState,
    pub session_handles: &'a SessionHandles,
    pub settings: &'a Settings,
    pub identifiers: &'a dyn CallIdentifiers,
}

impl<'a> CallContext<'a> {
    pub fn holdings(&self) -> Holdings<'a> {
        Holdings { directory: self.directory, state: self.state, now: self.now }
    }

    pub fn sip(&mut self) -> sip::SipContext<'_> {
        sip::SipContext { now: self.now, random: self.random, commands: self.commands }
    }

    pub fn control<'b>(&'b mut self, policy: &'b ControlPolicy) -> ControlContext<'b> {
        ControlContext { now: self.now, random: self.random, plane: self.media, policy }
    }

    /// The same context with other identifiers. A back-to-back call uses this for its mapped session identity.
    pub fn with_identifiers<'b>(&'b mut self, identifiers: &'b dyn CallIdentifiers) -> CallContext<'b> {
        let Self { random, commands, refusals, effects, media, .. } = self;
        CallContext { random, commands, refusals, effects, media: *media, identifiers, ..*self }
    }

    /// The timestamp for a statement of an emergency state. Each timestamp is later than the last.
    pub fn state_timestamp(&self) -> StatementTime {
        self.state.emergencies.next_statement_time(self.unix_time)
    }

    /// The context in which the functions of `procedure/` run.
    pub fn request_context(&mut self) -> RequestContext<'_> {
        self.request_context_and_effects().0
    }

    pub fn request_context_and_effects(&mut self) -> (RequestContext<'_>, &mut Effects) {
        let Self { now, unix_time, directory, state, session_handles, settings, .. } = *self;
        let request_context = RequestContext {
            now,
            unix_time,
            random: self.random,
            directory,
            state,
            session_handles,
            settings,
            authenticated_user: None,
            readmitted_sender: None,
            uploads: Vec::new(),
            device_scope: DeviceScope::Cluster,
        };
        (request_context, self.effects)
    }
}
