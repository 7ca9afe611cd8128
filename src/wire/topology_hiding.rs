//! Hides IP addresses in text that a gateway forwards.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::ops::Range;

/// Overwrites the digits of every IP address with `x`. The text keeps its length, so this also works inside a packet.
pub fn mask_addresses(text: &mut [u8]) {
    let is_ipv6 = |word: &str| word.len() > 3 && word.parse::<Ipv6Addr>().is_ok();
    let find_ipv6 = |word: &str| {
        // The address may end a sentence, and may follow the name of an attribute.
        let word = word.trim_end_matches('.');
        let starts = std::iter::once(0).chain(word.find(':').map(|colon| colon + 1));
        starts.map(|start| start..word.len()).find(|address| is_ipv6(&word[address.clone()]))
    };
    let find_ipv4 = |word: &str| word.trim_matches('.').parse::<Ipv4Addr>().ok().map(|_| 0..word.len());
    mask_words(text, |octet| octet.is_ascii_alphanumeric() || b":.".contains(&octet), find_ipv6);
    mask_words(text, |octet| octet.is_ascii_digit() || octet == b'.', find_ipv4);
}

pub fn masked(text: &str) -> String {
    let mut octets = text.as_bytes().to_vec();
    mask_addresses(&mut octets);
    String::from_utf8_lossy(&octets).into_owned()
}

fn mask_words(text: &mut [u8], is_in_word: fn(u8) -> bool, find: impl Fn(&str) -> Option<Range<usize>>) {
    for word in text.split_mut(|octet| !is_in_word(*octet)) {
        let address = str::from_utf8(word).ok().and_then(&find).unwrap_or_default();
        word[address].iter_mut().filter(|octet| octet.is_ascii_hexdigit()).for_each(|digit| *digit = b'x');
    }
}
