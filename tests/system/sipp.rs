//! Tests with SIPp as the caller, the callee and the group members.

use crate::lab::{Lab, Program, free_ports, wait_for_listener};

pub const SCENARIOS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/system/sipp");
const CALLS: u64 = 4;

/// Runs SIPp as alice and as each of `callees`, for both services, over UDP and over TCP.
fn play(caller_scenario: &str, callee_scenario: &str, callees: &[&str]) {
    for (transport, mode) in [("udp", "u1"), ("tcp", "t1")] {
        let contacts = [":5072", ":5073"].map(|port| (port, format!("{port};transport={transport}")));
        let mut lab = Lab::start_fixed(&contacts.each_ref().map(|(from, to)| (*from, &**to)));
        for (service, title) in [("mcvideo", "MCVideo"), ("mcptt", "MCPTT")] {
            let sipp = |scenario, user, rest: &str| {
                let (port, own) = (lab.contact_of(user).port(), free_ports(8));
                let (commands, control) = (own + 7, own + 4);
                lab.run(&format!(
                    "sipp -sf {SCENARIOS}/{scenario}.xml -t {mode} -i 127.0.0.1 -p {port} -bind_local -mi 127.0.0.1 \
                     -mp {own} -ci 127.0.0.1 -cp {commands} -m {CALLS} -l 1 -s {service} -key title {title} \
                     -key control {control} -key user {user} -nostdin -timeout 20 -timeout_error {rest}"
                ))
            };
            let waiting: Vec<Program> = callees.iter().map(|user| sipp(callee_scenario, user, "")).collect();
            callees.iter().for_each(|user| wait_for_listener(transport, lab.contact_of(user).port()));
            sipp(caller_scenario, "alice", &lab.address.to_string()).finish(0);
            waiting.into_iter().for_each(|callee| drop(callee.finish(0)));
        }
        assert_eq!((lab.counter("calls_connected"), lab.counter("calls_active")), (2 * CALLS, 0));
        assert_eq!(lab.counter("alarms_outstanding"), 0);
    }
}

#[test]
#[ignore = "needs SIPp"]
fn sipp_calls_sipp_in_both_services_over_udp_and_tcp() {
    play("caller", "callee", &["bob"]);
}

#[test]
#[ignore = "needs SIPp"]
fn sipp_plays_an_ad_hoc_caller_and_two_members() {
    play("adhoc-caller", "adhoc-member", &["bob", "carol"]);
}

#[test]
#[ignore = "needs SIPp"]
fn sipp_upgrades_a_call_to_an_emergency_and_cancels_it() {
    play("emergency-caller", "emergency-callee", &["bob"]);
}

#[test]
#[ignore = "needs SIPp"]
fn sipp_calls_by_refer_on_a_pre_established_session() {
    play("refer-caller", "callee", &["bob"]);
}
