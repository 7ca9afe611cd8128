//! `callout answer`: a client that waits for calls.

use super::CommandResult;
use super::device::{self, AnswerPolicy, Device, Role, Task};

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

pub async fn run(arguments: Arguments) -> CommandResult {
    let mut device = Device::prepare(&arguments.device, "bob").await?;
    if device.config.listen.is_none() && !device.config.registers() {
        let advice = "give --password or --token-file to log on; or, as a fixed position, your contact with --listen";
        return Err(advice.into());
    }
    let answer_policy = if arguments.decline {
        device.config.answer_mode = crate::AnswerMode::Manual;
        AnswerPolicy::Decline
    } else if arguments.auto || !device.is_interactive() {
        AnswerPolicy::Answer
    } else {
        AnswerPolicy::Ask
    };

    let (role, services) = (Role::Callee { answer_policy, once: arguments.once }, device.config.services.clone());
    device.run(Task { alert: None, role: Some(role), services }).await
}
