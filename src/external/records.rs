//! Writes the call records, one line of JSON for each call.
//!
//! The file is opened again for each batch, so it may be renamed, removed or truncated at any time.

use std::collections::{HashSet, VecDeque};
use std::fs::{File, OpenOptions};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;

use super::export_thread::{ExportThread, FlushKind};
use crate::counters::Counter;
use crate::observe::{CallRecord, CallTrace, CallTraceId, ExportQueue, Fault, Observer};
use crate::wire::Identity;

const FLUSH_INTERVAL: Duration = Duration::from_millis(200);
const RECORDS_PER_WRITE: usize = 256;
/// The records show who has called whom, so only the owner and the owner's group may read them.
const MODE: u32 = 0o640;

/// One line of the file.
#[derive(Serialize)]
struct Line {
    #[serde(flatten)]
    call: CallRecord,
    participants: Vec<Identity>,
}

/// The state of the thread that writes the records.
struct RecordWriter {
    path: PathBuf,
    queue: Arc<ExportQueue<Arc<CallTrace>>>,
    observer: Arc<Observer>,
    /// The records that have been taken from the queue but not written. While the disk is full they wait here, and
    /// later records wait in the queue.
    unwritten: VecDeque<Arc<CallTrace>>,
}

pub fn start(
    path: &Path,
    queue: Arc<ExportQueue<Arc<CallTrace>>>,
    observer: Arc<Observer>,
) -> io::Result<ExportThread> {
    open(path)?;
    let mut writer = RecordWriter { path: path.into(), queue, observer, unwritten: VecDeque::new() };
    ExportThread::start("records", FLUSH_INTERVAL, move |flush| writer.write(flush))
}

/// The IDs of the calls near the end of the file. These calls have ended, even if a crash has left them in the store.
pub fn recently_recorded_calls(path: &Path) -> io::Result<HashSet<CallTraceId>> {
    /// Enough for tens of thousands of records.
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

impl RecordWriter {
    fn write(&mut self, flush: FlushKind) {
        let outcome = self.write_unwritten().and_then(|()| {
            self.unwritten = self.queue.take_all().into();
            self.write_unwritten()
        });
        let describe = |error| format!("call records cannot be written to {}: {error}", self.path.display());
        self.observer.counters.add(Counter::RecordsFailures, outcome.is_err().into());
        self.observer.faults.report(Fault::Records, outcome.map_err(describe));
        if flush == FlushKind::Last && !self.unwritten.is_empty() {
            let lost = self.unwritten.len() + self.queue.take_all().len();
            self.observer.counters.add(Counter::RecordsLost, lost);
            tracing::error!("{lost} call records are lost, since the server stops before they can be written");
        }
    }

    fn write_unwritten(&mut self) -> io::Result<()> {
        while !self.unwritten.is_empty() {
            let (count, mut lines) = (self.unwritten.len().min(RECORDS_PER_WRITE), Vec::new());
            self.unwritten.iter().take(count).try_for_each(|trace| push_line(&mut lines, trace))?;
            append(&self.path, lines)?;
            self.unwritten.drain(..count);
            self.observer.counters.add(Counter::RecordsWritten, count);
        }
        Ok(())
    }
}

fn push_line(lines: &mut Vec<u8>, trace: &CallTrace) -> io::Result<()> {
    let state = trace.state();
    let line = Line { call: CallRecord::of(trace, &state), participants: trace.participants(&state) };
    drop(state);
    serde_json::to_writer(&mut *lines, &line)?;
    lines.push(b'\n');
    Ok(())
}

/// Appends all of the lines or none of them, so that no line is left half written.
fn append(path: &Path, mut lines: Vec<u8>) -> io::Result<()> {
    let (mut file, mut last) = (open(path)?, [b'\n']);
    let length = file.metadata()?.len();
    // A crash may have truncated the last line, and that must not corrupt the next line.
    if length > 0 && file.read_exact_at(&mut last, length - 1).is_ok() && last != [b'\n'] {
        lines.insert(0, b'\n');
    }
    let undo = |file: &File| file.metadata().and_then(|now| file.set_len(now.len().min(length)));
    file.write_all(&lines).inspect_err(|_| drop(undo(&file)))
}

fn open(path: &Path) -> io::Result<File> {
    OpenOptions::new().read(true).append(true).create(true).mode(MODE).open(path)
}
