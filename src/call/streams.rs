//! One participant's streams, as later offers and answers move them.

use std::net::IpAddr;

use super::Context;
use super::anchor::{self, MediaError, Ports};
use crate::sip::{Leg, Rejection, Reoffer, Session};
use crate::wire::multipart::Part;
use crate::wire::sdp::Description;
use crate::wire::service::Service;
use crate::wire::sip::Status;

/// A peer that keeps answering with an address that is taken gets no more offers than this.
const MAX_PORT_CHANGES: u8 = 8;

#[derive(Clone, Copy, Debug)]
pub struct Streams {
    pub ports: Ports,
    leg: Leg,
    service: Service,
    port_changes: u8,
}

impl Streams {
    pub fn new(service: Service, leg: Leg, ports: Ports) -> Self {
        Self { ports, leg, service, port_changes: 0 }
    }

    /// Points them where an answer says. If that moves one of our ports, offers again.
    pub fn follow_answer(
        &mut self,
        context: &mut Context<'_>,
        session: &mut Session,
        answer: &Description,
    ) -> Result<(), MediaError> {
        let ports = self.reconnect(context, answer, session.hop().remote.ip())?;
        if session.local_description().is_some_and(|ours| ports.have_moved_from(ours)) {
            self.port_changes += 1;
            if self.port_changes > MAX_PORT_CHANGES {
                return Err(MediaError::NoPort);
            }
            session.reoffer(&mut context.sip(), |ours| ports.write_into(ours));
        }
        Ok(())
    }

    pub fn follow_later_answer(
        &mut self,
        context: &mut Context<'_>,
        session: &mut Session,
        sdp: &Part,
    ) -> Result<(), MediaError> {
        let answer = anchor::read(self.service, Some(sdp), context.settings, Some(session.hop().remote.ip()))?;
        self.follow_answer(context, session, &answer)
    }

    /// Says whether it was accepted.
    pub fn handle_reoffer(&mut self, context: &mut Context<'_>, session: &mut Session, reoffer: Reoffer) -> bool {
        let source = reoffer.source().remote.ip();
        let take = |(sdp, ours): (&Part, &Description)| {
            let offer = anchor::read(self.service, Some(sdp), context.settings, Some(source))?;
            anchor::check_reoffer(ours, &offer, self.ports)?;
            Ok((self.reconnect(context, &offer, source)?, offer))
        };
        let taken: Result<_, MediaError> = reoffer.sdp.as_ref().zip(session.local_description()).map(take).transpose();
        match &taken {
            Ok(offer) => session.accept_reoffer(&mut context.sip(), reoffer, |ours| {
                offer.iter().for_each(|(ports, offer)| anchor::reanswer(ours, offer, *ports))
            }),
            Err(error) => session.refuse_reoffer(
                &mut context.sip(),
                reoffer,
                Rejection::because(Status::NOT_ACCEPTABLE_HERE, error),
            ),
        }
        taken.is_ok()
    }

    fn reconnect(
        &mut self,
        context: &mut Context<'_>,
        theirs: &Description,
        signalling: IpAddr,
    ) -> Result<Ports, MediaError> {
        let in_use = self.ports;
        self.ports = Ports::connect(context, self.leg, theirs, signalling, |kind| in_use.has(kind))?;
        Ok(self.ports)
    }
}
