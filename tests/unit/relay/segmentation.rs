//! Tests of `src/relay/segmentation.rs`.

use std::net::IpAddr;

use callout::internals::relay::segmentation::{REFUSAL_TTL, Segmentation};
use callout::internals::time::Moment;

#[test]
fn a_refusal_concerns_one_peer_and_is_forgotten() {
    let mut segmentation = Segmentation::new();
    let [tunnelled, other] = [1, 2].map(|last| IpAddr::from([192, 0, 2, last]));
    segmentation.record_refusal(Moment::START, tunnelled);
    segmentation.expire(Moment::START + REFUSAL_TTL / 2);
    assert_eq!([tunnelled, other].map(|peer| segmentation.is_allowed_to(peer)), [false, true]);
    segmentation.expire(Moment::START + REFUSAL_TTL);
    assert!(segmentation.is_allowed_to(tunnelled));
}
