//! Tests of `src/wire/h264.rs`.

use callout::internals::wire::h264::*;

fn stream(units: &[&[u8]]) -> Vec<u8> {
    units.iter().flat_map(|unit| [&START_CODE, *unit].concat()).collect()
}

fn assemble(payloads: &[&[u8]]) -> Option<Vec<u8>> {
    let mut depacketiser = Depacketiser::default();
    payloads.iter().for_each(|payload| depacketiser.push(payload));
    depacketiser.finish()
}

#[test]
fn a_picture_takes_its_parameter_sets_and_all_its_slices() {
    let key: [&[u8]; 4] = [&[0x67, 1], &[0x68, 2], &[0x65, 0x88], &[0x65, 0x40]];
    let pictures = access_units(&[stream(&key), vec![0, 0, 1, 0x41, 0x9a]].concat());
    assert_eq!(pictures, [stream(&key), stream(&[&[0x41, 0x9a]])]);
    assert!(is_key_frame(&pictures[0]) && !is_key_frame(&pictures[1]));
}

#[test]
fn a_large_unit_goes_as_fragments() {
    let picture = stream(&[&[0x67, 1], &[0x65, 1, 2, 3, 4, 5]]);
    let payloads: [&[u8]; 4] = [&[0x67, 1], &[0x7c, 0x85, 1, 2], &[0x7c, 0x05, 3, 4], &[0x7c, 0x45, 5]];
    assert_eq!(packetise(&picture, 4), payloads);
    assert_eq!(assemble(&payloads), Some(picture));
    assert_eq!(assemble(&payloads[2..]), None, "the first fragment is missing");
    assert_eq!(assemble(&payloads[..3]), None, "the last fragment is missing");
}

#[test]
fn an_aggregate_is_taken_apart() {
    assert_eq!(assemble(&[&[0x18, 0, 2, 0x67, 1, 0, 1, 0x68]]), Some(stream(&[&[0x67, 1], &[0x68]])));
    assert_eq!(assemble(&[&[0x18, 0, 9, 0x67]]), None);
}
