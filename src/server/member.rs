//! The server's callbacks for the store's thread.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use arc_swap::ArcSwap;
use crossbeam_channel::Sender;
use tokio::sync::mpsc::UnboundedSender;

use super::dispatch::Work;
use super::node::Node;
use super::steward::{Definitions, Steward};
use crate::directory::Directory;
use crate::leg::Input;
use crate::observe::Trouble;
use crate::saved::Clocks;
use crate::settings::Settings;
use crate::store::{Member, News, Phase, Row};
use crate::transport::{clock, threads};

/// The server's implementation of [`StoreHooks`].
pub struct Membership {
    node: Arc<Node>,
    shards: Vec<UnboundedSender<Work>>,
    /// Wakes the thread that applies the changes of other nodes.
    steward: Sender<()>,
    stored: Arc<ArcSwap<Definitions>>,
}

impl Membership {
    /// Starts a thread on which the provisioner applies the changes of other nodes. The store's thread cannot do that
    /// work, because the work is slow and the provisioner may itself be waiting for the store.
    pub fn new(node: Arc<Node>, shards: Vec<UnboundedSender<Work>>, steward: &Arc<Steward>) -> io::Result<Self> {
        let (stored, steward) = (steward.stored(), Arc::downgrade(steward));
        let (prod, prods) = crossbeam_channel::bounded(1);
        let follow = move || {
            for steward in prods.iter().map_while(|()| steward.upgrade()) {
                steward.follow_other_nodes();
            }
        };
        threads::spawn("steward", follow)?;
        Ok(Self { node, shards, steward: prod, stored })
    }
}

impl Member for Membership {
    fn directory(&self) -> Arc<Directory> {
        self.node.directory().clone()
    }

    fn settings(&self) -> &Settings {
        &self.node.settings
    }

    fn phase(&self) -> Phase {
        let Node { has_resumed, is_suspending, is_draining, is_stopping, .. } = &*self.node;
        if !has_resumed.load(SeqCst) || is_suspending.load(SeqCst) {
            Phase::ChangingOver
        } else if is_draining.load(SeqCst) || is_stopping.load(SeqCst) {
            Phase::Draining
        } else {
            Phase::Serving
        }
    }

    fn clocks(&self) -> Clocks {
        crate::store::clocks()
    }

    fn definitions(&self) -> Vec<Row> {
        self.stored.load().rows()
    }

    fn hear(&self, news: News) {
        let node = &self.node;
        // Sending fails only if the shard has stopped, and then the work is no longer needed.
        let pass = |shard: usize, work| _ = self.shards[shard].send(work);
        match news {
            News::Bindings(user) => pass(node.shards.of(user.as_str()), Work::ChangedElsewhere(user)),
            News::Alarm(raised) => pass(node.shards.of(raised.target.as_str()), Work::AlarmElsewhere(raised)),
            News::Definitions => _ = self.steward.try_send(()),
            News::CallsDoubted => node.calls.handles().for_each(|call| node.post(call, Input::SaveWhole)),
            News::Rewritten(words) => {
                node.observer.troubles.report(Trouble::StoreRewritten, Ok(()));
                node.observer.troubles.report_passing(Trouble::StoreRewritten, clock::now(), || words);
            }
            News::Replaced => _ = node.is_replaced.send_replace(true),
        }
    }
}
