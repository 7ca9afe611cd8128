//! The command line. Each subcommand has its own file or folder. `callout call` and `callout answer` share `device/`.

mod answer;
mod call;
pub mod capture;
mod check;
mod command;
mod common;
mod ctl;
mod decode;
mod demo;
mod device;
mod init;
mod keys;
mod kms;
mod lab_lock;
mod load;
mod manual;
mod output;
pub mod serve;

pub use self::command::main;
pub use self::common::{
    DEFAULT_CONFIG_FILE, PERIODS_AHEAD, StopSignals, identity, load_config, parse_service, parse_time,
};
pub use self::output::{CommandResult, Failure, comma_separated, file_error, print_indented, print_line, sanitise};
