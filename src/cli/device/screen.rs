//! Prints events. On a terminal, also draws a status line and reads key presses.

use std::io::{self, Write};
use std::time::Instant;

use crossterm::event::{self, KeyCode, KeyEventKind, KeyModifiers};
use crossterm::style::Stylize;
use crossterm::terminal::{self, Clear, ClearType};
use serde_json::json;
use tokio::sync::mpsc;

use super::report::EventReport;
use crate::cli::{print_line, sanitise};
use crate::client::Update;

/// How events are printed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Style {
    /// Lines of text above a status line, with keyboard input.
    Terminal,
    Lines,
    Json,
}

/// A command from the keyboard.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Key {
    Talk,
    Answer,
    HangUp,
    Quit,
    EndForAll,
    NextSender,
    Emergency,
    ImminentPeril,
    /// Cancels the emergency or the imminent peril.
    Cancel,
    /// The line that is being typed: + or -, followed by names. The line is empty when the user abandons it.
    Typing(String),
    /// The complete line, after Enter.
    Typed(String),
}

/// The program's standard output and, on a terminal, its keyboard.
pub struct Screen {
    style: Style,
    opened: Instant,
    status: String,
    keys: Option<mpsc::Receiver<Key>>,
}

impl Screen {
    pub fn open(style: Style) -> io::Result<Self> {
        let mut screen = Self { style, opened: Instant::now(), status: String::new(), keys: None };
        if style == Style::Terminal {
            terminal::enable_raw_mode()?;
            let (sender, keys) = mpsc::channel(16);
            std::thread::spawn(move || read_keys(&sender));
            screen.keys = Some(keys);
        }
        Ok(screen)
    }

    pub fn has_keyboard(&self) -> bool {
        self.keys.is_some()
    }

    /// Waits for a key. Never completes without a terminal. Returns [`Key::Quit`] if the terminal has gone away.
    pub async fn key(&mut self) -> Key {
        let Some(keys) = &mut self.keys else { return std::future::pending().await };
        keys.recv().await.unwrap_or(Key::Quit)
    }

    pub fn show(&mut self, EventReport { text, mut json }: EventReport) {
        let seconds = self.opened.elapsed().as_millis() as f64 / 1000.0;
        let stamped = text.map(|text| format!("{seconds:7.3}  {}", sanitise(text).replace('\n', "\n         ")));
        match (self.style, stamped) {
            (Style::Json, _) => {
                json["time"] = seconds.into();
                print_line(json);
            }
            (Style::Lines, Some(lines)) => print_line(lines),
            (Style::Terminal, Some(lines)) => self.redraw(&format!("{}\r\n", lines.replace('\n', "\r\n"))),
            (_, None) => {}
        }
    }

    /// Shows an update that does not belong to a call.
    pub fn show_update(&mut self, update: &Update) {
        if let Some(report) = EventReport::of_client(update) {
            self.show(report);
        }
    }

    pub fn show_notice(&mut self, text: &str) {
        self.show(EventReport::new("notice", text.to_owned(), json!({ "text": text })));
    }

    pub fn set_status(&mut self, status: String) {
        if self.style == Style::Terminal && status != self.status {
            self.status = status;
            self.redraw("");
        }
    }

    /// Prints `above` in place of the status line, and then draws the status line again below.
    fn redraw(&self, above: &str) {
        // The status is cut to the terminal's width, because a line that has wrapped cannot be cleared.
        let width = terminal::size().map_or(80, |(columns, _)| usize::from(columns)).saturating_sub(1);
        let status: String = sanitise(&self.status).chars().take(width).collect();
        let _ = write!(io::stdout(), "\r{}{above}{}", Clear(ClearType::CurrentLine), status.reverse());
        let _ = io::stdout().flush();
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        if self.style == Style::Terminal {
            self.set_status(String::new());
            let _ = terminal::disable_raw_mode();
        }
    }
}

fn read_keys(keys: &mpsc::Sender<Key>) {
    let mut line = String::new();
    while let Ok(event) = event::read() {
        let Some(pressed) = event.as_key_event().filter(|key| key.kind == KeyEventKind::Press) else { continue };
        let key = match (pressed.code, pressed.modifiers.contains(KeyModifiers::CONTROL)) {
            (KeyCode::Char('c' | 'd'), true) => Key::Quit,
            (KeyCode::Enter, _) if !line.is_empty() => Key::Typed(std::mem::take(&mut line)),
            (code, _) if !line.is_empty() || matches!(code, KeyCode::Char('+' | '-')) => {
                match code {
                    KeyCode::Char(character) => line.push(character),
                    KeyCode::Backspace => _ = line.pop(),
                    KeyCode::Esc => line.clear(),
                    _ => {}
                }
                Key::Typing(line.clone())
            }
            (KeyCode::Char('q' | 'Q'), _) => Key::Quit,
            (KeyCode::Char('e' | 'E'), _) => Key::EndForAll,
            (KeyCode::Char('!'), _) => Key::Emergency,
            (KeyCode::Char('i' | 'I'), _) => Key::ImminentPeril,
            (KeyCode::Char('c' | 'C'), _) => Key::Cancel,
            (KeyCode::Char('n' | 'N'), _) => Key::NextSender,
            (KeyCode::Char(' ' | 't' | 'T'), _) => Key::Talk,
            (KeyCode::Char('a' | 'A') | KeyCode::Enter, _) => Key::Answer,
            (KeyCode::Char('h' | 'H' | 'd' | 'D'), _) => Key::HangUp,
            _ => continue,
        };
        if keys.blocking_send(key).is_err() {
            break;
        }
    }
}
