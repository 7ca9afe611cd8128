//! Tests that a user who is added to a running, protected server can use the service at once.

use callout::Service::{McPtt, McVideo};
use callout::{CallKind, CallOptions, Client, ClientConfig, Event, Keys};
use tempfile::TempDir;

use crate::groups::mc_id;
use crate::lab::{CLIP, Lab, frames_of, free_ports, key_folder, loopback, to, until};
use crate::store::STORE;

/// With a single thread for decrypting keys, that thread has already looked a user up by UID before the new user is
/// added.
const ONE_THREAD: (&str, &str) = ("[protection]", "[protection]\nthreads = 1");

#[tokio::test]
async fn a_user_added_by_the_api_registers_is_called_and_transmits_in_a_group() {
    let lab = Lab::start(&[STORE, ONE_THREAD]);
    let (alice, mut alices) = lab.connect("alice").await;
    lab.ctl("user add erin profile=responder public-identity=erin@ims.example.org password=erin-in-the-lab", 0);
    lab.ctl("group add night members=bob,erin kind=chat", 0);
    lab.run("callout keys issue --config lab.toml --periods 1 --added").finish(0);
    let (erin, mut erins) = lab.connect("erin").await;

    // Alice still has the keys from before erin was added.
    let call = alice.call(to(McPtt, "erin")).await.unwrap();
    until!(alices, Event::Connected);
    assert!(call.is_end_to_end());
    until!(erins, Event::Connected);

    let ((bob, mut bobs), night) =
        (lab.connect("bob").await, CallOptions::new(McVideo, mc_id("night")).kind(CallKind::Chat));
    bob.call(night.clone()).await.unwrap();
    until!(bobs, Event::Connected);
    let call = erin.call(night.request_to_send()).await.unwrap();
    until!(erins, Event::Watched(_));
    let picture = frames_of(CLIP).remove(0);
    call.send(picture.clone()).await.unwrap();
    let (_, Event::Frame(frame)) = until!(bobs, Event::Frame(_)) else { unreachable!() };
    assert!(call.is_end_to_end() && frame.data == picture.data);
}

#[tokio::test]
async fn a_user_added_to_a_csv_file_registers_after_the_reload() {
    const HEADINGS: &str = "ID;Public-Identity;Profile;Password\n";
    let row = |name: &str| format!("{name}@mc.example.org;{name}@ims.example.org;responder;{name}-in-the-lab\n");
    let folder = TempDir::new().unwrap();
    std::fs::write(folder.path().join("users.csv"), [HEADINGS, &row("dave")].concat()).unwrap();
    let lab = Lab::start_in(folder, &[ONE_THREAD, ("[media]", "[import]\nusers = 'users.csv'\n[media]")]);
    let _dave = lab.connect("dave").await;
    std::fs::write(lab.path("users.csv"), [HEADINGS, &row("dave"), &row("erin")].concat()).unwrap();
    lab.run("callout keys issue --config lab.toml --periods 1").finish(0);
    lab.ctl("reload", 0);
    lab.connect("erin").await;
}

#[tokio::test]
async fn a_fixed_position_that_is_added_works_once_its_key_is_issued() {
    let mut lab = Lab::start(&[STORE]);
    let (alice, mut alices) = lab.connect("alice").await;
    let address = loopback(free_ports(1));
    lab.ctl(&format!("user add desk profile=dispatcher answer-mode=automatic contact=sip:desk@{address}"), 0);
    lab.run("callout keys issue --config lab.toml --periods 1 --added").finish(0);
    lab.server.wait_for("the key of the fixed position sip:desk@mc.example.org has been taken up");

    let mut config = ClientConfig::new(mc_id("desk"), lab.address);
    (config.listen, config.keys) = (Some(address), Some(Keys::load(lab.path(&key_folder("desk"))).unwrap()));
    let _desk = Client::connect(config).await.unwrap();
    alice.call(to(McPtt, "desk").request_to_send()).await.unwrap();
    until!(alices, Event::Granted(_));
}
