//! The fuzz targets for the parsers of files that users write, and of data in the store.

use std::io::BufReader;

use callout::internals::read_capture;
use callout::internals::saved::{Clocks, Part, Place};
use callout::internals::security::token::KeySet;
use callout::internals::store::{JournalIndex, alarms};
use callout::internals::time::Moment;
use callout::{ClientConfig, Config, Keys};
use tempfile::TempDir;

use crate::groups::id;
use crate::world::{SERVER, UNIX_TIME};

const IMPORTING: &str = "domain = 'mc.example.org'\n[sip]\nlisten = 'udp://127.0.0.1:5060'\n[profiles.responder]\n\
    [protection]\nconfidentiality = false\nintegrity = false\n[import]\n";

/// The kinds of file that the target `files` parses.
#[derive(Clone, Copy)]
pub enum Kind {
    Configuration,
    Sheet,
    Document,
    Keys,
    Json,
    Journal,
}

const KINDS: [Kind; 6] = [Kind::Configuration, Kind::Sheet, Kind::Document, Kind::Keys, Kind::Json, Kind::Journal];

/// Parses a file. The first octet of the input selects the kind of file, and the rest of the input is the file.
pub fn files(input: &[u8]) {
    let Some((kind, bytes)) = input.split_first() else { return };
    let (folder, text) = (TempDir::new().unwrap(), String::from_utf8_lossy(bytes));
    let write = |name: &str, bytes: &[u8]| std::fs::write(folder.path().join(name), bytes).unwrap();
    let load = |configuration: &[u8]| {
        write("callout.toml", configuration);
        let _ = Config::load(folder.path().join("callout.toml")).map_err(|error| error.to_string());
    };
    match KINDS[usize::from(*kind) % KINDS.len()] {
        Kind::Journal => journal(&text),
        Kind::Configuration => load(bytes),
        Kind::Sheet => {
            write("users.csv", bytes);
            load(format!("{IMPORTING}users = 'users.csv'").as_bytes());
        }
        Kind::Document => {
            write("document.xml", bytes);
            load(format!("{IMPORTING}documents = '.'").as_bytes());
            let _ = ClientConfig::new(id("alice"), SERVER).read_document(&text);
        }
        Kind::Keys => {
            write("keys.xml", bytes);
            let _ = Keys::load(folder.path());
        }
        Kind::Json => {
            let _ = (
                KeySet::parse(&text),
                [Place::Head, Place::Turns, Place::Leg(0)].map(|place| Part::parse(place, &text)),
            );
            let _ =
                alarms::read("sip:alice@mc.example.org", &text, Clocks { now: Moment::START, unix_time: UNIX_TIME });
        }
    }
}

/// Reads journal segments that are separated by `|`. Then writes the live lines of all segments into a new segment, and
/// checks that exactly those lines are live.
fn journal(text: &str) {
    let (mut index, mut copy) = (JournalIndex::default(), String::new());
    if text.split('|').any(|segment| index.follow(segment).is_err()) {
        return;
    }
    let lines = Vec::from_iter(text.split('|').flat_map(|segment| index.remove_oldest(segment)));
    assert_eq!((index.total().written, index.total().holding), (0, 0));
    lines.iter().for_each(|line| line.write_to(&mut copy));
    let number = index.next_number();
    index.follow(&copy).unwrap();
    assert_eq!(Vec::from_iter(index.holding_in(number, &copy)), lines);
}

/// Parses the input as a pcap or pcapng file.
pub fn capture(input: &[u8]) {
    let _ = read_capture(BufReader::new(input), drop);
}
