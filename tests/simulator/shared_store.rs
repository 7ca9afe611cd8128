//! A substitute for Redis in the simulator: a map of rows. Each node merges the rows with Callout's real `RowCache`.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use callout::Identity;
use callout::internals::directory::{Directory, NodeName};
use callout::internals::saved::Clocks;
use callout::internals::server::dispatch::Work;
use callout::internals::server::node::Node;
use callout::internals::settings::Settings;
use callout::internals::store::{Member, News, Phase, Replica, Row, RowName, Table};
use callout::internals::time::Moment;

use super::host::{Host, wall_clock};

const ROUND_TIME: Duration = Duration::from_millis(10);
/// When a node has not synchronised for this long, the other nodes no longer trust its call counts.
const SILENCE: Duration = Duration::from_secs(3);

/// The store that the nodes of a simulated cluster share.
#[derive(Default)]
pub struct SharedStore {
    rows: BTreeMap<RowName, String>,
    /// A counter that every write increments.
    version: u64,
    nodes: BTreeMap<usize, Connection>,
}

/// One node's connection to the store.
struct Connection {
    name: NodeName,
    member: Arc<Membership>,
    replica: Replica,
    version_read: u64,
    /// For each service, the groups whose calls the node has reported that it controls.
    hosted: [Vec<Identity>; 2],
    last_round: Moment,
}

/// The callbacks through which a node's `RowCache` reads the node's state and reports changes.
struct Membership {
    node: Arc<Node>,
    now: Mutex<Moment>,
    news: Mutex<Vec<News>>,
}

impl SharedStore {
    /// Connects a node whose process is starting. The node's last report of its calls stays valid until the node's
    /// first synchronisation.
    pub fn join(&mut self, now: Moment, place: usize, host: &mut Host) {
        let name = host.node.directory().partners.own_node.clone().unwrap();
        let member = Arc::new(Membership { node: host.node.clone(), now: now.into(), news: Mutex::default() });
        let mut replica = Replica::new(member.clone(), Arc::default(), name.clone());
        self.rows.iter().for_each(|(row, value)| replica.learn(row, Some(value.as_bytes())));
        replica.conclude_start();
        let hosted = self.nodes.remove(&place).map(|former| former.hosted).unwrap_or_default();
        self.nodes.insert(place, Connection { name, member, replica, version_read: 0, hosted, last_round: now });
    }

    /// The time of the next synchronisation of any node. A node with nothing to read or write synchronises only once a
    /// second.
    pub fn next_round(&self, now: Moment, hosts: &[Host]) -> Option<Moment> {
        let rounds = self.nodes.iter().filter(|(place, _)| is_connected(&hosts[**place]));
        rounds.map(|(place, node)| node.next_round(&hosts[*place], self.version).max(now)).min()
    }

    pub fn run_round(&mut self, now: Moment, hosts: &mut [Host]) {
        for (place, host) in hosts.iter_mut().enumerate().filter(|(_, host)| host.is_running()) {
            if is_connected(host) && self.nodes[&place].next_round(host, self.version) <= now {
                self.exchange(now, place, host);
            }
            let (directory, last_read) = (host.node.directory(), self.nodes[&place].last_round);
            for (_, other) in self.nodes.iter().filter(|(other, _)| **other != place) {
                let is_heard = now.since(other.last_round.min(last_read)) <= SILENCE;
                directory.fellows.named(&other.name).is_heard.store(is_heard, Relaxed);
            }
        }
    }

    fn exchange(&mut self, now: Moment, place: usize, host: &mut Host) {
        let (directory, node) = (host.node.directory().clone(), self.nodes.get_mut(&place).unwrap());
        *node.member.now.lock().unwrap() = now;
        for user in directory.users() {
            for row in [Table::Alarms, Table::Bindings].map(|table| RowName(table, user.id.clone())) {
                node.replica.learn(&row, self.rows.get(&row).map(String::as_bytes));
                if node.replica.must_write(&row) {
                    let (version, json) = node.replica.propose(&row, node.replica.present(&row));
                    node.replica.confirm(&row);
                    self.rows.insert(row, version.join(json.as_deref()));
                    self.version += 1;
                }
            }
        }
        let mut hosted = directory.hosted.each_ref().map(|groups| groups.all_here());
        hosted.iter_mut().for_each(|groups| groups.sort());
        self.version += u64::from(std::mem::replace(&mut node.hosted, hosted) != node.hosted);
        (node.version_read, node.last_round, host.has_news) = (self.version, now, false);
        for news in std::mem::take(&mut *node.member.news.lock().unwrap()) {
            match news {
                News::Bindings(user) => host.give_work_on(user.as_str(), Work::ChangedElsewhere(user.clone())),
                News::Alarm(raised) => host.give_work_on(raised.target.as_str(), Work::AlarmElsewhere(raised.clone())),
                _ => unreachable!("a replica does not say so"),
            }
        }
        for (_, other) in self.nodes.iter().filter(|(other, _)| **other != place) {
            for (counts, groups) in directory.hosted.iter().zip(&other.hosted) {
                counts.forget(|node, _| *node == other.name);
                groups.iter().for_each(|group| counts.set_at(&directory.fellows.named(&other.name), group, 1));
            }
        }
    }
}

impl Connection {
    fn next_round(&self, host: &Host, version: u64) -> Moment {
        self.last_round + if host.has_news || self.version_read != version { ROUND_TIME } else { ROUND_TIME * 100 }
    }
}

fn is_connected(host: &Host) -> bool {
    host.is_running() && host.unsaved.is_none()
}

impl Member for Membership {
    fn directory(&self) -> Arc<Directory> {
        self.node.directory().clone()
    }

    fn settings(&self) -> &Settings {
        &self.node.settings
    }

    fn phase(&self) -> Phase {
        Phase::Serving
    }

    fn clocks(&self) -> Clocks {
        let now = *self.now.lock().unwrap();
        Clocks { now, unix_time: wall_clock(now) }
    }

    fn definitions(&self) -> Vec<Row> {
        Vec::new()
    }

    fn hear(&self, news: News) {
        self.news.lock().unwrap().push(news);
    }
}
