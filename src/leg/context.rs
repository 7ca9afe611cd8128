use std::time::Duration;

use rand::rngs::StdRng;

use super::media::MediaPlane;
use crate::control::server::Policy;
use crate::directory::Directory;
use crate::procedure::emergency::Tidings;
use crate::procedure::pre_established::Berths;
use crate::procedure::{Ambit, Desk, Names, Refusal};
use crate::settings::Settings;
use crate::sip::{self, Command, Leg};
use crate::time::Moment;

/// RFC 3261 17.2.1: no 100 is needed if another response comes within this time.
pub const TRYING_DELAY: Duration = Duration::from_millis(200);

pub struct Context<'a> {
    pub now: Moment,
    pub unix_time: Duration,
    pub random: &'a mut StdRng,
    pub commands: &'a mut Vec<(Leg, Command)>,
    /// Those that have not ended the call, for the log.
    pub refusals: &'a mut Vec<Refusal>,
    pub tidings: &'a mut Tidings,
    pub media: &'a mut dyn MediaPlane,
    pub directory: &'a Directory,
    pub berths: &'a Berths,
    pub settings: &'a Settings,
    pub names: &'a dyn Names,
}

impl Context<'_> {
    pub fn sip(&mut self) -> sip::Context<'_> {
        sip::Context { now: self.now, random: self.random, commands: self.commands }
    }

    pub fn control<'a>(&'a mut self, policy: &'a Policy) -> crate::control::server::Context<'a> {
        crate::control::server::Context { now: self.now, random: self.random, plane: self.media, policy }
    }

    pub fn with_names<'a>(&'a mut self, names: &'a dyn Names) -> Context<'a> {
        let Self { now, unix_time, directory, berths, settings, .. } = *self;
        let Self { random, commands, refusals, tidings, media, .. } = self;
        Context {
            now,
            unix_time,
            random,
            commands,
            refusals,
            tidings,
            media: *media,
            directory,
            berths,
            settings,
            names,
        }
    }

    pub fn desk(&mut self) -> Desk<'_> {
        self.desk_and_tidings().0
    }

    pub fn desk_and_tidings(&mut self) -> (Desk<'_>, &mut Tidings) {
        let Self { now, unix_time, directory, berths, settings, .. } = *self;
        (
            Desk {
                now,
                unix_time,
                random: self.random,
                directory,
                berths,
                settings,
                proven: None,
                readmitted: None,
                uploads: Vec::new(),
                ambit: Ambit::Cluster,
            },
            self.tidings,
        )
    }
}
