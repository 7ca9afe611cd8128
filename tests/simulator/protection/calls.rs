//! Each kind of call, with and without the keys that protect its media.

use std::collections::BTreeSet;

use callout::MediaProtection::{self, Off, Preferred, Required, UnlessEmergency};
use callout::Service::{McPtt, McVideo};
use callout::internals::client::core::{Action, MediaAction};
use callout::internals::counters::Counter;
use callout::internals::wire::mikey::SignedIMessage;
use callout::internals::wire::rtp::{self, PacketClass};
use callout::internals::wire::sdp::{Description, sdp_of};
use callout::internals::wire::sip::Message;
use callout::internals::wire::xml::presence::MembershipKind;
use callout::{AnswerMode, CallOptions, ClientConfig, Urgency};

use super::{protected_world, world, world_of_another_kms};
use crate::clients::{SECOND, SHORT_WAIT, private_call_to, video_frame};
use crate::emergencies::{emergency_world, raise};
use crate::groups::{adhoc, crew, mc_id, station};
use crate::world::{Impairments, PROTECTED, SERVER, World};

fn with_media_protection(media: MediaProtection) -> impl Fn(&mut ClientConfig) {
    move |config| config.protection.media = media
}

impl World {
    fn hang_up(&mut self, names: &[&str]) {
        for name in names {
            self.calls_of(name).into_iter().for_each(|call| self.act(name, call, Action::HangUp).unwrap());
            self.run(SHORT_WAIT);
        }
        names.iter().for_each(|name| drop(self.take_events(name)));
    }

    fn offer_of(&self, name: &str) -> Description {
        let invite = Message::parse(self.last_sent(name, "INVITE").bytes.into()).unwrap();
        Description::parse(McPtt, &sdp_of(&invite).unwrap().unwrap().content).unwrap()
    }

    fn refusal_of(&mut self, name: &str, options: CallOptions) -> String {
        let mut refusal = String::new();
        self.with_agent(name, |agent, now| refusal = agent.place(now, &options).unwrap_err().to_string());
        refusal
    }
}

#[test]
fn every_kind_of_call_is_protected_from_end_to_end_on_demand_and_on_sessions() {
    for (service, sessions) in [(McPtt, 0), (McVideo, 0), (McPtt, 1), (McVideo, 1)] {
        let names = ["alice", "bob", "carol"];
        let mut world = world(&names, |config| config.pre_established = sessions);
        ["alice", "bob"]
            .into_iter()
            .for_each(|name| world.publish_presence(name, service, MembershipKind::Groups, &["crew", "station"]));
        world.publish_presence("bob", service, MembershipKind::Aliases, &["chief"]);
        for (options, others, is_pre_established) in [
            (private_call_to(service, "bob"), &["bob"][..], true),
            (private_call_to(service, "carol").answer_mode(AnswerMode::Manual), &["carol"], true),
            (CallOptions::to_alias(service, mc_id("chief")), &["bob"], false),
            (crew(service), &["bob", "carol"], true),
            (adhoc(service, &["bob", "carol"]), &["bob", "carol"], false),
            (station(service), &["bob"], true),
            (private_call_to(service, "bob").emergency(), &["bob"], false),
        ] {
            let (what, call) = (format!("{options:?}"), world.dial("alice", options));
            if what.contains("Chat") {
                world.dial("bob", station(service));
            } else if what.contains("Manual") {
                world.act_in_latest_call("carol", Action::Answer);
            }
            world.with_agent("alice", |agent, _| {
                assert_eq!(agent.is_pre_established(call), is_pre_established && sessions > 0, "{what}")
            });
            assert!(others.iter().chain(&["alice"]).all(|name| world.was_end_to_end(name)), "{what}");
            world.assert_heard("alice", others);
            world.assert_heard(others[0], &["alice"]);
            world.hang_up(&names);
            world.run(SECOND * 40);
        }
        assert_eq!(world.count(Counter::DroppedUnauthentic), 0);
    }
}

#[test]
fn the_server_forwards_media_unchanged_and_never_reuses_an_srtcp_index_with_one_key() {
    let mut world = world(&["alice", "bob"], |_| ());
    world.impairments = Impairments { duplication: 0.1, ..Impairments::default() };
    for service in [McVideo, McPtt, McVideo] {
        world.dial("alice", private_call_to(service, "bob"));
        world.assert_heard("alice", &["bob"]);
        world.run(SECOND * 10);
        world.hang_up(&["alice", "bob"]);
    }
    let of = |is_wanted: fn(PacketClass) -> bool| {
        world.sent.iter().filter(move |packet| is_wanted(rtp::classify(&packet.bytes)))
    };
    let (from_alice, to_bob): (Vec<_>, Vec<_>) =
        of(|class| matches!(class, PacketClass::Media(_))).partition(|packet| packet.to.ip() == SERVER.ip());
    let [from_alice, to_bob] =
        [from_alice, to_bob].map(|packets| BTreeSet::from_iter(packets.into_iter().map(|packet| &packet.bytes)));
    assert!(from_alice.len() == 9 && from_alice == to_bob);
    let trailers =
        Vec::from_iter(of(|class| class == PacketClass::Rtcp).map(|packet| packet.bytes.last_chunk::<8>().unwrap()));
    assert!(trailers.len() > 40 && BTreeSet::from_iter(&trailers).len() == trailers.len());
}

#[test]
fn rtcp_reports_and_key_frame_requests_are_re_encrypted_for_the_other_leg() {
    let mut world = world(&["alice", "bob"], |_| ());
    world.dial("alice", private_call_to(McVideo, "bob").request_to_send());
    world.act_in_latest_call("alice", Action::Media(MediaAction::Send(video_frame(0))));
    assert_eq!(world.take_frames("bob")[0].data, video_frame(0).data);
    world.run(SECOND);
    world.take_events("alice");
    world.act_in_latest_call("bob", Action::Media(MediaAction::RequestKeyFrame));
    assert_eq!(world.event_summary("alice"), "KeyFrameRequested");
}

#[test]
fn a_call_goes_in_clear_only_where_both_parties_allow_it() {
    for (caller, callee, is_emergency, expected) in [
        (UnlessEmergency, Off, false, "488"),
        (Off, UnlessEmergency, false, "488"),
        (UnlessEmergency, Off, true, "clear"),
        (Off, UnlessEmergency, true, "clear"),
        (Required, Off, true, "488"),
        (Off, Required, true, "488"),
        (Preferred, Off, false, "clear"),
        (Off, Preferred, false, "clear"),
        (Preferred, Required, false, "protected"),
    ] {
        for sessions in 0..=usize::from(caller != Required && callee != Required) {
            let mut world = protected_world(&[]);
            for (name, media) in [("alice", caller), ("bob", callee)] {
                world.register_protected(name, |config| {
                    (config.protection.media, config.pre_established) = (media, sessions)
                });
            }
            world.dial(
                "alice",
                if is_emergency { private_call_to(McPtt, "bob").emergency() } else { private_call_to(McPtt, "bob") },
            );
            let (summary, case) =
                (world.event_summary("alice"), format!("{caller:?} to {callee:?}, {is_emergency}, {sessions}"));
            if expected == "488" {
                assert!(summary.contains("Ended(refused") && world.calls_of("bob").is_empty(), "{case}: {summary}");
                continue;
            }
            assert!(summary.ends_with("Connected"), "{case}: {summary}");
            assert_eq!(["alice", "bob"].map(|name| world.was_end_to_end(name)), [expected == "protected"; 2], "{case}");
            world.assert_heard("alice", &["bob"]);
        }
    }
}

#[test]
fn a_callee_with_the_keys_of_another_kms_refuses_and_an_emergency_still_connects() {
    for sessions in [0, 1] {
        let (mut world, elsewhere) =
            (world(&["alice", "bob"], |config| config.pre_established = sessions), world_of_another_kms(&[]));
        world.with_agent("bob", |agent, now| agent.renew_keys(now, elsewhere.keys_of("bob")));
        world.dial("alice", private_call_to(McPtt, "bob"));
        let summary = world.event_summary("alice");
        assert!(
            summary.contains(if sessions == 0 { "488 Not Acceptable Here, warning \"136" } else { "refused" }),
            "{summary}"
        );
        assert_eq!(world.users_in_calls(&["alice", "bob"]), "");
        world.dial("alice", private_call_to(McPtt, "bob").emergency());
        assert!(!world.was_end_to_end("alice"));
        world.assert_heard("alice", &["bob"]);
    }
}

#[test]
fn a_group_call_needs_the_groups_key() {
    let mut world = world(&["alice", "control"], with_media_protection(Required));
    assert_eq!(
        world.refusal_of("control", crew(McPtt)),
        "a key is lacking: there is no key of the group sip:crew@mc.example.org"
    );

    let mut world = emergency_world(0, &[PROTECTED]);
    ["alice", "bob"].into_iter().for_each(|name| world.add_client(name, |_| ()));
    world.dial("alice", adhoc(McPtt, &["bob"]));
    assert!(world.event_summary("alice").contains("there is no group key for ad hoc calls"));
    world.dial("alice", adhoc(McPtt, &["bob"]).emergency());
    world.assert_heard("alice", &["bob"]);
}

#[test]
fn the_callees_kms_is_looked_up_in_the_profile_the_initial_configuration_and_the_clients_settings() {
    const ENTRY: &str = "<PrivateCallURI><uri-entry>sip:bob@mc.example.org</uri-entry></PrivateCallURI>";
    const KMS: &str = "<PrivateCallKMSURI><PrivateCallKMSURI><uri-entry>profile.kms</uri-entry></PrivateCallKMSURI></PrivateCallKMSURI>";
    const INITIAL: &str = "<mcptt-UE-initial-configuration><on-network><App-Server-Info><kms>initial.kms</kms></App-Server-Info></on-network></mcptt-UE-initial-configuration>";
    let profile =
        |list: String| format!("<mcptt-user-profile><PrivateCallList>{list}</PrivateCallList></mcptt-user-profile>");
    let [named, empty, anothers] = [
        format!("{ENTRY}<anyExt>{KMS}</anyExt>"),
        format!("{ENTRY}{}", KMS.replace("profile.kms", "")),
        format!("{ENTRY}{}{KMS}", ENTRY.replace("bob", "carol")),
    ]
    .map(profile);
    for (documents, settings, expected) in [
        (&[&named, INITIAL][..], 2, "profile.kms"),
        (&[&empty, INITIAL], 2, "initial.kms"),
        (&[&anothers], 2, "bobs.kms"),
        (&[], 1, "usual.kms"),
    ] {
        let mut world = world(&["alice"], |config| {
            documents.iter().for_each(|xml| config.read_document(xml).unwrap());
            config.protection.kms = Some("usual.kms".into());
            config.protection.kms_of_users.extend((settings == 2).then(|| (mc_id("bob"), "bobs.kms".into())));
        });
        assert_eq!(
            world.refusal_of("alice", private_call_to(McPtt, "bob")),
            format!("a key is lacking: there is no certificate of the KMS {expected}")
        );
    }
}

#[test]
fn a_call_reaches_a_user_of_another_kms() {
    let (mut world, elsewhere) = (
        protected_world(&[]),
        world_of_another_kms(&[("[protection]", "[protection]\nidentity = 'sip:server@partner.example.org'")]),
    );
    let folder = |world: &World, name: &str| world.folder.path().join(format!("keys/users/{name}@mc.example.org"));
    let [alices, bobs] = [folder(&world, "alice"), folder(&elsewhere, "bob")];
    for (from, to) in [(&alices, &bobs), (&bobs, &alices)] {
        std::fs::copy(from.join("certificate.xml"), to.join("partner.xml")).unwrap();
    }
    world.register_protected("alice", |config| config.protection.kms = Some("kms.partner.example.org".into()));
    world.register_protected("bob", |_| ());
    world.with_agent("bob", |agent, now| agent.renew_keys(now, elsewhere.keys_of("bob")));
    world.dial("alice", private_call_to(McPtt, "bob"));
    let message = world.offer_of("alice").i_message().unwrap();
    assert_eq!(SignedIMessage::parse(&message).unwrap().message.responder.kms, "kms.partner.example.org");
    world.assert_heard("alice", &["bob"]);
}

#[test]
fn an_emergency_reaches_a_group_whose_call_has_other_protection() {
    let mut world = protected_world(&[]);
    [("carol", UnlessEmergency), ("dave", Off)]
        .into_iter()
        .for_each(|(name, media)| world.register_protected(name, with_media_protection(media)));
    world.dial("carol", station(McPtt));
    world.dial("dave", station(McPtt).emergency());
    assert!(world.event_summary("dave").contains("488 Not Acceptable Here, warning \"the call's media is protected"));
    assert_eq!(world.event_summary("carol"), "Connected Emergency ListenerLacksKey");

    let mut world = protected_world(&[("[control]", "[control]\nhang-time = '1h'")]);
    world.register_protected("dave", with_media_protection(Off));
    world.dial("dave", station(McPtt));
    world.register_protected("carol", |_| ());
    world.dial("carol", station(McPtt));
    assert!(world.event_summary("carol").contains("488"));
    world.remove_client("carol");
    world.act_in_latest_call("dave", raise(Urgency::Emergency, false));
    world.run(SECOND * 40);
    world.register_protected("carol", |_| ());
    world.dial("carol", station(McPtt));
    assert_eq!(world.event_summary("carol"), "Emergency Connected");
    world.assert_heard("dave", &["carol"]);
    assert!(!world.sent.iter().any(|packet| memchr::memmem::find(&packet.bytes, b"station@").is_some()));
}

#[test]
fn an_ad_hoc_emergency_call_whose_caller_lacks_the_preconfigured_groups_key_goes_in_clear() {
    let members = "[[groups]]\nid = 'sip:keys@mc.example.org'\nmembers = ['sip:dave@mc.example.org']\n[[aliases]]";
    let mut world = protected_world(&[("[[aliases]]", members)]);
    ["carol", "dave"].into_iter().for_each(|name| world.register_protected(name, |_| ()));
    world.dial("carol", adhoc(McPtt, &["dave"]));
    assert_eq!(
        world.event_summary("carol"),
        "Ended(a key is lacking: there is no key of the group sip:keys@mc.example.org)"
    );
    world.hang_up(&["dave"]);
    world.dial("carol", adhoc(McPtt, &["dave"]).emergency());
    assert_eq!(world.event_summary("carol"), "Emergency Connected");
    assert_eq!(world.calls_of("dave").len(), 1);
    world.assert_heard("carol", &["dave"]);
}

#[test]
fn an_emergency_whose_invite_reaches_the_callee_again_after_a_crash_is_placed_with_a_new_key() {
    let mut world = protected_world(&[]);
    ["carol", "dave"].into_iter().for_each(|name| world.register_protected(name, |_| ()));
    // The network drops every SIP response.
    world.drop_containing = Some("SIP/2.0 ");
    world.dial("carol", private_call_to(McPtt, "dave").emergency());
    (0..world.hosts.len()).for_each(|host_index| world.crash_and_restart(host_index));
    world.drop_containing = None;
    world.run(SECOND * 20);
    assert!(world.was_end_to_end("carol"), "{}", world.event_summary("carol"));
    world.assert_heard("carol", &["dave"]);
}
