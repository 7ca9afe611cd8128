//! Tests of `src/wire/xml/info.rs`.

use callout::internals::wire::xml::{
    CalloutExtension, CancellationTime, DeregistrationCause, MediaStatement, RequestId, StatementTime, *,
};
use callout::internals::wire::{Part, Service};

#[test]
fn what_is_written_reads_back() {
    let info = Info {
        access_token: Some("a.b.c".into()),
        calling_group: "sip:group@h".parse().ok(),
        broadcast: Some(true),
        alias: "sip:chief@h".parse().ok(),
        called_alias: "sip:medic@h".parse().ok(),
        calls_alias: Some(true),
        end_to_end_security: Some(true),
        preconfigured_group: "sip:keys@h".parse().ok(),
        emergency: Some(true),
        alert: Some(false),
        imminent_peril: Some(false),
        associated_group: "sip:g@h".parse().ok(),
        multiple_devices: Some(true),
        adhoc_emergency: Some(false),
        adhoc_alert: Some(true),
        adhoc_alert_received: Some(true),
        calls_alert_group: Some(true),
        organisation: Some("Fire & Rescue".into()),
        originated_by: "sip:o@h".parse().ok(),
        alert_received: Some(true),
        participants_criteria: Some("a<b".into()),
        session_type: Some(SessionType::VideoPull),
        request_uri: "sip:a&b@h".parse().ok(),
        calling_user: "tel:+1".parse().ok(),
        client_id: Some("<urn:uuid:1>".into()),
        release_reason: Some(ReleaseReason::PrivateCallExpiry),
        callout: CalloutExtension {
            stated_at: Some(StatementTime(1 << 50)),
            is_restatement: true,
            request_id: Some(RequestId(u64::MAX)),
            cancellation_time: Some(CancellationTime::Known {
                last_statement: StatementTime(3),
                asked_at: StatementTime(4),
            }),
            is_delivered: Some(false),
            had_no_alert: true,
            has_started: true,
            asks_for_invitation: true,
            media: Some(MediaStatement::Protected(Some(7))),
            lacks_key: Some(true),
            newest_key: Some(9),
            deregistration: Some(DeregistrationCause::ByOperator),
        },
        extensions: "<user-requested-priority>3</user-requested-priority>".into(),
    };
    for service in [Service::McVideo, Service::McPtt] {
        assert_eq!(Info::parse(service, &info.to_part(service).content).unwrap(), info);
    }
}

#[test]
fn the_deviations_of_real_clients_are_read() {
    let clean = Info {
        calling_user: "tel:alice".parse().ok(),
        request_uri: "sip:b@h".parse().ok(),
        emergency: Some(true),
        alert: Some(false),
        imminent_peril: Some(true),
        associated_group: "sip:g@h".parse().ok(),
        client_id: Some("c".into()),
        multiple_devices: Some(true),
        adhoc_emergency: Some(true),
        participants_criteria: Some("north".into()),
        ..Info::default()
    };
    let text = String::from_utf8(clean.to_part(Service::McPtt).content.into()).unwrap();
    let wrapped = |name: &str, kind: &str, value: &str| {
        format!("<{name} type=\"Normal\"><mcptt{kind}>{value}</mcptt{kind}></{name}>")
    };
    let (alert, client) = (wrapped("alert-ind", "Boolean", "false"), wrapped("mcptt-client-id", "String", "c"));
    let devices = wrapped("multiple-devices-ind", "Boolean", "true");
    let deviations: [(&str, &[(&str, &str)]); 13] = [
        ("out of order", &[(&client, ""), (&alert, ""), ("<emergency-ind", &format!("{client}{alert}<emergency-ind"))]),
        ("alert-ind twice", &[(&alert, &alert.repeat(2))]),
        ("no namespace or type", &[(" xmlns=\"urn:3gpp:ns:mcpttInfo:1.0\"", ""), (" type=\"Normal\"", "")]),
        ("white space", &[("<mcpttURI>", "\r\n <mcpttURI>\n "), ("</mcpttBoolean>", " </mcpttBoolean>\n")]),
        ("bare text", &[("<mcpttBoolean>", ""), ("</mcpttBoolean>", ""), ("<mcpttURI>", ""), ("</mcpttURI>", "")]),
        ("a needless wrapper", &[("-ind>true</adhoc", "-ind><mcpttBoolean>1</mcpttBoolean></adhoc")]),
        ("the wrong wrapper", &[("mcpttURI", "mcpttString")]),
        (
            "the other schema's names",
            &[("criterias", "criteria"), (&devices, ""), ("<anyExt>", &format!("{devices}<anyExt>"))],
        ),
        ("the draft's name", &[("calling-user-id", "calling-user-identity")]),
        ("no scheme", &[("sip:b@h", "b@h")]),
        ("unused declarations", &[("<mcptt-Params>", "<mcptt-Params xmlns:xsi='urn:x' xml:lang=''><unknown/>")]),
        ("a prefix", &[("</", "</m:"), ("><", "><m:"), ("m:/m:", "/m:"), ("<mcpttinfo xmlns", "<m:mcpttinfo xmlns:m")]),
        ("a loose declaration", &[("<?xml version=\"1.0\" encoding=\"UTF-8\"?>", "\u{feff}\r\n<?xml version='1.0'?>")]),
    ];
    for (name, edits) in deviations {
        let deviant = edits.iter().fold(text.clone(), |text, (from, to)| {
            assert!(text.contains(from), "{name}: no {from}");
            text.replace(from, to)
        });
        assert_eq!(Info::parse(Service::McPtt, deviant.as_bytes()).as_ref(), Ok(&clean), "{name}");
    }
    assert!(Info::is_info_body(&Part::new("application/vnd.3gpp.mcvideoinfo+xml", ""), Service::McVideo));
}

#[test]
fn unknown_extensions_are_kept_apart_from_indications_that_must_be_verified() {
    let xml = "<v:mcvideoinfo xmlns:v='urn:3gpp:ns:mcvideoInfo:1.0' xmlns:x='urn:x'><v:mcvideo-Params>\
        <v:anyExt><v:adhoc-alert-ind>true</v:adhoc-alert-ind>\
        <x:a x:b='&lt;'>1&amp;<v:c/></x:a></v:anyExt></v:mcvideo-Params></v:mcvideoinfo>";
    assert_eq!(
        Info::parse(Service::McVideo, xml.as_bytes()).unwrap().extensions,
        "<a xmlns=\"urn:x\" xmlns:a0=\"urn:x\" a0:b=\"&lt;\">1&amp;\
         <c xmlns=\"urn:3gpp:ns:mcvideoInfo:1.0\"></c></a>"
    );
}
