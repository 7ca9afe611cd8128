//! Probes another server with OPTIONS, and updates the health of that server from the outcome.

use std::time::Duration;

use super::context::{News, PeerContext};
use super::pending::{Errand, Errands, Probe};
use crate::directory::NodeTime;
use crate::procedure::targets::ForkTarget;
use crate::sip::ServerId;
use crate::time::Moment;
use crate::wire::service::Service;
use crate::wire::sip::{Content, Message, Method, Name, Status};

/// A timer that fires later than this shows that this process has stalled.
const STANDSTILL: Duration = Duration::from_secs(1);

/// The shortest timeout of a probe. A timeout is shortened so that the probe does not outlast the resume-time of its
/// node.
const LEAST_PATIENCE: Duration = Duration::from_millis(200);

pub fn send_due_probes(round: &mut PeerContext<'_, '_>, errands: &mut Errands) {
    let (now, partners) = (round.context.now, &round.context.directory.partners);
    for (id, server) in partners.servers() {
        let Some(due) = server.health.take_probe(now) else { continue };
        if now.since(due) > STANDSTILL {
            server.health.note_own_absence();
        }
        send_probe(round, errands, id, ForkTarget::of_server(id, round.context));
    }
}

pub fn conclude_probe(
    round: &mut PeerContext<'_, '_>,
    errands: &mut Errands,
    server: ServerId,
    probe: Probe,
    response: Option<&Message>,
) {
    // This process has stalled. The response may be waiting in the socket, so the timeout says nothing about the
    // server.
    if round.context.now.since(probe.until) > STANDSTILL {
        round.context.directory.partners.server(server).health.note_own_absence();
        return send_probe(round, errands, server, ForkTarget::of_server(server, round.context));
    }
    match response.filter(|response| response.status() != Some(Status::SERVICE_UNAVAILABLE)) {
        Some(response) => report_answer(round, server, response, probe.sent_at),
        None => send_probe(round, errands, server, Some(probe.device)),
    }
}

/// Sends a probe over the next hop of the target. If no hop is left, the server is down.
fn send_probe(round: &mut PeerContext<'_, '_>, errands: &mut Errands, id: ServerId, device: Option<ForkTarget>) {
    let leg = errands.new_leg();
    let sent = device
        .and_then(|device| Some((round.send(leg, &device, Service::McPtt, Method::Options, Content::new())?, device)));
    let Some((branch, mut device)) = sent else { return report_silence(round, id) };
    device.hops.pop_front();
    let (now, server) = (round.context.now, round.context.directory.partners.server(id));
    let usual = now + server.response_time;
    let until = server.health.lost_at().map_or(usual, |lost_at| lost_at.clamp(now + LEAST_PATIENCE, usual));
    errands.insert(leg, id, Errand::Probe(Probe { branch, sent_at: now, until, device }.into()));
}

fn report_answer(round: &mut PeerContext<'_, '_>, id: ServerId, response: &Message, sent_at: Moment) {
    let server = round.context.directory.partners.server(id);
    let clock = response.header(Name::CalloutClock).and_then(NodeTime::parse);
    let may_have_forgotten = server.node.is_some() && server.health.note_answer(clock, sent_at);
    let is_back = server.note_probe(round.context.now, true);
    round.news.extend(may_have_forgotten.then_some(News::InDoubt(id)));
    round.news.extend(is_back.then_some(News::Back(id)));
    round.news.extend(server.node.is_some().then_some(News::NodeAnswered(id)));
}

fn report_silence(round: &mut PeerContext<'_, '_>, id: ServerId) {
    let (now, server) = (round.context.now, round.context.directory.partners.server(id));
    let is_newly_lost = server.node.is_some() && server.health.note_silence(now, server.resume_time);
    round.news.extend(server.note_probe(now, false).then_some(News::Down(id)));
    round.news.extend(is_newly_lost.then_some(News::Lost(id)));
    round.news.extend(server.health.is_lost().then_some(News::StillLost(id)));
}
