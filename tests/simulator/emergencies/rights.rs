//! Authorisation of emergencies and alerts: at the server (TS 24.281 6.3.3.1.12), and by the client's own configuration
//! documents (TS 24.281 6.2.8.3.1).

use callout::Service::{McPtt, McVideo};
use callout::Urgency::{Emergency, ImminentPeril};
use callout::internals::client::core::AlertAction;
use callout::{AlertOptions, AnswerMode, CallOptions, ClientConfig, ClientError};

use super::{cancel, emergency_world, raise, world, world_without_right};
use crate::clients::{FIRST_CALL, private_call_to};
use crate::groups::{CREW, adhoc, crew, mc_id};
use crate::script::body_of;
use crate::scripted::{PORT, label, script};
use crate::world::{SERVER, World};

fn private(callee: &str) -> CallOptions {
    private_call_to(McVideo, callee).answer_mode(AnswerMode::Automatic)
}

/// Places a call from alice, and returns the emergencies and alerts that are outstanding afterwards.
fn outstanding_after_call(mut world: World, options: CallOptions) -> String {
    world.dial("alice", options);
    assert_eq!(
        world.calls_of("alice").is_empty(),
        world.outstanding_emergencies().is_empty(),
        "{}",
        world.event_summary("alice")
    );
    world.outstanding_emergencies().join(", ").replace(" of alice", "")
}

#[test]
fn each_kind_of_call_needs_its_own_right() {
    let calls = [
        ("allow-emergency-private-call", private("bob").emergency()),
        ("allow-emergency-group-call", crew(McVideo).emergency()),
        ("allow-imminent-peril-call", crew(McVideo).imminent_peril()),
        ("allow-emergency-adhoc-group-call", adhoc(McVideo, &["bob"]).emergency()),
        ("allow-imminent-peril-adhoc-group-call", adhoc(McVideo, &["bob"]).imminent_peril()),
    ];
    for (lacking, _) in &calls {
        for (needed, options) in &calls {
            let is_refused = outstanding_after_call(world_without_right(lacking, &CREW), options.clone()).is_empty();
            assert_eq!(is_refused, lacking == needed, "{needed} without {lacking}");
        }
    }
}

#[test]
fn an_ad_hoc_alert_its_call_and_its_cancellation_each_need_their_own_right() {
    let options = || AlertOptions::adhoc(McPtt, [mc_id("bob")]);
    let mut world = world_without_right("allow-activate-adhoc-group-emergency-alert", &CREW);
    world.alert("alice", AlertAction::Raise, options());
    assert_eq!(world.update_summary("alice").last().unwrap(), "403");

    let mut world = world_without_right("allow-cancel-adhoc-group-emergency-alert", &CREW);
    [AlertAction::Raise, AlertAction::Cancel].into_iter().for_each(|action| world.alert("alice", action, options()));
    assert_eq!(
        (world.update_summary("alice").pop().unwrap(), world.outstanding_emergencies().len()),
        ("403".to_owned(), 1)
    );

    let mut world = world_without_right("allow-to-setup-adhoc-group-call-using-emergency-alert-adhoc-group", &CREW);
    world.alert("alice", AlertAction::Raise, options());
    let group = world.controller.state.emergencies.all_outstanding()[0].target.clone();
    world.dial("alice", CallOptions::to_alert_group(McPtt, group).emergency());
    assert!(world.event_summary("alice").starts_with("Ended(refused with 403"));
}

#[test]
fn a_preconfigured_recipient_excludes_all_other_recipients() {
    let (both, alone) = ("emergency, emergency alert", "emergency");
    for (key, only, options, expected) in [
        ("emergency-private-recipient", "bob", private("bob").emergency_with_alert(), both),
        ("emergency-private-recipient", "carol", private("bob").emergency_with_alert(), ""),
        ("alert-private-recipient", "bob", private("bob").emergency_with_alert(), both),
        ("alert-private-recipient", "carol", private("bob").emergency_with_alert(), alone),
        ("emergency-group", "crew", crew(McPtt).emergency_with_alert(), both),
        ("emergency-group", "station", crew(McPtt).emergency_with_alert(), ""),
        ("alert-group", "crew", crew(McPtt).emergency_with_alert(), both),
        ("alert-group", "station", crew(McPtt).emergency_with_alert(), alone),
        ("imminent-peril-group", "crew", crew(McPtt).imminent_peril(), "imminent peril"),
        ("imminent-peril-group", "station", crew(McPtt).imminent_peril(), ""),
    ] {
        let setting = format!("responder = {{ {key} = '{}', ", mc_id(only));
        assert_eq!(
            outstanding_after_call(world(&[("responder = { ", &setting)], &CREW), options),
            expected,
            "{key} = {only}"
        );
    }
}

#[test]
fn a_group_restricts_who_may_raise_an_emergency_an_imminent_peril_or_an_alert() {
    for (key, options, expected) in [
        ("emergency-callers", crew(McPtt).emergency_with_alert(), ""),
        ("alerters", crew(McPtt).emergency_with_alert(), "emergency"),
        ("imminent-peril-callers", crew(McPtt).imminent_peril(), ""),
    ] {
        assert_eq!(
            outstanding_after_call(world(&[("# crew", &format!("{key} = '{}'", mc_id("bob")))], &CREW), options),
            expected,
            "{key}"
        );
    }
}

#[test]
fn indications_and_resource_priority_must_agree() {
    let (emergency, alert, peril) = (
        "<emergency-ind>true</emergency-ind>",
        "<alert-ind>true</alert-ind>",
        "<imminentperil-ind>true</imminentperil-ind>",
    );
    for (name, indications, priority, expected) in [
        ("alice", emergency, "", "200"),
        ("alice", emergency, "mcpttp.0", "200"),
        ("alice", "<alert-ind>false</alert-ind>", "mcpttp.0", "200"),
        ("alice", alert, "", "403/150"),
        ("alice", peril, "", "403/150"),
        ("alice", &format!("{emergency}{peril}"), "", "403/150"),
        ("alice", "", "mcpttp.15", "403"),
        ("control", emergency, "mcpttp.15", "403"),
    ] {
        let (mut world, mut caller) = (world(&[], &["bob"]), script(name, McVideo));
        let header = if priority.is_empty() { String::new() } else { format!("Resource-Priority: {priority}\n") };
        let invite =
            caller.private_invite("bob", indications, &format!("Answer-Mode: Auto\n{header}"), &caller.sdp(PORT, None));
        world.send_sip(&caller, &invite);
        let response = world.receive_one(&caller);
        assert_eq!(label(&response), expected, "{name} {indications} {priority}");
        assert_eq!(world.resource_priorities("bob")[0] == "mcpttp.15", expected == "200" && indications == emergency);
        assert_eq!(body_of(&response).contains("false</mcvideoBoolean></emergency-ind>"), name == "control");
    }
}

fn profile_document(rights: &[&str], entry: &str) -> String {
    let rights = rights.iter().map(|right| format!("<{right}>true</{right}>")).collect::<String>();
    format!(
        "<mcvideo-user-profile xmlns='urn:3gpp:ns:mcvideo:user-profile:1.0'><Common><PrivateCall><EmergencyCall>\
         <MCVideoPrivateRecipient>{entry}</MCVideoPrivateRecipient></EmergencyCall></PrivateCall></Common>\
         <OnNetwork><PrivateEmergencyAlert>{entry}</PrivateEmergencyAlert></OnNetwork>\
         <ruleset><rule><actions>{rights}</actions></rule></ruleset></mcvideo-user-profile>"
    )
}

fn world_with_documents(documents: &[&str], edits: &[(&str, &str)]) -> World {
    let mut world = emergency_world(0, edits);
    world.add_client("alice", |config| documents.iter().for_each(|xml| config.read_document(xml).unwrap()));
    world.add_client("bob", |_| ());
    world
}

const ANY_RECIPIENT: &str = "<entry entry-info='LocallyDetermined'/>";
const CALL_RIGHT: &str = "allow-emergency-private-call";

#[test]
fn a_client_refuses_what_its_profile_does_not_allow_and_sends_nothing() {
    let only = |name| format!("<entry entry-info='UsePreConfigured'><uri-entry>{}</uri-entry></entry>", mc_id(name));
    let rights = [CALL_RIGHT, "allow-activate-emergency-alert"];
    for (xml, is_allowed) in [
        (profile_document(&rights, ANY_RECIPIENT), true),
        (profile_document(&rights, &only("bob")), true),
        (profile_document(&rights, &only("carol")), false),
        (profile_document(&rights, ""), false),
        (profile_document(&[], ANY_RECIPIENT), false),
    ] {
        let mut world = world_with_documents(&[&xml], &[]);
        world.with_agent("alice", |agent, now| {
            let outcome = agent.place(now, &private("bob").emergency());
            assert_eq!(!matches!(outcome, Err(ClientError::NotAllowed(_))), is_allowed, "{xml}");
        });
        world.alert("alice", AlertAction::Raise, AlertOptions::to_user(McVideo, mc_id("bob")));
        assert_eq!(
            (world.sent.is_empty(), world.outstanding_emergencies().len()),
            (!is_allowed, 2 * usize::from(is_allowed))
        );
    }
}

#[test]
fn a_client_leaves_out_an_alert_that_it_may_not_raise_or_cancel() {
    let mut world = world_with_documents(&[&profile_document(&[CALL_RIGHT], ANY_RECIPIENT)], &[]);
    world.dial("alice", private("bob").emergency_with_alert());
    assert_eq!(world.event_summary("alice"), "AlertRefused Emergency Connected");
    assert_eq!(world.update_summary("alice"), ["set", "MVEPC2 MVEPP4", "MVEPC3 MVEPP2"]);
    let error = world.act("alice", FIRST_CALL, cancel(None)).unwrap_err().to_string();
    assert_eq!(error, "not allowed: the user profile lacks allow-cancel-private-emergency-call");
    assert!(matches!(world.act("alice", FIRST_CALL, raise(ImminentPeril, false)), Err(ClientError::WrongKind)));

    let rights = [CALL_RIGHT, "allow-activate-emergency-alert", "allow-cancel-private-emergency-call"];
    let mut world = world_with_documents(&[&profile_document(&rights, ANY_RECIPIENT)], &[]);
    world.dial("alice", private("bob"));
    world.act_in_latest_call("alice", raise(Emergency, true));
    world.clear_history(&["alice"]);
    world.act_in_latest_call("alice", cancel(Some("alice")));
    assert_eq!(world.event_summary("alice"), "AlertRefused Normal");
    assert_eq!(world.update_summary("alice"), ["clear", "MVEPC3 MVEPP3 MVPEA3", "MVPEA3"]);
    world.alert("alice", AlertAction::Cancel, AlertOptions::to_user(McVideo, mc_id("bob")));
    assert_eq!(world.update_summary("alice"), ["not allowed: the user profile lacks allow-cancel-emergency-alert"]);
}

#[test]
fn the_priority_values_come_from_the_service_configuration() {
    let service = "<service-configuration-info xmlns='urn:3gpp:ns:mcvideoServiceConfig:1.0'><on-network>\
        <emergency-resource-priority><resource-priority-namespace>mcpttq</resource-priority-namespace>\n\
        <resource-priority-priority>7</resource-priority-priority></emergency-resource-priority>\
        </on-network></service-configuration-info>";
    let mut world =
        world_with_documents(&[service], &[("[emergency]", "[emergency]\nemergency-resource-priority = 'mcpttq.7'")]);
    world.dial("alice", private("bob").emergency());
    assert_eq!([&world.resource_priorities("alice")[1], &world.resource_priorities("bob")[0]], ["mcpttq.7"; 2]);

    let error = |xml: &str| ClientConfig::new(mc_id("alice"), SERVER).read_document(xml).unwrap_err().to_string();
    assert!(error(&service.replace(">7<", ">16<")).starts_with("line 1: <emergency-resource-priority> should have"));
    assert!(error("<group/>").contains("is no user profile") && error("<a>").contains("malformed"));
}
