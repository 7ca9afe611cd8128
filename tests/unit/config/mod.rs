//! Tests of the TOML file and of its error messages, and helpers for the other test files.

use std::path::Path;
use std::time::Duration;

use callout::internals::config::LAB;
use callout::internals::directory::{Profile, User};
use callout::internals::wire::{Right, Service};
use callout::internals::{load_without_keys, parts_of, read_without_keys};
use callout::{Config, ConfigError};

mod cluster;
mod element;
mod imports;
mod manual;
mod operation;
mod partners;

fn read(text: &str) -> Result<Config, ConfigError> {
    read_without_keys(Path::new("lab.toml"), text, &Default::default())
}

fn error_of(from: &str, to: &str) -> String {
    assert!(LAB.contains(from), "{from}");
    read(&LAB.replacen(from, to, 1)).unwrap_err().to_string()
}

fn profile(user: &User) -> &Profile {
    user.profile(Service::McVideo, None).unwrap()
}

fn line_of(text: &str) -> usize {
    LAB.lines().position(|line| line.contains(text)).unwrap() + 1
}

#[test]
fn the_lab_is_read_as_written() {
    let config = read(LAB).unwrap();
    assert_eq!(config.notices().count(), 0);
    let config = parts_of(config);
    assert_eq!(config.listeners[1].to_string(), "tcp://127.0.0.1:5060");
    let [alice, _, carol, control] = &config.users[..] else { panic!("four users") };
    assert_eq!(profile(alice).max_private_call_duration, Some(Duration::from_secs(1800)));
    assert!(profile(control).allows(Right::ForceAutoAnswer) && !profile(alice).allows(Right::ForceAutoAnswer));
    assert_eq!(Vec::from_iter(&profile(carol).private_call_list), [&control.id]);
    assert_eq!(control.contact.as_ref().unwrap().target.port, Some(5070));
}

#[test]
fn a_mistake_is_reported_with_its_file_line_and_remedy() {
    assert_eq!(
        error_of("trusted =", "trustd ="),
        format!(
            "lab.toml:{}: sip.trustd is not a known key\n    | trustd = [\"127.0.0.1/32\"]\n    = did you mean trusted?",
            line_of("trusted =")
        )
    );
    for (from, to, what, remedy) in [
        ("domain =", "Domain =", "Domain is not a known key", "did you mean domain?"),
        (
            "allow-force-auto-answer",
            "allow_force_auto_answer",
            "not a known key",
            "did you mean allow-force-auto-answer?",
        ),
        ("\"30m\"", "30", "max-private-call-duration is not a time with its unit", "\"30s\""),
        ("priority = 200", "priority = 256", "profiles.dispatcher.priority is out of range", "from 0 to 255"),
        (
            "allow-force-auto-answer = true",
            "allow-force-auto-answer = \"yes\"",
            "is not true or false",
            "without quotes",
        ),
        ("\"20000-20999\"", "\"20001-20002\"", "not a range of at least two ports", "20000-20999"),
        ("udp://127.0.0.1", "udp://0.0.0.0", "wildcard address", "own address"),
        ("127.0.0.1/32", "localhost", "not an IP address or network", "192.0.2.0/24"),
        ("profile = \"trainee\"", "profile = \"traine\"", "\"traine\", which is not defined", "or write \"trainee\""),
        ("id = \"sip:bob@mc", "id = \"sip:alice@MC", "is an earlier user's too", "its own"),
        ("127.0.0.1:5070", "[::1]:5070", "needs UDP to [::1]", "add a udp:// address"),
        ("sip:control@127", "127", "not a SIP URI", "transport=tcp"),
        ("\"automatic\"", "\"auto\"", "not one of its choices", "\"automatic\" or \"manual\""),
        ("\"mc.example.org\"", "“mc.example.org”", "this is not TOML", "curly quotes"),
        (
            "password = \"bob-in-the-lab\"",
            "password-hash = '0123456789abcdef0123456789abcdef'",
            "has none for SHA-256",
            "callout keys hash",
        ),
        ("kind = \"chat\"", "kind = 'talk'", "not one of its choices", "\"prearranged\" or \"chat\""),
        ("kind = \"chat\"", "joiners = 'sip:control@mc.example.org'", "who is no member", "add it to members"),
        ("id = \"sip:station@", "id = \"sip:fire-north@", "is another group's too", "its own"),
        ("integrity = true", "integrity = 1", "is not true or false", "without quotes"),
    ] {
        let (error, line) = (error_of(from, to), line_of(from));
        assert!(
            error.starts_with(&format!("lab.toml:{line}: ")) && error.contains(what) && error.contains(remedy),
            "{error}"
        );
    }
}

#[test]
fn all_mistakes_are_reported_at_once_and_no_password_is() {
    let error =
        Config::from_toml("[sip]\nshards = 0\n[[users]]\npasword = 1\npassword = 'x\n").unwrap_err().to_string();
    assert!(error.starts_with("configuration:5: ") && !error.contains("'x"), "{error}");
    let error = Config::from_toml("[sip]\nshards = 0\n[[users]]\n").unwrap_err().to_string();
    assert_eq!(error.matches("configuration:").count(), 6, "{error}");
}

fn utf16(text: &str, byte_order: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(byte_order).collect()
}

fn in_code_page(text: &str) -> Vec<u8> {
    encoding_rs::WINDOWS_1252.encode(text).0.into()
}

fn as_editors_save(text: &str) -> [Vec<u8>; 6] {
    let windows = text.replace('\n', "\r\n");
    let [little, big] = [u16::to_le_bytes, u16::to_be_bytes].map(|order| utf16(&format!("\u{feff}{windows}"), order));
    let concatenated = format!("{windows}\u{1a}").into();
    [format!("\u{feff}{text}").into(), format!("\n\n{text}\n\n").into(), little, big, windows.into(), concatenated]
}

#[test]
fn a_file_reads_the_same_however_an_editor_saves_it_or_the_error_names_the_cause() {
    let (text, folder) = (LAB.replace("alice-in-the-lab", "Zürich"), tempfile::tempdir().unwrap());
    let load = |bytes: Vec<u8>| {
        let file = folder.path().join("lab.toml");
        std::fs::write(&file, bytes).unwrap();
        load_without_keys(&file).map(|config| parts_of(config).users).map_err(|error| error.to_string())
    };
    let expected = load(text.clone().into()).unwrap();
    for bytes in as_editors_save(&text) {
        assert_eq!(load(bytes).unwrap(), expected);
    }
    for (bytes, line) in [(in_code_page(&text), line_of("alice-in-the-lab")), (utf16(LAB, u16::to_le_bytes), 1)] {
        let error = load(bytes).unwrap_err();
        let cause = format!("lab.toml:{line}: the text is neither UTF-8 nor UTF-16 with a byte-order mark");
        assert!(error.contains(&cause) && error.contains("save the file as UTF-8"), "{error}");
    }
    assert!(load(text.replace('\n', "\r").into()).unwrap_err().contains("carriage return"));
}
