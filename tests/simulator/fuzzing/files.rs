//! The fuzz targets for the parsers of files that users write, and of data in the store.

use std::io::BufReader;

use callout::internals::cli::capture;
use callout::internals::security::token::JwkSet;
use callout::internals::snapshot::{Clocks, Part, PartId};
use callout::internals::store::{JournalIndex, emergencies};
use callout::internals::time::Moment;
use callout::{ClientConfig, Config, Keys};
use tempfile::TempDir;

use crate::groups::mc_id;
use crate::world::{SERVER, UNIX_TIME};

const IMPORT_CONFIG: &str = "domain = 'mc.example.org'\n[sip]\nlisten = 'udp://127.0.0.1:5060'\n[profiles.responder]\n\
    [protection]\nconfidentiality = false\nintegrity = false\n[import]\n";

/// The kinds of file that the target `files` parses.
#[derive(Clone, Copy)]
pub enum FileKind {
    Configuration,
    Csv,
    Document,
    Keys,
    Json,
    Journal,
}

const KINDS: [FileKind; 6] =
    [FileKind::Configuration, FileKind::Csv, FileKind::Document, FileKind::Keys, FileKind::Json, FileKind::Journal];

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
        FileKind::Journal => journal(&text),
        FileKind::Configuration => load(bytes),
        FileKind::Csv => {
            write("users.csv", bytes);
            load(format!("{IMPORT_CONFIG}users = 'users.csv'").as_bytes());
        }
        FileKind::Document => {
            write("document.xml", bytes);
            load(format!("{IMPORT_CONFIG}documents = '.'").as_bytes());
            let _ = ClientConfig::new(mc_id("alice"), SERVER).read_document(&text);
        }
        FileKind::Keys => {
            write("keys.xml", bytes);
            let _ = Keys::load(folder.path());
        }
        FileKind::Json => {
            let _ = (
                JwkSet::parse(&text),
                [PartId::Head, PartId::Floor, PartId::Leg(0)].map(|place| Part::parse(place, &text)),
            );
            let _ = emergencies::decode(
                "sip:alice@mc.example.org",
                &text,
                Clocks { now: Moment::START, unix_time: UNIX_TIME },
            );
        }
    }
}

/// Reads journal segments that are separated by `|`. Then writes the live lines of all segments into a new segment, and
/// checks that exactly those lines are live.
fn journal(text: &str) {
    let (mut index, mut copy) = (JournalIndex::default(), String::new());
    if text.split('|').any(|segment| index.apply_segment(segment).is_err()) {
        return;
    }
    let lines = Vec::from_iter(text.split('|').flat_map(|segment| index.remove_oldest(segment)));
    assert_eq!((index.total().written, index.total().live), (0, 0));
    lines.iter().for_each(|line| line.write_to(&mut copy));
    let number = index.next_number();
    index.apply_segment(&copy).unwrap();
    assert_eq!(Vec::from_iter(index.live_lines_in(number, &copy)), lines);
}

/// Parses the input as a pcap or pcapng file.
pub fn capture(input: &[u8]) {
    let _ = capture::read(BufReader::new(input), drop);
}
