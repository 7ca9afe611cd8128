//! Printing, and the errors that a subcommand reports to the user.

use std::fmt::Display;
use std::io::Write;
use std::path::Path;
use std::process::ExitCode;

use crate::wire::text::printable;

/// An error whose message is meant for the user.
pub type Failure = Box<dyn std::error::Error>;
/// The result of a subcommand.
pub type CommandResult = Result<ExitCode, Failure>;

/// Prints text to standard output, sanitised because the text may come from a peer. A closed pipe, as after `head`, is
/// not an error.
pub fn print_line(text: impl Display) {
    let _ = writeln!(std::io::stdout(), "{}", sanitise(text));
}

/// Replaces the characters that a terminal would act on, and keeps the line breaks.
pub fn sanitise(text: impl Display) -> String {
    text.to_string().split('\n').map(|line| printable(line).collect()).collect::<Vec<String>>().join("\n")
}

/// Returns a function that puts the name of `file` before an error.
pub fn file_error<E: Display>(file: &Path) -> impl FnOnce(E) -> Failure {
    move |error| format!("{}: {error}", file.display()).into()
}

pub fn print_indented(details: &[String]) {
    details.iter().for_each(|line| print_line(format!("    {line}").trim_end()));
}

/// Joins the items with commas.
pub fn comma_separated(items: impl IntoIterator<Item: ToString>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", ")
}
