//! Probes another server with OPTIONS, and updates the health of that server from the outcome.

use std::time::Duration;

use super::context::{PeerContext, PeerEvent};
use super::pending::{PendingRequest, PendingRequests, Probe};
use crate::directory::NodeTime;
use crate::procedure::ForkTarget;
use crate::sip::ServerId;
use crate::time::Moment;
use crate::wire::Service;
use crate::wire::sip::{Content, Header, Message, Method, Status};

/// A timer that fires later than this shows that this process has stalled.
const STALL_THRESHOLD: Duration = Duration::from_secs(1);

/// The shortest timeout of a probe. A timeout is shortened so that the probe does not outlast the resume-time of its
/// node.
const MIN_PROBE_TIMEOUT: Duration = Duration::from_millis(200);

pub fn send_due_probes(outbound: &mut PeerContext<'_, '_>, requests: &mut PendingRequests) {
    let (now, partners) = (outbound.context.now, &outbound.context.directory.partners);
    for (id, server) in partners.servers() {
        let Some(due) = server.health.take_probe(now) else { continue };
        if now.since(due) > STALL_THRESHOLD {
            server.health.record_local_stall();
        }
        send_probe(outbound, requests, id, ForkTarget::of_server(id, outbound.context));
    }
}

pub fn handle_probe_outcome(
    outbound: &mut PeerContext<'_, '_>,
    requests: &mut PendingRequests,
    server: ServerId,
    probe: Probe,
    response: Option<&Message>,
) {
    // This process has stalled. The response may be waiting in the socket, so the timeout says nothing about the
    // server.
    if outbound.context.now.since(probe.until) > STALL_THRESHOLD {
        outbound.context.directory.partners.server(server).health.record_local_stall();
        return send_probe(outbound, requests, server, ForkTarget::of_server(server, outbound.context));
    }
    match response.filter(|response| response.status() != Some(Status::SERVICE_UNAVAILABLE)) {
        Some(response) => handle_probe_response(outbound, server, response, probe.sent_at),
        None => send_probe(outbound, requests, server, Some(probe.device)),
    }
}

/// Sends a probe over the next hop of the target. If no hop is left, the server is down.
fn send_probe(
    outbound: &mut PeerContext<'_, '_>,
    requests: &mut PendingRequests,
    id: ServerId,
    device: Option<ForkTarget>,
) {
    let leg = requests.new_leg();
    let sent = device.and_then(|device| {
        Some((outbound.send(leg, &device, Service::McPtt, Method::Options, Content::new())?, device))
    });
    let Some((branch, mut device)) = sent else { return handle_probe_failure(outbound, id) };
    device.hops.pop_front();
    let (now, server) = (outbound.context.now, outbound.context.directory.partners.server(id));
    let usual = now + server.response_time;
    let until = server.health.lost_at().map_or(usual, |lost_at| lost_at.clamp(now + MIN_PROBE_TIMEOUT, usual));
    requests.insert(leg, id, PendingRequest::Probe(Probe { branch, sent_at: now, until, device }.into()));
}

fn handle_probe_response(outbound: &mut PeerContext<'_, '_>, id: ServerId, response: &Message, sent_at: Moment) {
    let server = outbound.context.directory.partners.server(id);
    let clock = response.header(Header::CalloutClock).and_then(NodeTime::parse);
    let may_have_forgotten = server.node.is_some() && server.health.record_response(clock, sent_at);
    let is_back = server.record_probe(outbound.context.now, true);
    outbound.events.extend(may_have_forgotten.then_some(PeerEvent::NodeMayHaveRestarted(id)));
    outbound.events.extend(is_back.then_some(PeerEvent::ServerUp(id)));
    outbound.events.extend(server.node.is_some().then_some(PeerEvent::NodeResponded(id)));
}

fn handle_probe_failure(outbound: &mut PeerContext<'_, '_>, id: ServerId) {
    let (now, server) = (outbound.context.now, outbound.context.directory.partners.server(id));
    let is_newly_lost = server.node.is_some() && server.health.record_no_response(now, server.resume_time);
    outbound.events.extend(server.record_probe(now, false).then_some(PeerEvent::ServerDown(id)));
    outbound.events.extend(is_newly_lost.then_some(PeerEvent::NodeLost(id)));
    outbound.events.extend(server.health.is_lost().then_some(PeerEvent::NodeStillLost(id)));
}
