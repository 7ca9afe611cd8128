//! The request to invite a device again, after the node that hosted its group call has been lost.

use std::sync::Arc;

use crate::procedure::CallParty;
use crate::procedure::interconnect::exported_client;
use crate::sip::ServerId;
use crate::wire::sip::Content;
use crate::wire::xml::CalloutExtension;
use crate::wire::{Description, Identity, Info, Service};

/// A device that has lost its leg in a group call, and that is to be invited to the call which replaces the lost call.
#[derive(Debug)]
pub struct Reentry {
    pub service: Service,
    pub group: Identity,
    pub user: Identity,
    pub client_id: Arc<str>,
    /// The media formats of an urgent call. An urgent call is started again if the group has no call.
    pub formats: Option<Description>,
    /// The nodes that are not to be asked.
    pub excluded_nodes: Vec<ServerId>,
}

impl Reentry {
    pub fn of(service: Service, group: &Identity, party: &CallParty, formats: Option<Description>) -> Self {
        let (user, client_id) = (party.user.id.clone(), party.client_id.clone());
        Self { service, group: group.clone(), user, client_id, formats, excluded_nodes: Vec::new() }
    }

    /// The bodies of the MESSAGE to the node that hosts the group.
    pub fn content(&self) -> Content {
        let info = Info {
            request_uri: Some(self.group.clone()),
            calling_user: Some(self.user.clone()),
            client_id: Some(exported_client(&self.user, &self.client_id)),
            callout: CalloutExtension { asks_for_invitation: true, ..CalloutExtension::default() },
            ..Info::default()
        };
        Content::new().parts([info.to_part(self.service)]).parts(self.formats.as_ref().map(Description::to_part))
    }
}
