use super::*;
use crate::directory::Profile;
use crate::wire::rights::Right;
use crate::wire::service::Service;

mod cluster;
mod imports;
mod manual;
mod operation;
mod partners;

pub use self::manual::note_key;

fn error_of(from: &str, to: &str) -> String {
    assert!(LAB.contains(from), "{from}");
    Config::read(Path::new("lab.toml"), &LAB.replacen(from, to, 1), KeyCheck::Skipped).unwrap_err().to_string()
}

fn profile(user: &User) -> &Profile {
    user.profile(Service::McVideo, None).unwrap()
}

fn line_of(text: &str) -> usize {
    LAB.lines().position(|line| line.contains(text)).unwrap() + 1
}

#[test]
fn the_lab_is_read_as_written() {
    let config = Config::read(Path::new("lab.toml"), LAB, KeyCheck::Skipped).unwrap();
    assert_eq!(config.notices().count(), 0);
    assert_eq!(config.listeners[1].to_string(), "tcp://127.0.0.1:5060");
    let [alice, _, carol, control] = &config.users[..] else { panic!("four users") };
    assert_eq!(profile(alice).max_private_call_duration, Some(Duration::from_secs(1800)));
    assert!(profile(control).allows(Right::ForceAutoAnswer) && !profile(alice).allows(Right::ForceAutoAnswer));
    assert_eq!(Vec::from_iter(&profile(carol).private_call_list), [&control.id]);
    assert_eq!(control.contact.as_ref().unwrap().target.port, Some(5070));
}

#[test]
fn a_mistake_is_told_with_its_file_line_and_remedy() {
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
fn all_mistakes_are_told_at_once_and_no_password_is() {
    let error =
        Config::from_toml("[sip]\nshards = 0\n[[users]]\npasword = 1\npassword = 'x\n").unwrap_err().to_string();
    assert!(error.starts_with("configuration:5: ") && !error.contains("'x"), "{error}");
    let error = Config::from_toml("[sip]\nshards = 0\n[[users]]\n").unwrap_err().to_string();
    assert_eq!(error.matches("configuration:").count(), 6, "{error}");
}

#[test]
fn a_file_reads_the_same_however_an_editor_saves_it() {
    let text = "# Zürich\ndomain = 1\n";
    let utf16 =
        |unit: fn(u16) -> [u8; 2], mark| format!("{mark}{text}").encode_utf16().flat_map(unit).collect::<Vec<_>>();
    for bytes in [
        format!("\u{feff}{text}").into_bytes(),
        text.replace('\n', "\r\n").into_bytes(),
        text.replace('\n', "\r").into_bytes(),
        utf16(u16::to_le_bytes, "\u{feff}"),
        utf16(u16::to_be_bytes, "\u{feff}"),
        utf16(u16::to_le_bytes, ""),
    ] {
        assert_eq!(decode(&bytes).unwrap(), text);
    }
    assert_eq!(decode(b"a = 1\n# Z\xfcrich").unwrap_err().line, 2);
}
