//! Printing, and the errors that a subcommand reports to the user.

use std::fmt::Display;
use std::io::Write;
use std::path::Path;
use std::process::ExitCode;

use crate::wire::text::printable;

/// What went wrong, in words for the user.
pub type Failure = Box<dyn std::error::Error>;
pub type Outcome = Result<ExitCode, Failure>;

/// Prints lines that may hold a peer's text. A reader that has gone, such as `head`, is no error.
pub fn say(text: impl Display) {
    let _ = writeln!(std::io::stdout(), "{}", harmless(text));
}

pub fn harmless(text: impl Display) -> String {
    text.to_string().split('\n').map(|line| printable(line).collect()).collect::<Vec<String>>().join("\n")
}

/// Names the file in an error about it.
pub fn about<E: Display>(file: &Path) -> impl FnOnce(E) -> Failure {
    move |error| format!("{}: {error}", file.display()).into()
}

pub fn print_details(details: &[String]) {
    details.iter().for_each(|line| say(format!("    {line}").trim_end()));
}

pub fn joined(items: impl IntoIterator<Item: ToString>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", ")
}
