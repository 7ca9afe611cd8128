//! `callout call`

use super::Outcome;
use super::device::{self, Device, Role};
use crate::client::{CallKind, CallOptions};
use crate::wire::service::Service;
use crate::wire::sip::AnswerMode;

#[derive(clap::Args)]
pub struct Arguments {
    /// Whom to call: an MC ID such as sip:bob@mc.example.org, or just bob
    callee: String,
    /// mcvideo or mcptt [default: mcptt if all the media named is speech, else mcvideo]
    #[arg(short, long, value_parser = parse_service)]
    service: Option<Service>,
    /// Asks to be connected without ringing
    #[arg(long, group = "commencement")]
    auto: bool,
    /// Asks for the call to ring, whatever the callee's setting
    #[arg(long, group = "commencement")]
    manual: bool,
    /// Connects without ringing, whatever the callee's setting
    #[arg(long, group = "commencement")]
    force: bool,
    /// A video call in which only you send
    #[arg(long, group = "kind")]
    push: bool,
    /// A video call in which only the callee sends
    #[arg(long, group = "kind", conflicts_with = "send")]
    pull: bool,
    /// No floor or transmission control: both send when they like
    #[arg(long)]
    no_control: bool,
    /// Offers AMR-WB octet-aligned, not bandwidth-efficient
    #[arg(long)]
    octet_align: bool,
    #[command(flatten)]
    device: device::Arguments,
}

pub async fn run(arguments: Arguments) -> Outcome {
    let mut device = Device::prepare(&arguments.device, "alice").await?;
    let kind = match (arguments.push, arguments.pull) {
        (true, _) => CallKind::VideoPush,
        (_, true) => CallKind::VideoPull,
        _ => CallKind::Private,
    };
    let is_speech = device.is_all_speech() && kind == CallKind::Private;
    let service = arguments.service.unwrap_or(if is_speech { Service::McPtt } else { Service::McVideo });
    if service == Service::McPtt && (kind != CallKind::Private || device.sends_video()) {
        return Err("MCPTT carries speech only; use --service mcvideo for video".into());
    }
    if arguments.octet_align {
        device.config.speech_packing = crate::Packing::OctetAligned;
    }
    let callee = device::identity(&arguments.callee, &device.config.domain)?;
    type Choice = fn(CallOptions) -> CallOptions;
    let choices: [(bool, Choice); 5] = [
        (arguments.auto, |options| options.answer_mode(AnswerMode::Automatic)),
        (arguments.manual, |options| options.answer_mode(AnswerMode::Manual)),
        (arguments.force, CallOptions::force_answer),
        (arguments.no_control, CallOptions::without_control),
        (device.sends_at_once(), CallOptions::request_to_send),
    ];
    let chosen = choices.into_iter().filter(|(is_chosen, _)| *is_chosen);
    let options = chosen.fold(CallOptions::new(service, callee).kind(kind), |options, (_, choose)| choose(options));
    device.run(Role::Caller(options)).await
}

pub fn parse_service(name: &str) -> Result<Service, &'static str> {
    Service::named(name).ok_or("write mcvideo or mcptt")
}
