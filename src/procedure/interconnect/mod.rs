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
pub use self::focus::Focus;
pub use self::forward::{Forward, traffic_of};
pub use self::gateway::{admit_gateway_invite, forward_at_gateway, hide_topology};
pub use self::inbound::{PeerRequest, authenticate_peer, sender_of};
pub use self::originating::{
    AuthorisedInfo, affiliate_before_forwarding, controller_of_alert, forward_alert, forward_invitation,
    forward_subscription, vouch,
};
pub use self::requests::{News, PeerClient, PeerContext};
pub use self::routing::{
    Controller, check_policy, find_controller, find_partner, interconnect_clause, is_about_the_way, may_reach,
    reach_partner, response_timeout, suspect_server, unresponsive,
};
pub use self::terminating::{admit_terminating_invite, deliver_for_partner};
