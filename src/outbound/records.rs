//! Writing the call records: a line of JSON for each call.
//!
//! The file is opened anew for each batch, so it may be renamed, removed or truncated at any time.

use std::collections::{HashSet, VecDeque};
use std::fs::{File, OpenOptions};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;

use super::Spooler;
use super::spooler::Round;
use crate::observe::{CallId, CallRecord, Counter, Observer, Spool, Story, Trouble};
use crate::wire::identity::Identity;

const PERIOD: Duration = Duration::from_millis(200);
const RECORDS_IN_A_WRITE: usize = 256;
/// They say who has called whom, so only the owner's group may read them too.
const MODE: u32 = 0o640;

#[derive(Serialize)]
struct Line<'a> {
    #[serde(flatten)]
    call: CallRecord,
    participants: Vec<&'a str>,
}

struct Recorder {
    path: PathBuf,
    spool: Arc<Spool<Arc<Story>>>,
    observer: Arc<Observer>,
    /// While the disk is full these wait, and later ones wait in the spool.
    unwritten: VecDeque<Arc<Story>>,
}

pub fn start(path: &Path, spool: Arc<Spool<Arc<Story>>>, observer: Arc<Observer>) -> io::Result<Spooler> {
    open(path)?;
    let mut recorder = Recorder { path: path.into(), spool, observer, unwritten: VecDeque::new() };
    Spooler::start("records", PERIOD, move |round| recorder.write(round))
}

/// Those near the end of the file. A call that is among them has ended, though a crash may have left it saved.
pub fn latest_ids(path: &Path) -> io::Result<HashSet<CallId>> {
    /// Tens of thousands of records.
    const TAIL: u64 = 16 << 20;
    let (mut file, mut tail) = (open(path)?, Vec::new());
    file.seek(SeekFrom::Start(file.metadata()?.len().saturating_sub(TAIL)))?;
    file.take(TAIL).read_to_end(&mut tail)?;
    let id_in = |line: &[u8]| {
        let rest = line.strip_prefix(br#"{"id":""#).filter(|_| line.ends_with(b"]}"))?;
        str::from_utf8(&rest[..memchr::memchr(b'"', rest)?]).ok()?.parse().ok()
    };
    Ok(tail.split(|octet| *octet == b'\n').filter_map(id_in).collect())
}

impl Recorder {
    fn write(&mut self, round: Round) {
        let outcome = self.write_unwritten().and_then(|()| {
            self.unwritten = self.spool.take().into();
            self.write_unwritten()
        });
        let explain = |error| format!("call records cannot be written to {}: {error}", self.path.display());
        self.observer.counters.add(Counter::RecordsFailures, outcome.is_err().into());
        self.observer.troubles.report(Trouble::Records, outcome.map_err(explain));
        if round == Round::Last && !self.unwritten.is_empty() {
            let lost = self.unwritten.len() + self.spool.take().len();
            self.observer.counters.add(Counter::RecordsLost, lost);
            tracing::error!("{lost} call records are lost, since the server stops before they can be written");
        }
    }

    fn write_unwritten(&mut self) -> io::Result<()> {
        while !self.unwritten.is_empty() {
            let (count, mut lines) = (self.unwritten.len().min(RECORDS_IN_A_WRITE), Vec::new());
            self.unwritten.iter().take(count).try_for_each(|story| push_line(&mut lines, story))?;
            append(&self.path, lines)?;
            self.unwritten.drain(..count);
            self.observer.counters.add(Counter::RecordsWritten, count);
        }
        Ok(())
    }
}

fn push_line(lines: &mut Vec<u8>, story: &Story) -> io::Result<()> {
    let (call, participants) = {
        let progress = story.progress();
        (CallRecord::of(story, &progress), story.participants(&progress))
    };
    serde_json::to_writer(
        &mut *lines,
        &Line { call, participants: participants.iter().map(Identity::as_str).collect() },
    )?;
    lines.push(b'\n');
    Ok(())
}

/// All or nothing, so that no line is ever left half written.
fn append(path: &Path, mut lines: Vec<u8>) -> io::Result<()> {
    let (mut file, mut last) = (open(path)?, [b'\n']);
    let length = file.metadata()?.len();
    // A crash may have cut the last one short, and that must not cost the next.
    if length > 0 && file.read_exact_at(&mut last, length - 1).is_ok() && last != [b'\n'] {
        lines.insert(0, b'\n');
    }
    let undo = |file: &File| file.metadata().and_then(|now| file.set_len(now.len().min(length)));
    file.write_all(&lines).inspect_err(|_| drop(undo(&file)))
}

fn open(path: &Path) -> io::Result<File> {
    OpenOptions::new().read(true).append(true).create(true).mode(MODE).open(path)
}
