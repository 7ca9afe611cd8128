//! Tests of the web console in a real browser, against the real server.

use crate::browser::{Browser, DOWN, ENTER, ESCAPE};
use crate::lab::{Lab, Program};
use crate::scripted_peer::ScriptedPeer;

const ROW: &str = "#rows tbody tr";
const FIRST_ROW: &str = "#rows tbody tr:first-child";
const MARKUP: &str = "<img src=x onerror=alert(1)><b>Chief</b>";

fn open_console(lab: &Lab) -> Browser {
    let browser = Browser::start();
    browser.open(&format!("http://{}/", lab.admin));
    browser
}

/// Connects a call from alice to bob, and returns the programs of bob and alice. The call lasts until the programs are
/// dropped.
fn connect(lab: &Lab, arguments: &str) -> [Program; 2] {
    let (bob, mut alice) = (lab.answer(""), lab.call(&format!("bob {arguments}")));
    alice.wait_for("Connected");
    [bob, alice]
}

/// Makes a call that the server refuses, because a trainee may not request automatic commencement.
fn call_as_trainee(lab: &Lab) {
    lab.call("control --user carol --auto").finish(3);
}

fn invite(caller: &mut ScriptedPeer, callee: &str, display_name: &str) {
    let sdp = caller.script.sdp(40_000, None);
    let invite = caller.script.invite(callee, "", &sdp);
    caller.send(&invite.replacen("From: ", &format!("From: \"{display_name}\" "), 1));
}

fn ring(caller: &mut ScriptedPeer, callee: &ScriptedPeer, display_name: &str) {
    invite(caller, callee.script.name, display_name);
    callee.respond(&callee.expect("INVITE"), "180 Ringing", "");
}

#[track_caller]
fn assert_no_console_errors(browser: &Browser) {
    assert_eq!(browser.console_errors(), [""; 0]);
}

/// Waits until the page has polled the server twice. Each poll changes the server's time on the page.
fn wait_for_polls(browser: &Browser) {
    let clock = "document.querySelector('#server time').textContent";
    for _ in 0..2 {
        browser.wait_until(&format!("{clock} !== {}", browser.evaluate(clock)));
    }
}

#[test]
#[ignore = "needs chromium"]
fn a_call_appears_with_its_participants_and_sender_and_can_be_ended() {
    let lab = Lab::start(&[]);
    let browser = open_console(&lab);
    browser.wait_for("#rows", "No call is running");
    let [bob, alice] = connect(&lab, "--send clip.h264 --fps 1");
    browser.wait_for("#rows .chip.sending", "alice");
    browser.wait_for("#rows .chip.joined", "bob");
    browser.wait_for("#charts figure", "Active calls1");

    browser.click(ROW, "alice → bob");
    browser.wait_for(".ladder .control", "Media Transmission Notification to bob");
    // The URL alone is enough to show the call again.
    browser.reload();
    assert!(browser.wait_for(".participants li", "alice").ends_with("sending"));

    browser.click("#detail button", "End");
    browser.click("dialog button", "Keep the call");
    wait_for_polls(&browser);
    browser.wait_for("#detail header", "connected for");
    browser.click("#detail button", "End");
    browser.click("dialog button", "End the call");
    assert!(bob.finish(0).contains("the server ended the call"));
    drop(alice);
    browser.wait_for(".reason", "Why it ended");
    browser.wait_for(".ladder", "BYE to bob");
    browser.wait_for("#rows", "No call is running");
    browser.click("#tabs a", "Ended");
    browser.wait_for(ROW, "stopped");
    assert_no_console_errors(&browser);
}

#[test]
#[ignore = "needs chromium"]
fn the_reason_for_a_refusal_is_two_clicks_away() {
    let lab = Lab::start(&[]);
    call_as_trainee(&lab);
    let browser = open_console(&lab);
    browser.click("#tabs a", "Refused");
    browser.click(ROW, "carol → control");

    let reason = browser.wait_for(".reason", "Profile trainee lacks allow-automatic-commencement");
    assert!(reason.contains("403 Forbidden") && reason.contains("Warning125"), "{reason}");
    browser.wait_for(".reason dd code", "allow-automatic-commencement");
    browser.wait_for(".reason dd", "TS 24.281 10.2.2.3.1.1 step 11a");
    browser.wait_for(".ladder .rightwards", "INVITE from carol");
    browser.wait_for(".ladder .leftwards.failure", "403 Forbidden to carol");
    browser.wait_until("[...document.querySelectorAll('.arrow')].every(arrow => arrow.offsetWidth > 100)");
    assert_no_console_errors(&browser);
}

#[test]
#[ignore = "needs chromium"]
fn html_from_the_network_is_shown_as_text() {
    let lab = Lab::start_fixed(&[]);
    let [mut alice, bob, mut carol] = ["alice", "bob", "carol"].map(|name| ScriptedPeer::new(&lab, name));
    ring(&mut alice, &bob, MARKUP);
    invite(&mut carol, "bob", MARKUP);
    carol.expect("SIP/2.0 403");

    let browser = open_console(&lab);
    for (list, caller) in [("Active", "alice"), ("Refused", "carol")] {
        browser.click("#tabs a", list);
        assert!(browser.wait_for(ROW, &format!("{caller} → bob")).contains(MARKUP));
        browser.click(ROW, caller);
        browser.wait_for("#detail dd", MARKUP);
        assert_eq!(browser.evaluate("document.querySelectorAll('main img, main b').length"), 0);
    }
    browser.wait_for("#detail pre", MARKUP);
    assert_no_console_errors(&browser);
}

#[test]
#[ignore = "needs chromium"]
fn an_emergency_comes_first_is_never_hidden_and_is_harder_to_end() {
    let lab = Lab::start_fixed(&[]);
    let [bob, _alice] = connect(&lab, "--emergency --alert --location 48.8584,2.2945");
    // This call is newer than the emergency call, so it would come first if only age counted.
    ring(&mut ScriptedPeer::new(&lab, "carol"), &ScriptedPeer::new(&lab, "control"), "Carol");
    let browser = open_console(&lab);
    browser.wait_for(ROW, "carol → control");
    assert!(browser.wait_for(FIRST_ROW, "alice → bob").starts_with("Emergency"));
    browser.wait_until("document.title.startsWith('EMERGENCY')");

    browser.click("#tabs a", "Alerts");
    browser.wait_for(ROW, "48.858");
    browser.press("/nobody");
    browser.wait_for("#rows", "No match");
    browser.wait_for("#emergencies li", "48.858");
    browser.click("#emergencies a", "alice → bob");

    browser.click("#detail button", "End");
    browser.wait_for("dialog h2", "End this emergency call?");
    browser.wait_for("dialog button:disabled", "End the call");
    browser.click("dialog label", "I understand");
    browser.click("dialog button", "End the call");
    assert!(bob.finish(0).contains("the server ended the call"));
    assert_no_console_errors(&browser);
}

#[test]
#[ignore = "needs chromium"]
fn the_keyboard_is_enough_and_polling_leaves_focus_and_selection_alone() {
    let lab = Lab::start(&[]);
    let [bob, _alice] = connect(&lab, "");
    lab.call("bob --user carol").finish(3);
    call_as_trainee(&lab);
    let browser = open_console(&lab);
    browser.tab_to("#tabs a", "Refused");
    browser.press(ENTER);
    browser.tab_to("#rows a", "carol → control");
    browser.press(DOWN);

    browser.evaluate("getSelection().selectAllChildren(document.activeElement.closest('tr').querySelector('.what'))");
    call_as_trainee(&lab);
    browser.wait_for("#pager", "3 in all");
    browser.wait_until("getSelection().toString().includes('private-call-list')");
    browser.press(ENTER);
    browser.wait_for("#detail:focus .reason", "private-call-list");
    browser.press(ESCAPE);
    browser.wait_for("#rows a:focus", "carol → bob");

    browser.tab_to("#tabs a", "Active");
    browser.press(ENTER);
    browser.tab_to("#rows a", "alice → bob");
    browser.press(ENTER);
    browser.tab_to("#detail button", "End");
    browser.press(ENTER);
    browser.wait_for("dialog button:focus", "Keep the call");
    browser.tab_to("dialog button", "End the call");
    browser.press(ENTER);
    assert!(bob.finish(0).contains("the server ended the call"));
    browser.wait_for("#detail:focus .reason", "Why it ended");
    assert_no_console_errors(&browser);
}

#[test]
#[ignore = "needs chromium"]
fn a_long_list_has_pages_and_a_search() {
    let lab = Lab::start_fixed(&[]);
    let mut carol = ScriptedPeer::new(&lab, "carol");
    for number in 1..=52 {
        carol.script.call_id = format!("call-{number}");
        invite(&mut carol, "bob", &format!("Unit {number}."));
        carol.expect("SIP/2.0 403");
    }
    let browser = open_console(&lab);
    browser.click("#tabs a", "Refused");
    browser.wait_for(FIRST_ROW, "Unit 52.");
    browser.click("#pager button", "Next");
    browser.wait_for(FIRST_ROW, "Unit 2.");
    browser.wait_for("#pager", "Page 2 · 52 in all");
    browser.press("/unit 37");
    browser.wait_for(FIRST_ROW, "Unit 37.");
    browser.wait_for("#pager", "Page 1 · 1 found");
    assert_no_console_errors(&browser);
}

#[test]
#[ignore = "needs chromium"]
fn the_console_asks_for_the_token_and_keeps_it_for_the_tab() {
    let lab = Lab::start(&[("[admin]", "[admin]\ntoken = 'the-token-of-the-lab'")]);
    let browser = open_console(&lab);
    browser.wait_for("#sign-in:focus-within", "asks for its token");
    browser.press(&format!("another-token{ENTER}"));
    browser.wait_for("#sign-in:focus-within", "does not accept that token");
    browser.press(&format!("the-token-of-the-lab{ENTER}"));
    browser.wait_for("#rows", "No call is running");
    let errors = browser.console_errors();
    assert!(errors.len() == 2 && errors.iter().all(|line| line.contains("status of 401")), "{errors:?}");

    browser.reload();
    browser.wait_for("#rows", "No call is running");
    assert_eq!(browser.evaluate("localStorage.length + document.cookie.length"), 0);
    assert_no_console_errors(&browser);
}

#[test]
#[ignore = "needs chromium"]
fn nothing_overflows_at_the_width_of_a_phone() {
    let lab = Lab::start_fixed(&[]);
    let _emergency = connect(&lab, "--emergency --alert --location 48.8584,2.2945");
    let mut carol = ScriptedPeer::new(&lab, "carol");
    invite(&mut carol, &"w".repeat(60), &"W".repeat(200));
    carol.expect("SIP/2.0 4");
    let browser = open_console(&lab);
    browser.resize(375, 667);
    let assert_fits = || {
        let overflowing = "[...document.querySelectorAll('html, #rows, #detail, #emergencies')]
            .filter(box => box.scrollWidth > box.clientWidth).map(box => box.id)";
        assert_eq!(browser.evaluate(overflowing), serde_json::json!([]));
    };
    for (list, text) in [("Alerts", "48.858"), ("Active", "alice → bob"), ("Refused", "WWW")] {
        browser.click("#tabs a", list);
        browser.wait_for(&format!("table[aria-label={list}]"), text);
        assert_fits();
        if list != "Alerts" {
            browser.click(ROW, text);
            browser.wait_for(".ladder", "INVITE");
            assert_fits();
            browser.click("#detail button", "Close");
        }
    }
    assert_no_console_errors(&browser);
}

#[test]
#[ignore = "needs chromium"]
fn the_console_reports_an_unreachable_server_and_recovers_by_itself() {
    let mut lab = Lab::start(&[]);
    let _call = connect(&lab, "");
    let browser = open_console(&lab);
    browser.wait_for(ROW, "alice → bob");
    lab.kill();
    assert!(browser.wait_for("#unreachable", "The server cannot be reached").contains("stale"));
    browser.wait_for(ROW, "alice → bob");
    lab.restart();
    browser.wait_for("#rows", "No call is running");
    browser.wait_for("body:not(.stale) #server", "serving");
    let errors = browser.console_errors();
    assert!(errors.iter().all(|line| line.contains("net::ERR_")), "{errors:?}");
}
