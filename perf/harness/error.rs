//! The error type of the harness. Any error ends the run and is printed, so a message is enough.

pub type Result<T, E = Box<dyn std::error::Error>> = std::result::Result<T, E>;
