//! Tests of the CSV file and the XML documents, in each form in which editors and spreadsheets save them.

use std::fmt::Write;
use std::sync::Arc;

use callout::internals::ConfigParts;
use callout::internals::directory::GroupKind;
use callout::internals::wire::Priority;
use tempfile::TempDir;

use super::*;

const BASE: &str = "domain = 'mc.example.org'\n[sip]\nlisten = 'udp://127.0.0.1:5060'\n[profiles.responder]\nallow-private-call = true\n";
const SHEET: &str = "id,public-identity,profile,password,answer-mode\n\
    sip:alice@mc.example.org,sip:alice@ims.example.org,responder,\"pä,s;s\",automatic\n\
    sip:bob@mc.example.org,,responder,secret,\n";

const PROFILE: &str = include_str!("../../common/documents/profile.xml");
const SERVICE: &str = include_str!("../../common/documents/service.xml");
const GROUP: &str = include_str!("../../common/documents/group.xml");

fn load(settings: &str, files: &[(&str, &[u8])]) -> Result<ConfigParts, String> {
    let folder = TempDir::new().unwrap();
    std::fs::create_dir(folder.path().join("xml")).unwrap();
    for (name, bytes) in files.iter().chain([&("callout.toml", [BASE, settings].concat().as_bytes())]) {
        std::fs::write(folder.path().join(name), bytes).unwrap();
    }
    load_without_keys(&folder.path().join("callout.toml"))
        .map(parts_of)
        .map_err(|error| error.to_string().replace(&format!("{}/", folder.path().display()), ""))
}

fn sheet(bytes: impl AsRef<[u8]>) -> Result<Vec<Arc<User>>, String> {
    load("[import]\nusers = 'users.csv'", &[("users.csv", bytes.as_ref())]).map(|config| config.users)
}

fn document(bytes: impl AsRef<[u8]>) -> Result<ConfigParts, String> {
    load("[import]\ndocuments = 'xml'", &[("xml/a.XML", bytes.as_ref()), ("xml/._a.xml", b"\0\x05")])
}

#[test]
fn a_csv_file_gives_the_same_users_as_toml_however_it_was_saved() {
    let toml = "[[users]]\nid = 'sip:alice@mc.example.org'\npublic-identity = 'sip:alice@ims.example.org'\nprofile = 'responder'\npassword = 'pä,s;s'\nanswer-mode = 'automatic'\n\
                [[users]]\nid = 'sip:bob@mc.example.org'\nprofile = 'responder'\npassword = 'secret'";
    let expected = Ok(load(toml, &[]).unwrap().users);
    let separated = |delimiter: &str| SHEET.replace(',', delimiter).replace(&format!("pä{delimiter}"), "pä,");
    let typed = [
        SHEET.to_owned(),
        SHEET.replace('\n', "\r"),
        separated(";"),
        separated("\t"),
        format!("sep=;\nCrew list, north;;;;\n;;;;\n{}", separated(";").replace("\nsip:bob", "\n\n;;;;\nsip:bob")),
        SHEET
            .replace("id,public-identity,profile", "ID, Public Identity ,PROFILE")
            .replace("responder,s", " Responder ,s")
            .replace("automatic", "Automatic"),
        SHEET.replace("sip:bob@mc", "bob@MC").replace('\n', ",,\n"),
    ];
    for bytes in typed.into_iter().map(String::into_bytes).chain(as_editors_save(SHEET)) {
        assert_eq!(sheet(&bytes), expected, "{}", String::from_utf8_lossy(&bytes));
    }
}

#[test]
fn a_mistake_in_a_csv_file_is_reported_with_its_line_and_without_its_password() {
    for (bytes, expected) in [
        (in_code_page(SHEET), "users.csv:2: password is in a Windows code page"),
        (
            SHEET.replace("\nsip:bob@mc", "\n\nsip:alice@mc").into(),
            "users.csv:4: id sip:alice@mc.example.org is an earlier user's too",
        ),
        (utf16(SHEET, u16::to_le_bytes), "users.csv:1: the text is neither UTF-8 nor UTF-16 with a byte-order mark"),
        (SHEET.replace("responder,s", ",s").replace('\n', "\r\n").into(), "users.csv:3: profile is missing"),
        (SHEET.replace("responder,s", ",s").replace('\n', "\r").into(), "users.csv:3: profile is missing"),
        (SHEET.replace("password", "pasword").into(), "users.csv:1: the heading pasword is not known"),
        (SHEET.replace("secret,", "sec,re,t").into(), "users.csv:3: the row has more cells"),
        (SHEET.replace("responder,s", ",s").into(), "users.csv:3: profile is missing"),
        (SHEET.replace("id,", "user,").into(), "users.csv: has no column headed id"),
        (b"PK\x03\x04".into(), "users.csv: is a workbook"),
    ] {
        let error = sheet(bytes).unwrap_err();
        assert!(error.starts_with(expected) && !error.contains("secret"), "{error}");
    }
    assert_eq!(
        sheet(in_code_page("id;profile;name\nsip:a@b;responder;Müller")).unwrap().len(),
        1,
        "in a column that is not used"
    );
}

#[test]
fn a_hundred_thousand_users_load() {
    let mut text = "id,profile,password\n".to_owned();
    (0..100_000).for_each(|number| writeln!(text, "sip:user{number}@mc.example.org,responder,{number}").unwrap());
    assert_eq!(sheet(text).unwrap().len(), 100_000);
}

#[test]
fn a_profile_document_gives_the_same_profile_as_toml_however_it_was_saved() {
    let toml = "[profiles.'Zürich']\nallow-private-call = true\nallow-private-call-participation = true\nprivate-call-list = 'sip:yan@mc.example.org'\npriority = 90\nmax-devices = 2\n\
                max-group-calls = 5\nmax-affiliations = 7\norganisation = 'Fire & Rescue'\nimplicit-affiliations = 'sip:north@mc.example.org'\n\
                emergency-private-recipient = 'sip:desk@mc.example.org'\nimminent-peril-group = 'sip:north@mc.example.org'\n\
                [[users]]\nid = 'sip:zoe@mc.example.org'\nprofile = 'Zürich'";
    let expected = Profile { index: Some(3), ..profile(&load(toml, &[]).unwrap().users[0]).clone() };
    let deviant = PROFILE
        .replace("MCVideo-group-call", "mcvideo-group-call")
        .replace("sip:yan", " yan")
        .replace(">true<", ">\n TRUE <");
    let declared = PROFILE.replace("UTF-8", "windows-1252");
    for bytes in as_editors_save(PROFILE).into_iter().chain([deviant.into(), in_code_page(&declared), declared.into()])
    {
        let [zoe] = &document(bytes).unwrap().users[..] else { panic!("one user") };
        assert_eq!(
            (zoe.id.as_str(), profile(zoe), zoe.profile(Service::McPtt, None)),
            ("sip:zoe@mc.example.org", &expected, None)
        );
    }
}

#[test]
fn a_users_documents_win_for_their_service_and_a_disabled_one_leaves_it_none() {
    let second = PROFILE
        .replace("index=\"3\"", "index=\"4\"")
        .replace("<Status>", "<Pre-selected-indication/><Status>")
        .replace(">90<", ">7<");
    let settings = "[import]\ndocuments = 'xml'\n[[users]]\nid = 'sip:zoe@mc.example.org'\nprofile = 'responder'";
    let zoe =
        load(settings, &[("xml/a.xml", PROFILE.as_bytes()), ("xml/b.xml", second.as_bytes())]).unwrap().users.remove(0);
    assert_eq!(
        [None, Some(3), Some(9)].map(|index| zoe.profile(Service::McVideo, index).unwrap().priority),
        [7, 90, 7].map(Priority)
    );
    assert_eq!(zoe.profile(Service::McPtt, None).unwrap().name, "responder");
    let zoe = load(settings, &[("xml/a.xml", PROFILE.replace("<Status>true", "<Status>false").as_bytes())])
        .unwrap()
        .users
        .remove(0);
    assert_eq!(zoe.profile(Service::McVideo, None), None);
}

#[test]
fn a_service_document_sets_its_own_service_unless_the_toml_says_otherwise() {
    let config =
        load("[import]\ndocuments = 'xml'\n[control]\ntalk-time = '10s'", &[("xml/a.xml", SERVICE.as_bytes())])
            .unwrap();
    let seconds = |service| {
        let settings = config.settings.of(service);
        [Some(settings.control.hang_time), Some(settings.control.t2_stop_talking), settings.max_duration]
            .map(|time| time.map(|time| time.as_secs()))
    };
    assert_eq!(
        [seconds(Service::McPtt), seconds(Service::McVideo)],
        [[Some(45), Some(10), Some(300)], [Some(30), Some(10), None]]
    );
}

#[test]
fn a_service_document_gives_the_same_aliases_and_ad_hoc_rules_as_toml() {
    let extension = "<anyExt><adhoc-group-call><allow-adhoc-group-call-support>true</allow-adhoc-group-call-support>\
        <max-no-participants>20</max-no-participants><max-duration-of-call>PT2H</max-duration-of-call></adhoc-group-call>\
        <functional-alias-list><functional-alias-entry><functional-alias>sip:chief@mc.example.org</functional-alias>\
        <max-simultaneous-activations>1</max-simultaneous-activations><allow-takeover>true</allow-takeover><mcptt-user-list>\
        <entry><uri-entry>sip:zoe@mc.example.org</uri-entry></entry></mcptt-user-list></functional-alias-entry>\
        </functional-alias-list></anyExt></on-network>";
    let toml = "[adhoc]\nmax-participants = 20\nmax-duration = '2h'\n[[aliases]]\nid = 'sip:chief@mc.example.org'\n\
        users = 'sip:zoe@mc.example.org'\nmax-holders = 1\nallow-takeover = true";
    let of_groups = |config: ConfigParts| (config.settings.of(Service::McPtt).adhoc.clone(), config.aliases);
    assert_eq!(
        of_groups(document(SERVICE.replace("</on-network>", extension)).unwrap()),
        of_groups(load(toml, &[]).unwrap())
    );
    assert_eq!(of_groups(document(SERVICE).unwrap()), (None, Vec::new()));
}

#[test]
fn a_group_document_gives_the_same_group_as_toml() {
    let toml = "[[groups]]\nid = 'sip:north@mc.example.org'\nmembers = ['sip:zoe@mc.example.org', 'sip:yan@mc.example.org']\nrequired-members = 'sip:zoe@mc.example.org'\nmax-duration = '1h'\ninitiators = 'sip:yan@mc.example.org'\nwatchers = []\nalerters = []\nimminent-peril-callers = []\nemergency-callers = []";
    assert_eq!(document(GROUP).unwrap().groups, load(toml, &[]).unwrap().groups);
    assert_eq!(document(GROUP.replace(">true<", ">false<")).unwrap().groups[0].kind, GroupKind::Chat);
}

#[test]
fn a_mistake_in_a_document_is_reported_with_its_file_and_line() {
    for (bytes, expected) in [
        (in_code_page(PROFILE), "xml/a.XML:5: the text is neither UTF-8 nor UTF-16"),
        (
            format!("\n{}", PROFILE.replace(">90<", ">900<")).into(),
            "xml/a.XML:16: <Priority> does not hold a number from 0 to 255",
        ),
        (
            PROFILE.replace("call>true", "call>yes").into(),
            "xml/a.XML:29: <allow-private-call> does not hold true or false",
        ),
        (PROFILE.replace("</Common>", "").into(), "xml/a.XML:33: this is not XML"),
        (SERVICE.replace("PT45S", "45").into(), "xml/a.XML:3: <hang-time> does not hold a time"),
    ] {
        let error = document(bytes).map(drop).unwrap_err();
        assert!(error.starts_with(expected), "{error}");
    }
}

#[test]
fn each_protection_is_on_unless_the_service_document_turns_it_off() {
    let partner =
        "[partners.police]\ndomains = 'police.example.org'\nroute = 'sip:192.0.2.2'\n[import]\ndocuments = 'xml'";
    let switches = |elements: [Option<bool>; 3]| {
        let names = ["confidentiality-protection", "integrity-protection", "allow-signalling-protection"];
        let stated =
            names.iter().zip(elements).filter_map(|(name, value)| Some(format!("<{name}>{}</{name}>", value?)));
        let (start, end) = (SERVICE.find("<signalling-protection>").unwrap(), SERVICE.find("</on-network>").unwrap());
        let document = [&SERVICE[..start], &stated.collect::<String>(), &SERVICE[end..]].concat();
        let config = load(partner, &[("xml/a.xml", document.as_bytes())]).unwrap();
        let (own, (_, server)) = (config.settings.protection.policy, config.partners.servers().next().unwrap());
        [own.confidentiality, own.integrity, server.protection.is_some()]
    };
    assert_eq!([[None; 3], [Some(true); 3]].map(switches), [[true; 3]; 2]);
    for off in 0..3 {
        let elements = std::array::from_fn(|place| Some(place != off));
        assert_eq!(switches(elements).map(Some), elements);
    }
}

#[test]
fn a_column_of_notes_is_no_misspelt_node() {
    assert_eq!(sheet("id,profile,Note,Code\nsip:a@b,responder,new,7").unwrap().len(), 1);
}

#[test]
fn a_user_who_is_listed_twice_counts_once() {
    let users = "['sip:b@c', 'sip:a@c', 'sip:b@c']";
    let toml = format!(
        "[[users]]\nid = 'sip:a@c'\nprofile = 'responder'\n[[users]]\nid = 'sip:b@c'\nprofile = 'responder'\n\
         [[groups]]\nid = 'sip:g@c'\nkind = 'chat'\nmembers = {users}\n[[aliases]]\nid = 'sip:h@c'\nusers = {users}"
    );
    let config = load(&toml, &[]).unwrap();
    for listed in [&config.groups[0].members, &config.aliases[0].users] {
        assert_eq!(Vec::from_iter(listed.iter().map(|user| user.as_str())), ["sip:b@c", "sip:a@c"]);
    }
}
