//! Functions that lie in different servers (TS 24.281 6.9, TS 24.379 6.8).

mod addressed_function;
mod b2bua_plan;
mod client_id;
mod cluster;
mod focus;
mod forward;
mod gateway;
mod inbound;
mod originating;
mod requests;
mod routing;
mod terminating;

pub use self::addressed_function::partner_function;
pub use self::b2bua_plan::{B2buaPlan, B2buaRole};
pub use self::client_id::{exported_client, imported_client};
pub use self::cluster::{find_host, handle_reentry_request, is_controlled_by_a_node};
pub use self::focus::RemoteFocus;
pub use self::forward::{RequestToForward, traffic_of};
pub use self::gateway::{admit_gateway_invite, forward_at_gateway, hide_topology};
pub use self::inbound::{PeerRequest, authenticate_peer, sender_of};
pub use self::originating::{
    AuthorisedInfo, authorise_before_forwarding, controller_of_alert, forward_alert, forward_invitation,
    forward_subscription,
};
pub use self::requests::{PeerClient, PeerContext, PeerEvent};
pub use self::routing::{
    RemoteController, check_policy, check_reachable, find_controller, find_partner, interconnect_clause,
    is_routing_failure, partner_target, response_timeout, server_timeout,
};
pub use self::terminating::{admit_terminating_invite, deliver_for_partner};
