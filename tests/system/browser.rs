//! Headless Chromium, driven through chromedriver by the W3C WebDriver protocol.

use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::lab::{TIMEOUT, free_ports, loopback, wait_for_listener};

// WebDriver's code points for keys that are not characters.
pub const TAB: &str = "\u{e004}";
pub const ENTER: &str = "\u{e007}";
pub const ESCAPE: &str = "\u{e00c}";
pub const DOWN: &str = "\u{e015}";

const ELEMENT: &str = "element-6066-11e4-a52e-4f735466cecf";
const FLAGS: [&str; 9] = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-dev-shm-usage",
    "--no-proxy-server",
];

/// A browser session. Methods name elements by CSS selectors. Dropping the value kills the browser.
pub struct Browser {
    driver: Child,
    agent: ureq::Agent,
    /// The URL of the WebDriver session. Until the session exists, this is the URL for creating a session.
    url: String,
    folder: TempDir,
}

impl Browser {
    pub fn start() -> Self {
        let (port, folder) = (free_ports(1), TempDir::new().unwrap());
        let mut command = Command::new("chromedriver");
        command.arg(format!("--port={port}")).envs(["HOME", "TMPDIR"].map(|name| (name, folder.path())));
        // The browser inherits the driver's process group, so the browser can be killed even if the driver is stuck.
        command.process_group(0).stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
        let driver = command.spawn().unwrap_or_else(|error| panic!("chromedriver: {error}"));
        let config = ureq::Agent::config_builder().proxy(None).http_status_as_error(false);
        let agent = config.timeout_global(Some(2 * TIMEOUT)).build().new_agent();
        let mut browser = Self { driver, agent, url: format!("http://{}/session", loopback(port)), folder };
        wait_for_listener("tcp", port);

        let mut flags = Vec::from(FLAGS.map(String::from));
        flags.push(format!("--user-data-dir={}", browser.folder.path().join("profile").display()));
        if nix::unistd::geteuid().is_root() {
            flags.push("--no-sandbox".into());
        }
        let wanted = json!({ "goog:chromeOptions": { "args": flags }, "goog:loggingPrefs": { "browser": "WARNING" } });
        let session = browser.post("", json!({ "capabilities": { "alwaysMatch": wanted } }));
        browser.url += &format!("/{}", session["sessionId"].as_str().unwrap());
        browser.resize(1280, 800);
        browser
    }

    pub fn open(&self, url: &str) {
        self.post("/url", json!({ "url": url }));
    }

    pub fn reload(&self) {
        self.post("/refresh", json!({}));
    }

    /// Resizes the viewport and not the window, because a window cannot be as narrow as a phone.
    pub fn resize(&self, width: u32, height: u32) {
        let params = json!({ "width": width, "height": height, "deviceScaleFactor": 1, "mobile": false });
        self.post("/goog/cdp/execute", json!({ "cmd": "Emulation.setDeviceMetricsOverride", "params": params }));
    }

    #[track_caller]
    pub fn evaluate(&self, expression: &str) -> Value {
        self.post("/execute/sync", json!({ "script": format!("return {expression}"), "args": [] }))
    }

    /// Waits until a JavaScript expression is true.
    #[track_caller]
    pub fn wait_until(&self, expression: &str) {
        self.retry(expression, || (self.evaluate(&format!("!!({expression})")) == true).then_some(()));
    }

    /// Waits until a visible element contains `text`, and returns all the text of that element.
    #[track_caller]
    pub fn wait_for(&self, selector: &str, text: &str) -> String {
        let found = format!("{}?.textContent", find(selector, text));
        self.retry(&format!("{selector} shows {text:?}"), || self.evaluate(&found).as_str().map(String::from))
    }

    /// Waits for a visible element that contains `text`, and clicks the first such element.
    #[track_caller]
    pub fn click(&self, selector: &str, text: &str) {
        self.retry(&format!("{selector} with {text:?} takes a click"), || {
            let element = self.evaluate(&find(selector, text));
            self.try_post(&format!("/element/{}/click", element[ELEMENT].as_str()?), json!({})).ok()
        });
    }

    /// Types `keys` into the element that has the focus.
    pub fn press(&self, keys: &str) {
        let strokes = keys.chars().flat_map(|key| ["keyDown", "keyUp"].map(|way| json!({ "type": way, "value": key })));
        let keyboard = json!({ "type": "key", "id": "keyboard", "actions": Vec::from_iter(strokes) });
        self.post("/actions", json!({ "actions": [keyboard] }));
    }

    /// Presses Tab until the focus is on an element that holds `text`.
    #[track_caller]
    pub fn tab_to(&self, selector: &str, text: &str) {
        let has_focus = format!("document.activeElement === {}", find(selector, text));
        self.retry(&format!("Tab reaches {selector} with {text:?}"), || {
            self.press(TAB);
            (self.evaluate(&has_focus) == true).then_some(())
        });
    }

    /// The browser's warnings and errors since the last call: exceptions, failed requests and violations of the Content
    /// Security Policy.
    pub fn console_errors(&self) -> Vec<String> {
        let entries = self.post("/se/log", json!({ "type": "browser" }));
        entries.as_array().unwrap().iter().map(|entry| entry["message"].as_str().unwrap().to_owned()).collect()
    }

    #[track_caller]
    fn retry<T>(&self, what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
        let start = Instant::now();
        while start.elapsed() < TIMEOUT {
            if let Some(result) = attempt() {
                return result;
            }
            std::thread::sleep(Duration::from_millis(50));
        }
        let page = self.evaluate("document.body.innerText");
        panic!("still waiting until {what}, with {:?} and:\n{}", self.console_errors(), page.as_str().unwrap());
    }

    #[track_caller]
    fn post(&self, path: &str, body: Value) -> Value {
        match self.try_post(path, body) {
            Ok(value) => value,
            Err(error) => panic!("WebDriver refused {path}: {error}"),
        }
    }

    fn try_post(&self, path: &str, body: Value) -> Result<Value, Value> {
        let request = self.agent.post(format!("{}{path}", self.url)).content_type("application/json");
        let mut response = request.send(body.to_string()).unwrap();
        let mut answer: Value = serde_json::from_str(&response.body_mut().read_to_string().unwrap()).unwrap();
        if response.status().is_success() { Ok(answer["value"].take()) } else { Err(answer["value"]["message"].take()) }
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        // End the session first, so that the browser has stopped writing before its folder is removed.
        let _ = self.agent.delete(&self.url).call();
        let _ = killpg(Pid::from_raw(self.driver.id() as i32), Signal::SIGKILL);
        let _ = self.driver.wait();
    }
}

/// JavaScript for the first visible element that holds `text`.
fn find(selector: &str, text: &str) -> String {
    let (selector, text) = (json!(selector), json!(text));
    format!(
        "[...document.querySelectorAll({selector})].find(e => e.checkVisibility() && e.textContent.includes({text}))"
    )
}
