//! Runs the same scenarios on more than one server. The clients always use the first server, which has the
//! participating function for all of them. In every layout with several servers, another server controls the calls.

use std::path::Path;
use std::process::Command;

use callout::internals::config_with_keys;
use toml::{Table, Value};

use super::host::HostConfig;
use super::world::UNIX_TIME;

/// The environment variable that selects the layout. Without the variable, the layout is one node.
const LAYOUT_VARIABLE: &str = "SIMULATOR_LAYOUT";

/// The way in which the server functions are distributed over servers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layout {
    OneNode,
    /// One server has the participating function, and another server has the controlling function.
    Apart,
    /// The controlling function is in another MC system, and each system has a gateway.
    Gateways,
}

/// The scenarios that run only in the layout with one node. Each entry has a part of a test's path, and the reason.
const ONE_NODE_ONLY: &[(&str, &str)] = &[
    ("layouts::", "they start the others"),
    ("call_traces::", "they are about what one node sees"),
    ("limits::", "they fill one node's tables"),
    ("cluster::", "they have nodes of their own"),
    ("partners::", "they have servers of their own"),
    ("the_grant_follows_the_connect_at_once", "it counts the hops of one node"),
    ("a_100_goes_to_the_caller_only_if", "it looks at every packet, and a server gets its 100 at once"),
    ("an_emergency_indication_in_the_body_alone_gets_priority", "it is about the order of one node's queue and checks"),
    ("while_one_shard_refuses", "it picks the shards of one node"),
    (
        "each_protection_switch_works_alone",
        "it looks at every packet, and a hop between servers has switches of its own",
    ),
    (
        "a_publish_for_another_user_needs_the_right",
        "the first NOTIFY says affiliating, until the group's server confirms",
    ),
];

/// The scenarios that do not run with gateways, because they assert the domain of the controlling function.
const ONE_SYSTEM_ONLY: &[&str] =
    &["each_member_is_invited_by_the_controlling_function", "an_ad_hoc_refer_calls_the_group_of_an_alert"];

impl Layout {
    pub fn current() -> Self {
        let Ok(name) = std::env::var(LAYOUT_VARIABLE) else { return Self::OneNode };
        let named =
            [Self::Apart, Self::Gateways].into_iter().find(|layout| format!("{layout:?}").eq_ignore_ascii_case(&name));
        named.unwrap_or_else(|| panic!("{LAYOUT_VARIABLE} is neither apart nor gateways"))
    }

    /// The number of a test's seeds to run in this layout. A seed takes several times as long on several servers.
    pub fn seed_count(self, seeds: u64) -> u64 {
        if self == Self::OneNode { seeds } else { seeds / 2 }
    }

    /// Derives each server's configuration from the configuration of one node. The controlling server is the last.
    pub fn sites(self, folder: &Path, text: &str) -> Vec<HostConfig> {
        let (names, domain): (&[&str], _) = match self {
            Self::OneNode => return vec![HostConfig { folder: folder.into(), text: text.into() }],
            Self::Apart => (&["participating", "controlling"], "mc.example.org"),
            Self::Gateways => (&["participating", "exit", "entry", "controlling"], "partner.example.org"),
        };

        let (one_node_config, last) = (text.parse::<Table>().unwrap(), names.len() - 1);
        let is_protected = ["confidentiality", "integrity"]
            .iter()
            .any(|key| one_node_config["protection"].get(key) != Some(&false.into()));
        if is_protected && !folder.join("keys").exists() {
            // The lab KMS must create its folder before any other key is written there.
            config_with_keys(&folder.join("callout.toml"), text, UNIX_TIME);
        }
        let address =
            |index: usize| if index == 0 { "192.0.2.1:5060".into() } else { format!("198.51.100.{index}:5060") };
        let identity =
            |index: usize| format!("sip:{}@mc.example.org", if index == 0 { "mc-server" } else { names[index] });
        let site = |(index, name): (usize, &&str)| {
            let (is_gateway, is_in_partner_system) = (![0, last].contains(&index), index > last / 2);
            let mut config = if is_gateway { Table::new() } else { one_node_config.clone() };
            let folder = if index == 0 { folder.into() } else { folder.join(name) };
            config.insert("role".into(), if is_gateway { "gateway" } else { name }.into());
            if index > 0 {
                config.insert("domain".into(), if is_in_partner_system { domain } else { "mc.example.org" }.into());
                config.insert("sip".into(), toml_table(&format!("listen = 'udp://{}'\nshards = 3", address(index))));
                config.insert("protection".into(), toml_table(&format!("identity = '{}'", identity(index))));
                config.insert("media".into(), toml_table("ports = '20000-20159'"));
                config.remove("tokens");
            }
            // A server that is not the controlling server counts each leg of a group call as a call.
            if index < last {
                config
                    .entry("calls")
                    .or_insert(toml_table("max-pre-established = 0"))
                    .as_table_mut()
                    .unwrap()
                    .insert("max-calls".into(), 500.into());
            }
            let mut partners = String::new();
            for other in [index.checked_sub(1), Some(index + 1).filter(|next| *next <= last)].into_iter().flatten() {
                let functions = match other < index {
                    true => "role = 'participating'\ndomains = 'mc.example.org'".to_owned(),
                    false => format!("role = 'controlling'\ndomains = ['{domain}', 'mc.example.org']"),
                };
                let is_inside = is_gateway && [0, last].contains(&other);
                partners += &format!(
                    "[partners.{}]\n{functions}\nroute = 'sip:{}'\nidentity = '{}'\nprotect-signalling = {is_protected}\ninside = {is_inside}\n",
                    names[other],
                    address(other),
                    identity(other)
                );
                is_protected.then(|| write_spk(&folder, &identity(other), index + other));
            }
            HostConfig { folder, text: format!("{config}\n{partners}") }
        };
        names.iter().enumerate().map(site).collect()
    }

    /// Runs this test program again as a child process, with this layout selected.
    fn run_scenarios(self) {
        let mut scenarios = Command::new(std::env::current_exe().unwrap());
        let skipped =
            ONE_NODE_ONLY.iter().map(|(name, _)| name).chain(ONE_SYSTEM_ONLY.iter().filter(|_| self == Self::Gateways));
        scenarios.env(LAYOUT_VARIABLE, format!("{self:?}")).args(skipped.flat_map(|name| ["--skip", name]));
        let output = scenarios.output().unwrap();
        let report = String::from_utf8_lossy(&output.stdout);
        assert!(
            output.status.success() && report.matches("... ok").count() > 200,
            "with {LAYOUT_VARIABLE}={self:?}:\n{report}"
        );
    }
}

fn toml_table(text: &str) -> Value {
    text.parse::<Table>().unwrap().into()
}

/// Writes the SPK for a partner into a server's key folder. Both servers derive the same key from the same `number`.
pub fn write_spk(folder: &Path, partner: &str, number: usize) {
    let folder = folder.join("keys/server");
    let key = format!(
        "<Keys><SignallingProtectionKey><PartnerUri>{partner}</PartnerUri><KeyId>3{number:07x}</KeyId>\
         <Key>{number:032x}</Key><Rand>{number:032x}</Rand></SignallingProtectionKey></Keys>"
    );
    std::fs::create_dir_all(&folder)
        .and_then(|()| std::fs::write(folder.join(format!("spk-{number}.xml")), key))
        .unwrap();
}

#[test]
fn the_scenarios_pass_with_participating_and_controlling_apart() {
    Layout::Apart.run_scenarios();
}

#[test]
fn the_scenarios_pass_with_two_systems_joined_by_two_gateways() {
    Layout::Gateways.run_scenarios();
}
