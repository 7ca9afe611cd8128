//! `callout manual` and `callout completions`: the manual page and the shell completion scripts.

use std::io::Write;
use std::process::ExitCode;

use clap_complete::Shell;
use clap_mangen::Man;

use super::{CommandResult, print_line};

const LAST_SECTIONS: &str = r".SH SIGNALS
\fBcallout serve\fR reloads on SIGHUP, drains on SIGTERM, ends its calls at once on SIGINT, and prints its counters on SIGUSR1.
.SH FILES
The package has its configuration in \fI/etc/callout/callout.toml\fR.";

/// Prints one manual page, with a section for each subcommand.
pub fn manual(command: clap::Command) -> CommandResult {
    let (mut command, mut page) = (command.disable_help_subcommand(true), Vec::new());
    command.build();
    let man = Man::new(command.clone());
    man.render_title(&mut page)?;
    man.render_name_section(&mut page)?;
    man.render_synopsis_section(&mut page)?;
    man.render_description_section(&mut page)?;
    command.get_subcommands().try_for_each(|subcommand| describe(subcommand, &mut page))?;
    print_line(format_args!("{}{LAST_SECTIONS}", String::from_utf8(page)?));
    Ok(ExitCode::SUCCESS)
}

pub fn completions(mut command: clap::Command, shell: Shell) -> CommandResult {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, "callout", &mut script);
    let _ = std::io::stdout().write_all(&script);
    Ok(ExitCode::SUCCESS)
}

fn describe(command: &clap::Command, page: &mut Vec<u8>) -> std::io::Result<()> {
    let (man, mut sections) = (Man::new(command.clone()), Vec::new());
    man.render_synopsis_section(&mut sections)?;
    man.render_description_section(&mut sections)?;
    man.render_options_section(&mut sections)?;
    writeln!(page, ".SH \"{}\"", command.get_bin_name().unwrap_or_default().to_uppercase())?;
    // The subcommand's own sections become paragraphs. The quoting preamble is dropped, because the page already has
    // one.
    for line in String::from_utf8_lossy(&sections).lines() {
        let is_preamble = line.starts_with(".ie ") || line.starts_with(".el ");
        if !is_preamble && line != ".SH SYNOPSIS" && line != ".SH OPTIONS" {
            writeln!(page, "{}", if line.starts_with(".SH ") { ".PP" } else { line })?;
        }
    }
    command.get_subcommands().try_for_each(|subcommand| describe(subcommand, page))
}
