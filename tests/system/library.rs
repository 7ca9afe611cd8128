//! Tests of the public library API, against an embedded server and against the binary.

use std::time::Duration;

use callout::Service::{McPtt, McVideo};
use callout::internals::leg::Input;
use callout::internals::node_of;
use callout::{Client, ClientError, Config, EndReason, Event, Frame, Server, Track};

use crate::lab::{CLEAR, Lab, client_config, free_ports, lab_config, loopback, to, until};

fn speech() -> Frame {
    Frame::new(Track::Speech, &[0x4c, 1, 2, 3, 4, 5][..], Duration::ZERO)
}

#[tokio::test]
async fn a_panic_in_one_actor_ends_that_call_alone() {
    let address = loopback(free_ports(Lab::PORTS));
    let config = lab_config(address.port(), &[("[sip]", "[sip]\nshards = 4"), CLEAR]);
    let server = Server::start(Config::from_toml(&config).unwrap()).unwrap();
    let connect = async |name| Client::connect(client_config(address, name)).await.unwrap();
    let (mut alice, mut bob, mut control, mut carol) =
        (connect("alice").await, connect("bob").await, connect("control").await, connect("carol").await);

    alice.0.call(to(McVideo, "bob")).await.unwrap();
    until!(bob.1, Event::Connected);
    let victim = node_of(&server).calls.handles().next().unwrap();
    let survivor = control.0.call(to(McPtt, "carol")).await.unwrap();
    until!(control.1, Event::Connected);

    node_of(&server).post(victim, Input::Panic);
    until!(alice.1, Event::Ended(EndReason::Lost));
    until!(bob.1, Event::Ended(EndReason::Lost));
    assert_eq!(server.calls(), 1);

    survivor.request_to_send().await.unwrap();
    until!(control.1, Event::Granted(_));
    survivor.send(speech()).await.unwrap();
    assert_eq!(until!(carol.1, Event::Frame(_)).1, Event::Frame(speech()));
    alice.0.call(to(McVideo, "bob")).await.unwrap();
    until!(alice.1, Event::Connected);
}

#[tokio::test]
async fn an_action_in_the_wrong_state_returns_an_error_and_a_dropped_client_hangs_up() {
    let lab = Lab::start(&[]);
    let ((alice, mut alices), (_bob, mut bobs)) = (lab.connect("alice").await, lab.connect("bob").await);
    let call = alice.call(to(McPtt, "bob").answer_mode(callout::AnswerMode::Manual)).await.unwrap();
    assert!(matches!(call.request_to_send().await, Err(ClientError::NotConnected)));
    assert!(matches!(call.answer().await, Err(ClientError::NotRinging)));
    let (ringing, _) = until!(bobs, Event::Incoming(_));
    assert_eq!((ringing.peer().unwrap().as_str(), ringing.service()), ("sip:alice@mc.example.org", McPtt));
    ringing.answer().await.unwrap();

    assert_eq!(until!(alices, Event::Connected).0, call);
    assert!(matches!(call.send(speech()).await, Err(ClientError::NotPermitted)));
    call.request_to_send().await.unwrap();
    until!(alices, Event::Granted(Some(_)));
    let frame = |track| Frame::new(track, "no", Duration::ZERO);
    assert!(matches!(call.send(frame(Track::Speech)).await, Err(ClientError::MalformedFrame)));
    assert!(matches!(call.send(frame(Track::Video)).await, Err(ClientError::NoTrack(Track::Video))));

    drop(alice);
    until!(bobs, Event::Ended(EndReason::RemoteHangUp));
    assert!(matches!(ringing.release().await, Err(ClientError::Ended)));
    until!(alices, Event::Ended(EndReason::HungUp));
    assert!(alices.next_in_call().await.is_none());
}

#[tokio::test]
async fn a_reader_that_falls_behind_loses_frames_but_not_the_end_of_its_call() {
    let lab = Lab::start(&[]);
    let ((alice, mut alices), (bob, mut bobs)) = (lab.connect("alice").await, lab.connect("bob").await);
    let call = alice.call(to(McVideo, "bob").request_to_send()).await.unwrap();
    until!(alices, Event::Watched(_));
    let picture = [&[0, 0, 0, 1, 0x65][..], &[0x88; 50_000]].concat();
    for number in 0..500 {
        call.send(Frame::new(Track::Video, picture.clone(), Duration::from_millis(number))).await.unwrap();
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
    bob.close().await;
    until!(bobs, Event::Lagged(_));
    until!(bobs, Event::Ended(EndReason::HungUp));
}
