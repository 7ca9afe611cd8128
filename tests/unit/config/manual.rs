//! Checks the keys, ranges and defaults in docs/configuration.md against the code that reads a configuration.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use callout::internals::config::problem::KnownKeys;
use callout::internals::{describe, read_without_keys};

const MANUAL: &str = include_str!("../../../docs/configuration.md");
/// A configuration with every optional section, because the reader asks for a section's keys only if the section
/// exists.
const FULL: &str = "
domain = 'mc.example.org'
sip.listen = 'udp://127.0.0.1:5060'
pcf = { url = 'http://192.0.2.30:7777', notify-url = 'http://127.0.0.1:7778' }
hep.collector = '127.0.0.1:9060'
partners.NAME = { domains = 'police.example.org', route = 'sip:192.0.2.50' }
store = { url = 'redis://192.0.2.21', node = 'a' }
nodes.a.route = 'sip:127.0.0.1:5060'
profiles.NAME = {}
users = [{ id = 'sip:alice@mc.example.org', profile = 'NAME' }]
groups = [{ id = 'sip:crew@mc.example.org' }]
aliases = [{ id = 'sip:chief@mc.example.org' }]
";

struct Documented {
    default: String,
    range: Option<String>,
}

/// Parses the table of keys. A row may have several keys. Each cell then has one entry for all keys, or one for each
/// key.
fn documented() -> BTreeMap<String, Documented> {
    let table = MANUAL.lines().skip_while(|line| !line.starts_with("| Key |")).skip(2);
    let (mut section, mut keys) = (String::new(), BTreeMap::new());
    for row in table.take_while(|line| line.starts_with('|')) {
        let cells = Vec::from_iter(row.split('|').skip(1).map(str::trim));
        if cells[0].starts_with("**") {
            section = format!("{}.", cells[0].trim_matches(['*', '`', '[', ']']));
            continue;
        }
        let names = Vec::from_iter(cells[0].split(", ").map(|name| name.trim_matches('`')));
        let entry = |cell: &str, position: usize| {
            let split = ["; ", ", "].into_iter().map(|separator| Vec::from_iter(cell.split(separator)));
            split.into_iter().find(|entries| entries.len() == names.len()).map_or(cell, |it| it[position]).to_owned()
        };
        for (position, name) in names.iter().enumerate() {
            let range = entry(cells[2], position)
                .split_once(" to ")
                .map(|(least, most)| [least, most].map(as_in_code).join(" to "));
            let known =
                keys.insert(format!("{section}{name}"), Documented { default: entry(cells[1], position), range });
            assert!(known.is_none(), "{section}{name} is there twice");
        }
    }
    keys
}

fn as_in_code(limit: &str) -> String {
    match humantime::parse_duration(limit) {
        Ok(time) if limit.ends_with(char::is_alphabetic) => format!("{time:?}"),
        _ => limit.replace(',', ""),
    }
}

fn read(table: &toml::Table, known_keys: &RefCell<KnownKeys>) -> String {
    let config = read_without_keys(Path::new("full.toml"), &table.to_string(), known_keys);
    describe(config.unwrap_or_else(|error| panic!("{error}")))
}

#[test]
fn the_manual_has_every_key_with_its_range_and_no_other() {
    let known_keys = RefCell::default();
    read(&FULL.parse().unwrap(), &known_keys);
    let asked = known_keys.take().into_iter().map(|(key, range)| (key.replace("nodes.a.", "nodes.NAME."), range));
    let (mut asked, documented) = (BTreeMap::from_iter(asked), documented());
    let sections =
        BTreeSet::from_iter(asked.keys().flat_map(|key| key.match_indices('.').map(|(end, _)| key[..end].to_owned())));
    asked.retain(|key, _| !sections.contains(key));
    let [asked, documented] =
        [BTreeSet::from_iter(asked), documented.into_iter().map(|(key, entry)| (key, entry.range)).collect()];
    let [missing, surplus] = [asked.difference(&documented), documented.difference(&asked)].map(Vec::from_iter);
    assert!(missing.is_empty() && surplus.is_empty(), "the code has {missing:?}, and the manual {surplus:?}");
}

#[test]
fn writing_a_default_as_it_is_given_changes_nothing() {
    let (full, mut checked) = (FULL.parse::<toml::Table>().unwrap(), 0);
    for (key, Documented { default, .. }) in documented() {
        let literal =
            if default.starts_with('`') { default.trim_matches('`').into() } else { default.replace(',', "") };
        // Skip a default that the manual describes in words.
        let Ok(value) = literal.parse::<toml::Value>() else { continue };
        let key = key.replace("nodes.NAME.", "nodes.a.");
        let (mut changed, mut path) = (full.clone(), Vec::from_iter(key.split('.')));
        let name = path.pop().unwrap();
        let section = path.into_iter().fold(&mut changed, |table, name| {
            let value = table.entry(name).or_insert(toml::Table::new().into());
            if value.is_array() { &mut value[0] } else { value }.as_table_mut().unwrap()
        });
        section.insert(name.into(), value);
        let read = |table| read(table, &RefCell::default());
        assert!(read(&changed) == read(&full), "{key} is not {default} by default");
        checked += 1;
    }
    assert!(checked > 80, "only {checked} defaults could be read");
}
