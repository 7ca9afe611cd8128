//! Tests of `[admin]`, and of which changes need a restart.

use callout::internals::config::restart::ReloadBlocked;
use callout::internals::settings_needing_restart;

use super::*;

fn lab_with(from: &str, to: &str) -> Config {
    read(&LAB.replacen(from, to, 1)).unwrap()
}

#[test]
fn the_admin_listener_leaves_loopback_only_with_a_valid_token() {
    for address in ["0.0.0.0:8080", "192.0.2.1:8080", "[::]:8080"] {
        let listen = format!("[admin]\nlisten = '{address}'");
        assert!(error_of("[admin]", &listen).contains("admin.listen is not on loopback, and there is no token"));
        let config = lab_with("[admin]", &format!("{listen}\ntoken = '0123456789abcdef'"));
        assert!(parts_of(config).operation.admin.token.is_some());
    }
    for token in ["short-secret", "sixteen and more, with spaces"] {
        let error = error_of("[admin]", &format!("[admin]\ntoken = '{token}'"));
        assert!(error.contains("admin.token needs 16 or more") && !error.contains(token), "{error}");
    }
    assert!(
        error_of("[admin]", "[admin]\ntoken-file = 'nowhere'").contains("admin.token-file cannot be used: nowhere")
    );
}

#[test]
fn only_a_changed_value_of_a_startup_setting_needs_a_restart() {
    let needs = |from, to| settings_needing_restart(&lab_with(from, to), &lab_with("", ""));
    for (from, to) in
        [("\"2m\"", "'2m' # as it was"), ("[\"127.0.0.1/32\"]", "'127.0.0.1/32'"), ("alice-in", "alice-at")]
    {
        assert_eq!(needs(from, to), Ok(Vec::new()), "{to}");
    }
    assert_eq!(
        needs("hang-time = \"2m\"", "queue-size = 3"),
        Ok(vec!["control.hang-time".into(), "control.queue-size".into()])
    );
    assert_eq!(needs("127.0.0.1/32", "127.0.0.0/8"), Err(ReloadBlocked(vec!["sip.trusted".into()])));
}

#[test]
fn an_error_does_not_quote_a_token_that_shares_its_line() {
    let text = "domain = 'a'\nadmin = { listen = '127.0.0.1:80800', token = '0123456789abcdef' }";
    let error = read(text).unwrap_err().to_string();
    assert!(error.contains("admin.listen") && !error.contains("0123456789abcdef"), "{error}");
}
