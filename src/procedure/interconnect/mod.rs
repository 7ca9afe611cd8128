//! Functions that lie in different servers (TS 24.281 6.9, TS 24.379 6.8).

mod b2bua_plan;
mod cluster;
mod focus;
mod forward;
mod gateway;
mod inbound;
mod originating;
mod requests;
mod routing;
mod terminating;

pub use self::b2bua_plan::{B2buaPlan, B2buaRole};
pub use self::cluster::{find_host, is_controlled_by_a_node};
pub use self::focus::Focus;
pub use self::forward::{Forward, exported_client, imported_client, traffic_of};
pub use self::gateway::hide_topology;
pub use self::inbound::{
    PeerRequest, admit_peer_invite, admit_peer_subscription, authenticate_peer, handle_peer_request, partner_function,
};
pub use self::originating::{
    AuthorisedInfo, Controller, affiliate_ahead, controller_of_alert, forward_alert, forward_invitation,
    forward_subscription, vouch, with_asserted_identity,
};
pub use self::requests::{News, PeerClient, PeerContext};
pub use self::routing::{
    check_policy, find_partner, is_about_the_way, may_reach, reach_partner, response_timeout, suspect_server,
    unresponsive,
};
