//! Tests of `src/wire/text.rs`.

use callout::internals::wire::text::*;
use proptest::prelude::*;

proptest! {
    /// The values are few and lie at the edges of an octet's range, where a borrow could give a false match.
    #[test]
    fn find_agrees_with_a_plain_search(
        octets in prop::collection::vec(prop::sample::select(&[0, 1, 2, 0x7f, 0x80, 0x81, 0xfe, 0xff][..]), 0..40),
        wanted in prop::sample::select(&[0u8, 1, 0x80, 0xff, 9][..]),
    ) {
        prop_assert_eq!(find_byte(&octets, wanted), octets.iter().position(|octet| *octet == wanted));
    }
}
