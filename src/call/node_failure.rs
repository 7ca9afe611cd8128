//! How a call reacts when another node of the cluster is lost, may have restarted, or is back.

use std::time::Duration;

use rand::RngExt;

use super::any_call::Call;
use crate::leg::{CallContext, CallLeg, CallResult, Input, NodeChange};
use crate::sip::{LegId, ServerId, TransactionEvent};

impl Call {
    pub fn handle_node_change(
        &mut self,
        context: &mut CallContext<'_>,
        node: ServerId,
        change: NodeChange,
    ) -> CallResult {
        match change {
            NodeChange::Lost => self
                .legs_to(node)
                .into_iter()
                .try_for_each(|leg| self.dispatch(context, Input::Sip(leg, TransactionEvent::PeerLost))),
            NodeChange::InDoubt(time) => {
                for leg in self.legs_to(node) {
                    let at = context.now + context.random.random_range(Duration::ZERO..=time);
                    self.legs.with(leg, |call_leg| call_leg.probe_once(at));
                }
                Ok(())
            }
            NodeChange::Back => self.dispatch(context, Input::Node(node, change)),
        }
    }

    fn legs_to(&self, node: ServerId) -> Vec<LegId> {
        let leads_there = |call_leg: &CallLeg| (call_leg.hop().server == Some(node)).then(|| call_leg.leg());
        self.legs.all().filter_map(leads_there).collect()
    }
}
