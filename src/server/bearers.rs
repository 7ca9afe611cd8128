//! Keeping the PCF's application sessions in step with a call's streams and urgency.

use std::net::SocketAddr;
use std::sync::Arc;

use super::call_registry::CallHandle;
use super::node::Node;
use crate::call::Call;
use crate::call_streams::CallStreams;
use crate::external::pcf::{AppSession, Bearer, IpFlow, MediaFlows};
use crate::leg::Input;
use crate::relay::Route;
use crate::sip::{LegId, LegMap};
use crate::wire::Identity;

/// The PCF application sessions of one call, one for each leg that has streams. Dropping a session deletes it at the
/// PCF.
#[derive(Default)]
pub struct Bearers(LegMap<AppSession>);

impl Bearers {
    /// Creates, updates or deletes the application session of each of `legs`.
    pub fn update(&mut self, node: &Node, handle: CallHandle, call: &Call, media: &CallStreams, legs: &mut Vec<LegId>) {
        let Some(pcf) = &node.pcf else { return };
        legs.sort();
        legs.dedup();
        let (service, urgency) = (call.service(), call.urgency());
        let flow = |route: Route| IpFlow {
            server: SocketAddr::new(node.settings.media_address_for(route.peer_ip), route.port),
            device: route.peer(),
        };
        for &leg in &*legs {
            let flows = media.routes_of(leg).map(|routes| routes.map(|route| route.map(flow)));
            let has_contact = |id: Identity| node.directory().user(&id).is_some_and(|user| user.contact.is_some());
            let is_fixed_position = || call.user_on(leg).is_some_and(has_contact);
            let device = flows.iter().flatten().flatten().next().map(|first| first.device.ip());
            let Some(device) = device.filter(|device| pcf.serves(*device, is_fixed_position)) else {
                self.0.remove(leg);
                continue;
            };
            let priority = node.settings.of(service).resource_priorities.of(urgency).clone();
            let flows = flows.map(|[main, rtcp]| Some(MediaFlows { main: main?, rtcp }));
            let bearer = Bearer { service, urgency, priority, device, flows };
            if let Some(session) = self.0.get(leg) {
                session.update(bearer);
                continue;
            }
            let calls = Arc::clone(&node.calls);
            let on_termination = move || calls.post(handle, Input::BearerLost(leg));
            self.0.get_or_insert_with(leg, || pcf.open(bearer, on_termination));
        }
    }
}
