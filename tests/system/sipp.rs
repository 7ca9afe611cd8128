//! SIPp as caller and callee.

use crate::lab::{Lab, free_ports, wait_for_listener};

const SCENARIOS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/system/sipp");
const CALLS: u64 = 4;

#[test]
#[ignore = "needs SIPp"]
fn sipp_calls_sipp_in_both_services_over_udp_and_tcp() {
    for (transport, mode) in [("udp", "u1"), ("tcp", "t1")] {
        let mut lab = Lab::fixed(&[(":5072", &format!(":5072;transport={transport}"))]);
        for (service, title) in [("mcvideo", "MCVideo"), ("mcptt", "MCPTT")] {
            let sipp = |scenario, user, rest: &str| {
                let (port, own) = (lab.contact_of(user).port(), free_ports(8));
                lab.run(&format!(
                    "sipp -sf {SCENARIOS}/{scenario}.xml -t {mode} -i 127.0.0.1 -p {port} -bind_local -mi 127.0.0.1 -mp {own} \
                     -ci 127.0.0.1 -cp {} -m {CALLS} -s {service} -key title {title} -key control {} -nostdin -timeout 20 -timeout_error {rest}",
                    own + 7,
 own + 4,
                ))
            };
            let callee = sipp("callee", "bob", "");
            wait_for_listener(transport, lab.contact_of("bob").port());
            sipp("caller", "alice", &lab.address.to_string()).finish(0);
            callee.finish(0);
        }
        assert_eq!((lab.counter("calls_connected"), lab.counter("calls_active")), (2 * CALLS, 0));
    }
}
