//! Records each key that the configuration reader looks up, for comparison with the manual.

use std::cell::RefCell;
use std::collections::BTreeMap;

pub type Range = [String; 2];

thread_local! {
    pub static KNOWN_KEYS: RefCell<BTreeMap<String, Option<Range>>> = RefCell::default();
}

pub fn record_key(path: &str, key: &str, range: Option<Range>) {
    KNOWN_KEYS.with_borrow_mut(|asked| {
        let known = asked.entry(format!("{path}{key}")).or_default();
        *known = range.or(known.take());
    });
}
