//! The `role` key and the `[partners.NAME]` sections, which describe the partner systems and their servers.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;

use super::Config;
use super::profiles::{Profiles, find_profile};
use super::section::Section;
use super::server::read_contact;
use super::value::Domain;
use crate::directory::{
    Contact, Function, HopProtection, Partner, Partners, PeerAuthentication, PeerServer, Profile, ServerRole,
    TrafficKind,
};
use crate::security::ProtectionPolicy;
use crate::security::mikey::default_server_identity;
use crate::sip::{ServerId, Transport};
use crate::wire::{Identity, Right, Rights, Service};

const MAX_SERVERS: usize = 255;
const DEFAULT_RESPONSE_TIME: Duration = Duration::from_secs(4);
/// The keys that name a partner's public service identities, indexed by function and then by service.
const FUNCTION_KEYS: [[&str; 2]; 2] =
    [["mcvideo-controlling", "mcptt-controlling"], ["mcvideo-terminating", "mcptt-terminating"]];
/// The rights that give power over this system's users. A partner's users have every right except these, unless the
/// partner's section names a profile.
const WITHHELD_RIGHTS: [Right; 4] =
    [Right::ForceAutoAnswer, Right::RevokeTransmit, Right::AffiliateOthers, Right::TakeOverAlias];

/// Reads the partners. `is_protected` is the default for a partner whose section lacks `protect-signalling`.
pub fn read(root: &mut Section<'_>, config: &Config, profiles: &Profiles, is_protected: bool) -> Partners {
    let own_role = root.choice("role", &ServerRole::NAMED).unwrap_or_default();
    let mut partners =
        Partners { local_role: own_role, local_domain: config.settings.domain.clone(), ..Partners::default() };
    let (mut sections, mut servers) = (root.named_sections("partners"), BTreeMap::new());
    let gateways = Vec::from_iter(sections.iter_mut().map(|(_, section)| section.get::<String>("via")));
    for ((name, section), _) in sections.iter_mut().zip(&gateways).filter(|(_, via)| via.is_none()) {
        let server = read_server(name, section, config, DEFAULT_RESPONSE_TIME);
        let protection = read_protection(section, config, is_protected);
        let server = server.map(|server| PeerServer { protection, ..server });
        if let Some(server) = &server {
            check_server(section, server, &partners, config);
        }
        servers.insert(*name, ServerId(partners.servers.len().min(MAX_SERVERS) as u8));
        partners.servers.extend(server);
    }
    for ((name, mut section), via) in sections.into_iter().zip(gateways) {
        let server = servers.get(via.as_deref().unwrap_or(name)).copied();
        if server.is_none() {
            section.reject("via", "names no partner that has a route", "name the gateway's own [partners.NAME]");
        }
        let partner = read_partner(name, &mut section, server.unwrap_or(ServerId(0)), profiles);
        check_partner(&section, &partner, &partners);
        partners.all.push(partner.into());
        section.finish();
    }
    check_role(root, &partners);
    partners
}

/// Reads the server of a partner or of a node. The caller fills in the server's protection.
pub fn read_server(
    name: &str,
    section: &mut Section<'_>,
    config: &Config,
    default_response_time: Duration,
) -> Option<PeerServer> {
    section.check_present("route", "\"sip:192.0.2.50:5060\", or for a partner behind a gateway via = \"NAME\"");
    let route = read_contact(section, "route", &config.settings.listeners);
    let authentication = read_authentication(section, route.as_ref());
    let response_time = section.duration("response-time", Duration::from_millis(500)..=Duration::from_secs(32));
    Some(PeerServer {
        name: name.to_owned(),
        route: route?.into_loose_route(),
        authentication: authentication?,
        response_time: response_time.unwrap_or(default_response_time),
        resume_time: Duration::ZERO,
        protection: None,
        security: Default::default(),
        health: Default::default(),
        is_retired: false,
        node: None,
    })
}

/// Reads how the server authenticates itself: by its certificate, or by its source addresses.
fn read_authentication(section: &mut Section<'_>, route: Option<&Contact>) -> Option<PeerAuthentication> {
    let (addresses, name) = (section.list::<IpNet>("addresses"), section.get("certificate-name"));
    let target = &route?.target;
    match (name, addresses, target.ip()) {
        (Some(_), Some(_), _) => section.reject("addresses", "is given beside certificate-name", "keep one of the two"),
        (Some(Domain(name)), ..) if target.transport == Some(Transport::Tls) => {
            return Some(PeerAuthentication::Certificate(name));
        }
        (Some(_), ..) => section.reject("route", "must use TLS beside certificate-name", "add ;transport=tls"),
        (None, Some(addresses), _) => return Some(PeerAuthentication::Addresses(addresses)),
        (None, None, Some(ip)) => return Some(PeerAuthentication::Addresses(vec![ip.into()])),
        (None, None, None) => {
            section.reject("route", "is a host name, which proves nothing", "add addresses or certificate-name")
        }
    }
    None
}

fn read_protection(section: &mut Section<'_>, config: &Config, is_protected: bool) -> Option<HopProtection> {
    let signalling = section.get("protect-signalling").unwrap_or(is_protected);
    let control = section.get("protect-control").unwrap_or(signalling);
    let (identity, known_as) = (section.get::<Identity>("identity"), section.get::<Identity>("known-as"));
    let domain = section.list("domains").unwrap_or_default().into_iter().next();
    let identity = identity.or_else(|| domain.and_then(|Domain(domain)| default_server_identity(&domain).parse().ok()));
    let known_as = known_as.map_or_else(|| config.settings.protection.identity.clone(), |id| id.to_string());
    let policy = ProtectionPolicy { confidentiality: signalling, integrity: signalling, control };
    match identity {
        _ if !policy.protects_anything() => {}
        Some(identity) if identity.as_str() != known_as => {
            return Some(HopProtection { policy, key_owner: identity.clone(), identity, known_as });
        }
        Some(_) => section.reject("identity", "is this server's too", "give each server its own protection.identity"),
        None => section.check_present("identity", "\"sip:gateway@mc.example.org\", which is its protection.identity"),
    }
    None
}

/// Checks that the server can be authenticated, and told apart from the IMS core and from the servers in `earlier`.
pub fn check_server(section: &Section<'_>, server: &PeerServer, earlier: &Partners, config: &Config) {
    let overlaps = |others: &[IpNet]| {
        let PeerAuthentication::Addresses(networks) = &server.authentication else { return false };
        networks.iter().any(|network| others.iter().any(|other| network.contains(other) || other.contains(network)))
    };
    if overlaps(&config.settings.trusted) {
        let what = "has an address within sip.trusted, so a user behind the core could pass for this partner";
        section.reject("route", what, "narrow sip.trusted, or use certificate-name");
    }
    if matches!(server.authentication, PeerAuthentication::Certificate(_)) && !config.io.tls.asks_for_certificates() {
        section.reject("certificate-name", "needs peers to be asked for certificates", "set tls.client-ca");
    }
    let key_of = |server: &PeerServer| server.protection.as_ref().map(|protection| protection.identity.clone());
    for other in &earlier.servers {
        let is_duplicate = match (&other.authentication, &server.authentication) {
            (PeerAuthentication::Certificate(theirs), PeerAuthentication::Certificate(name)) => theirs == name,
            (PeerAuthentication::Addresses(theirs), _) => overlaps(theirs),
            _ => false,
        };
        if is_duplicate || key_of(server).is_some_and(|key| Some(key) == key_of(other)) {
            let list = if other.node.is_some() { "nodes" } else { "partners" };
            let what = format_args!("has the address, certificate-name or identity of {list}.{}", other.name);
            let remedy = match server.node {
                Some(_) => "give each node its own".into(),
                None => format!("if it is behind that one, write via = \"{}\"", other.name),
            };
            section.reject("route", what, remedy);
        }
    }
    if earlier.servers.len() == MAX_SERVERS {
        section.reject("route", format_args!("is one more than {MAX_SERVERS}"), "put some partners behind a gateway");
    }
}

fn read_partner(name: &str, section: &mut Section<'_>, server: ServerId, profiles: &Profiles) -> Partner {
    let role = section.choice("role", &ServerRole::NAMED).unwrap_or_default();
    if role != ServerRole::Gateway {
        section.check_present("domains", "[\"police.example.org\"]");
    }
    let domains = Vec::from_iter(section.list("domains").into_iter().flatten().map(|Domain(domain)| domain));
    let identities = ["users", "groups"].into_iter().flat_map(|key| section.list(key).unwrap_or_default()).collect();
    let functions = Function::ALL.map(|function| {
        Service::ALL.map(|service| {
            let named = section.get::<Contact>(FUNCTION_KEYS[function as usize][service.index()]);
            named.map_or_else(|| function.identity_in(service, domains.first().map_or("", String::as_str)), |it| it.uri)
        })
    });
    let profile = section.get::<String>("profile").and_then(|name| find_profile(profiles, section, &name));
    Partner {
        name: name.to_owned(),
        server,
        role,
        domains,
        identities,
        functions,
        services: section.list("services").unwrap_or(Service::ALL.into()),
        allowed: section.list("allow").unwrap_or(TrafficKind::ALL.into()),
        profile: profile.unwrap_or_else(|| default_profile(name)),
        is_inside: section.get("inside").unwrap_or(false),
        node: None,
    }
}

pub fn default_profile(partner: &str) -> Arc<Profile> {
    let granted = BTreeSet::from_iter(Right::ALL.iter().copied().filter(|right| !WITHHELD_RIGHTS.contains(right)));
    let rights = Rights { granted, ..Rights::default() };
    Profile { name: format!("of partner {partner}"), rights, ..Profile::default() }.into()
}

/// Checks that no identity or domain would be routed both to this partner and to a partner in `earlier`.
fn check_partner(section: &Section<'_>, partner: &Partner, earlier: &Partners) {
    if partner.is_inside && earlier.local_role != ServerRole::Gateway {
        section.reject("inside", "is for a gateway's partners", "remove it, or write at the top: role = \"gateway\"");
    }
    let shares_function =
        |other: &&Arc<Partner>| Function::ALL.iter().any(|it| other.role.has(*it) && partner.role.has(*it));
    for other in earlier.all.iter().filter(shares_function) {
        if let Some(id) = partner.identities.intersection(&other.identities).next() {
            section.reject("domains", format_args!("has {id}, as {other} has"), "name it in one of the two");
        }
        let both_route_by_domain = partner.identities.is_empty() && other.identities.is_empty();
        if let Some(domain) = partner.domains.iter().find(|domain| both_route_by_domain && other.has_domain(domain)) {
            let remedy = "give them different roles, or name the users or groups of one";
            section.reject("domains", format_args!("has {domain}, as {other} has"), remedy);
        }
    }
}

/// Checks that a partner provides each function that this server's role lacks.
fn check_role(root: &Section<'_>, Partners { local_role: own_role, local_domain: own_domain, all, .. }: &Partners) {
    let has = |function| all.iter().any(|partner| partner.role.has(function) && partner.has_domain(own_domain));
    let inside = all.iter().filter(|partner| partner.is_inside).count();
    let remedy = match own_role {
        ServerRole::Participating if !has(Function::Controlling) => {
            format!("add [partners.NAME] with role = \"controlling\" and domains = \"{own_domain}\"")
        }
        ServerRole::Controlling if !all.iter().any(|partner| partner.role.has(Function::Terminating)) => {
            "add [partners.NAME] with role = \"participating\"".into()
        }
        ServerRole::Gateway if inside == 0 || inside == all.len() => {
            "add [partners.NAME] for each side, with inside = true for your own servers".into()
        }
        _ => return,
    };
    root.reject("role", format_args!("is {}, and a partner for that is missing", own_role.name()), remedy);
}
