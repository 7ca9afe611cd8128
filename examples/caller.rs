//! Calls bob in the built-in lab, and sends him a video clip.
//!
//! Usage: `cargo run --example caller -- clip.h264`

use std::time::Duration;

use callout::{CallOptions, Client, ClientConfig, Clip, Event, Keys, Service};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let file = std::fs::read(std::env::args().nth(1).ok_or("name an H.264 file")?)?;
    let clip = Clip::h264(&file, Duration::from_secs(1) / 15)?;
    let mut config = ClientConfig::new("sip:alice@mc.example.org".parse()?, "127.0.0.1:5060".parse()?);
    config.password = Some("alice-in-the-lab".into());
    config.keys = Some(Keys::of_lab(&config.user)?);

    let (client, mut events) = Client::connect(config).await?;
    client.call(CallOptions::new(Service::McVideo, "sip:bob@mc.example.org".parse()?).request_to_send()).await?;
    while let Some((call, event)) = events.next_in_call().await {
        match event {
            // Bob has started to receive, so he will get the key frame at the start of the clip.
            Event::Watched(_) => {
                call.play(&clip).await?;
                break;
            }
            Event::Ended(reason) => return Err(reason.to_string().into()),
            other => println!("{other:?}"),
        }
    }
    client.close().await;
    Ok(())
}
