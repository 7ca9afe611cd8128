//! Tests with ffmpeg as the encoder, the RTP sender, the RTP receiver and the decoder.

use callout::internals::wire::Ssrc;
use callout::internals::wire::control::{ControlMessage, MessageKind};

use crate::lab::{Lab, Program, free_ports, loopback, wait_for_listener};
use crate::script::media_address;
use crate::scripted_peer::{ScriptedPeer, bind, receive};

pub const FFMPEG: &str = "ffmpeg -nostdin -v error -y";
/// The size of one frame of the AMR-WB file that `make_speech` writes, including the frame's header.
const SPEECH_FRAME_SIZE: usize = 61;

impl Lab {
    fn make_speech(&self) {
        let source = "-f lavfi -i sine=frequency=440:sample_rate=16000:duration=2";
        self.run(&format!("{FFMPEG} {source} -c:a libvo_amrwbenc -b:a 23850 -f amr speech.awb")).finish(0);
    }

    /// The hash of each decoded frame.
    pub fn decode(&self, file: &str) -> Vec<String> {
        hashes(&self.run(&format!("{FFMPEG} -i {file} -f framemd5 -")).finish(0))
    }

    fn play(&self, sdp: &str, port: u16) -> Program {
        let player = self
            .run(&format!("{FFMPEG} -protocol_whitelist file,udp,rtp -i {sdp} -fps_mode passthrough -f framemd5 -"));
        wait_for_listener("udp", port + 1);
        player
    }
}

fn hashes(framemd5: &str) -> Vec<String> {
    let hashes: Vec<_> = framemd5
        .lines()
        .filter(|line| line.starts_with("0,"))
        .map(|line| line.rsplit(' ').next().unwrap().to_owned())
        .collect();
    assert!(hashes.len() >= 45, "{framemd5}");
    hashes
}

/// The media goes from ffmpeg through the relay to ffmpeg, with no Callout client involved.
#[test]
#[ignore = "needs ffmpeg"]
fn a_stream_from_ffmpeg_to_ffmpeg_decodes_the_same_on_both_back_ends() {
    for backend in ["io_uring", "mmsg"] {
        let lab = Lab::start_fixed(&[("[media]", &format!("[media]\nbackend = '{backend}'"))]);
        let (mut alice, mut bob) = (ScriptedPeer::new(&lab, "alice"), ScriptedPeer::new(&lab, "bob"));
        let (alices, bobs) = (free_ports(6), free_ports(6));
        let bobs_control = bind(loopback(bobs + 4));
        let offer = alice
            .script
            .sdp(alices, Some("mc_granted;mc_implicit_request"))
            .replace("m=application", "a=ssrc:1234 cname:a\nm=application");
        let answer = bob.script.sdp(bobs, Some("mc_queueing"));
        let [invite, ok] = alice.connect(&mut bob, &offer, &answer);
        let request = ControlMessage::new(MessageKind::ReceiveMediaRequest).write(Ssrc(1));
        bobs_control.send_to(&request, media_address(&invite, "application")).unwrap();
        while !ControlMessage::parse_all(&receive(&bobs_control))
            .any(|(_, message)| message.kind == MessageKind::ReceiveMediaResponse)
        {}

        let (session, sections) = answer.split_once("m=audio").unwrap();
        let video = &sections[sections.find("m=video").unwrap()..sections.find("m=application").unwrap()];
        std::fs::write(lab.path("bob.sdp"), [session, video].concat()).unwrap();
        let player = lab.play("bob.sdp", bobs + 2);
        let rtp =
            format!("-payload_type 97 -ssrc 1234 -rtpflags send_bye -f rtp rtp://{}", media_address(&ok, "video"));
        lab.run(&format!("{FFMPEG} -re -i clip.h264 -c copy {rtp}")).finish(0);
        assert_eq!(hashes(&player.finish(0)), lab.decode("clip.h264"), "{backend}");
    }
}

#[test]
#[ignore = "needs ffmpeg"]
fn files_go_from_call_to_answer_and_decode_identically() {
    let lab = Lab::start(&[]);
    lab.make_speech();
    for (arguments, service) in [("", "MCPTT"), ("--octet-align", "MCPTT"), ("--send clip.h264 --fps 30", "MCVideo")] {
        let answer = lab.answer("--save got.awb --save got.h264");
        lab.call(&format!("bob --send speech.awb {arguments}")).finish(0);
        assert!(answer.finish(0).contains(service));
        assert_eq!(lab.decode("got.awb"), lab.decode("speech.awb"), "{arguments}");
    }
    assert_eq!(lab.decode("got.h264"), lab.decode("clip.h264"));
}

#[test]
#[ignore = "needs ffmpeg"]
fn ffmpeg_on_the_rtp_ports_sends_and_gets_the_same_speech_and_video() {
    let lab = Lab::start(&[]);
    lab.make_speech();
    // ffmpeg never sends its last speech packet, so it is given a spare one.
    let speech = std::fs::read(lab.path("speech.awb")).unwrap();
    std::fs::write(lab.path("spare.awb"), [&speech, &speech[speech.len() - SPEECH_FRAME_SIZE..]].concat()).unwrap();
    for (input, expected, output, offset) in
        [("clip.h264", "clip.h264", "--video-out", 0), ("spare.awb", "speech.awb", "--speech-out", 2)]
    {
        let (camera, screen) = (free_ports(2), free_ports(4));
        let encode = |options| {
            lab.run(&format!("{FFMPEG} -re -i {input} {options} -c copy -max_delay 0 -rtpflags send_bye -f rtp rtp://127.0.0.1:{camera}"))
        };
        encode("-t 0 -sdp_file in.sdp").finish(0);
        let answer = lab.answer(&format!("{output} out.sdp --out-port {screen}"));
        let player = lab.play("out.sdp", screen + offset);
        let mut call = lab.call("bob --send in.sdp");
        call.wait_for("Connected");
        encode("").finish(0);
        call.finish(0);
        answer.finish(0);
        assert_eq!(hashes(&player.finish(0)), lab.decode(expected), "{input}");
    }
}
