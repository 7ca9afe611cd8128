//! Tests of `role` and `[partners.NAME]`.

use super::*;

const POLICE: &str = "[partners.police]\ndomains = 'police.example.org'\nroute = 'sip:127.0.0.2'\n";

#[test]
fn a_mistake_about_a_partner_is_reported_with_its_remedy() {
    let rail = |lines: &str| format!("{POLICE}[partners.rail]\n{lines}");
    for (partners, what, remedy) in [
        (POLICE.replace("route", "#"), "partners.police.route", "via = \"NAME\""),
        (POLICE.replace("domains", "#"), "partners.police.domains", "police.example.org"),
        (POLICE.replace("127.0.0.2", "127.0.0.1:5090"), "a user behind the core could pass", "narrow sip.trusted"),
        (POLICE.replace("127.0.0.2", "sip.police.example.org"), "proves nothing", "addresses or certificate-name"),
        (format!("{POLICE}certificate-name = 'police.example.org'"), "must use TLS", ";transport=tls"),
        (format!("{POLICE}allow = ['calls']"), "partners.police.allow", "private-calls"),
        (format!("{POLICE}inside = true"), "is for a gateway's partners", "role = \"gateway\""),
        (format!("{POLICE}identity = 'sip:mc-server@mc.example.org'"), "is this server's too", "protection.identity"),
        (rail("domains = 'rail.example.org'\nvia = 'polis'"), "names no partner that has a route", "[partners.NAME]"),
        (rail("domains = 'rail.example.org'\nroute = 'sip:127.0.0.2:5090'"), "of partners.police", "via = \"police\""),
        (rail("domains = 'POLICE.example.org'\nvia = 'police'"), "as partner police has", "different roles"),
    ] {
        let error = error_of("[adhoc]", &format!("{partners}\n[adhoc]"));
        assert!(error.contains(what) && error.contains(remedy), "{error}");
    }
}

#[test]
fn a_role_needs_a_partner_for_what_it_lacks() {
    for (role, remedy) in [
        ("participating", "role = \"controlling\""),
        ("controlling", "role = \"participating\""),
        ("gateway", "inside = true"),
    ] {
        let error = error_of("domain =", &format!("role = '{role}'\ndomain ="));
        assert!(error.contains("a partner for that is missing") && error.contains(remedy), "{error}");
    }
}
