//! `callout answer`: a client that waits for calls.

use super::Outcome;
use super::device::{self, Device, Purpose, Response, Role};

#[derive(clap::Args)]
pub struct Arguments {
    /// Answers a ringing call without waiting for a key press [default when not on a terminal]
    #[arg(long, group = "response")]
    auto: bool,
    /// Declines every call that can be declined
    #[arg(long, group = "response")]
    decline: bool,
    /// Exits after the first call
    #[arg(long)]
    once: bool,
    #[command(flatten)]
    device: device::Arguments,
}

pub async fn run(arguments: Arguments) -> Outcome {
    let mut device = Device::prepare(&arguments.device, "bob").await?;
    if device.config.listen.is_none() && !device.config.logs_on() {
        return Err(
            "give --password or --token-file to log on; or, as a fixed position, your contact with --listen".into()
        );
    }
    let response = if arguments.decline {
        Response::Decline
    } else if arguments.auto || !device.is_interactive() {
        Response::Answer
    } else {
        Response::Ask
    };
    if response == Response::Decline {
        device.config.answer_mode = crate::AnswerMode::Manual;
    }
    let (role, services) = (Role::Callee { response, once: arguments.once }, device.config.services.clone());
    device.run(Purpose { alert: None, role: Some(role), services }).await
}
