//! Answers one call as bob in the built-in lab, and saves the received video to a file.
//!
//! Usage: `cargo run --example answerer -- got.h264`

use std::io::Write;

use callout::{AnswerMode, Client, ClientConfig, Event, Keys, Track};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut file = std::fs::File::create(std::env::args().nth(1).ok_or("name a file to write")?)?;
    let mut config = ClientConfig::new("sip:bob@mc.example.org".parse()?, "127.0.0.1:5060".parse()?);
    config.password = Some("bob-in-the-lab".into());
    config.keys = Some(Keys::of_lab(&config.user)?);

    let (client, mut events) = Client::connect(config).await?;
    println!("waiting for a call");
    while let Some((call, event)) = events.next_in_call().await {
        match event {
            Event::Incoming(AnswerMode::Manual) => call.answer().await?,
            Event::Frame(frame) if frame.track == Track::Video => file.write_all(&frame.data)?,
            Event::Ended(_) => break,
            other => println!("{other:?}"),
        }
    }
    client.close().await;
    Ok(())
}
