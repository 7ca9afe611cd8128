//! The operator's configuration: one TOML file, and the XML documents and the CSV file that the TOML file names.

mod api_definitions;
mod csv_import;
pub mod documents;
mod file_encoding;
mod groups;
mod load;
mod model;
mod nodes;
mod operation;
mod partners;
mod priority;
pub mod problem;
mod profiles;
mod protection;
pub mod restart;
mod section;
mod server;
mod store;
mod tls_and_tokens;
mod url;
mod users;
mod value;

pub use self::api_definitions::Definition;
pub use self::file_encoding::{decode, decode_xml, read_secret, read_text};
pub use self::load::add_partner_users;
pub use self::model::{Config, IoSettings, KeySource, Limits, Threads};
pub use self::operation::{AdminSettings, HepSettings, LogFormat, LogSettings, OperationSettings};
pub use self::priority::PcfSettings;
pub use self::problem::ConfigError;
pub use self::protection::{KeyCheck, format_unix_time};
pub use self::store::{RedisSettings, StoreLocation};
pub use self::url::{SafeUrl, ServiceUrl};

/// The configuration of the built-in lab. `callout init` writes this text, with a few changes.
pub const LAB: &str = include_str!("lab.toml");
