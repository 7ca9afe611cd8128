//! The fixed limits that only a flood of requests can reach.

use callout::Service::McPtt;
use callout::Transport;
use callout::internals::counters::Counter;
use callout::internals::sip::{Hop, Inbound, TransactionOutput, Transactions};
use callout::internals::time::Moment;
use rand::SeedableRng;
use rand::rngs::StdRng;

use crate::clients::SECOND;
use crate::script::to_wire;
use crate::scripted::script;
use crate::world::{SERVER, TICK, World};

#[test]
fn a_full_table_of_transactions_refuses_new_requests_but_not_those_in_a_dialog() {
    const LIMIT: usize = 16;
    let (mut transactions, mut alice) =
        (Transactions::<()>::new(LIMIT, &mut StdRng::seed_from_u64(0)), script("alice", McPtt));
    let mut is_accepted = |transactions: &mut Transactions<()>, now, to: &str| {
        let request = alice.request("OPTIONS", "", "").replacen("\nCall-ID", &format!("{to}\nCall-ID"), 1);
        let source = Hop::new(Transport::Udp, SERVER, alice.address);
        transactions.handle_inbound(now, Inbound::parse(to_wire(&request).into(), source));
        match transactions.poll().unwrap() {
            TransactionOutput::Transmit(refusal) => assert!(refusal.message.bytes.starts_with(b"SIP/2.0 503")),
            _ => return true,
        }
        false
    };
    for number in 0..3 * LIMIT {
        assert_eq!(transactions.is_nearly_full(), number >= LIMIT / 8 * 7);
        assert_eq!(is_accepted(&mut transactions, Moment::START, ""), number < LIMIT);
    }
    (0..3 * LIMIT)
        .for_each(|number| assert_eq!(is_accepted(&mut transactions, Moment::START, ";tag=1"), number < LIMIT));
    transactions.handle_timeout(Moment::START + 32 * SECOND);
    assert!(is_accepted(&mut transactions, Moment::START + 32 * SECOND, ""));
}

#[test]
fn the_overload_queue_refuses_calls_beyond_its_size_limit_before_its_time_limit() {
    const PADDING: usize = 50_000;
    let mut world = World::with_config(0, &[("[sip]", "[sip]\nmax-queue-delay = '30s'")]);
    world.service_time = SECOND;
    // All requests have the same Call-ID, so they all go to one shard.
    let mut alice = script("alice", McPtt);
    let sdp = alice.sdp(4000, None) + &format!("a=x:{}\n", "x".repeat(PADDING));
    for _ in 0..1000 {
        let invite = alice.invite("bob", "", &sdp);
        world.send(alice.address, SERVER, to_wire(&invite));
    }
    world.run(TICK);
    let waiting = 1000 - world.count(Counter::RequestsOverdue) as usize;
    assert!((7_500_000..8 << 20).contains(&(waiting * PADDING)), "{waiting}");
}
