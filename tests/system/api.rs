//! Helpers that send requests to a lab's admin API. Every response from `/api/v1/` is checked against the OpenAPI
//! document.

use std::cell::RefCell;

use serde_json::{Value, json};
use ureq::http::Request;

use crate::lab::{Lab, TIMEOUT, TOKEN, wait_until};

pub const OPENAPI_DOCUMENT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/openapi.json");

impl Lab {
    /// Sends an HTTP request, and returns the status and the body. `request` is a method, a space and a path.
    pub fn http(&self, request: &str, headers: &[(&str, &str)], body: &str) -> (u16, String) {
        let (method, path) = request.split_once(' ').unwrap();
        let agent = ureq::Agent::config_builder().proxy(None).http_status_as_error(false).timeout_global(Some(TIMEOUT));
        let request = Request::builder().method(method).uri(format!("http://{}{path}", self.admin));
        let request = headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
        let request = self
            .namespace
            .iter()
            .fold(request, |request, _| request.header("authorization", format!("Bearer {TOKEN}")));
        let mut response = agent.build().new_agent().run(request.body(body).unwrap()).unwrap();
        (response.status().as_u16(), response.body_mut().read_to_string().unwrap())
    }

    /// Sends a JSON request to `path`, which is relative to `/api/v1/`. Returns the status and the body.
    #[track_caller]
    pub fn api(&self, method: &str, path: &str, body: &Value) -> (u16, Value) {
        let (path, body) = (format!("/api/v1/{path}"), if body.is_null() { String::new() } else { body.to_string() });
        let (status, text) = self.http(&format!("{method} {path}"), &[("content-type", "application/json")], &body);
        let answer = if text.is_empty() { Value::Null } else { serde_json::from_str(&text).unwrap() };
        assert_matches_openapi(method, &path, status, &answer);
        (status, answer)
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Value {
        let (status, answer) = self.api("GET", path, &Value::Null);
        assert_eq!(status, 200, "{answer}");
        answer
    }

    /// Polls a list until an item meets the condition, and returns the first such item.
    #[track_caller]
    pub fn wait_for_item(&self, path: &str, condition: impl Fn(&Value) -> bool) -> Value {
        let found = RefCell::new(None);
        wait_until(&format!("{path} has it"), || {
            found.replace(self.get(path)["items"].as_array().unwrap().iter().find(|item| condition(item)).cloned());
            found.borrow().is_some()
        });
        found.take().unwrap()
    }

    /// The value of a metric. `series` includes the labels, exactly as `/metrics` prints them.
    #[track_caller]
    pub fn metric(&self, series: &str) -> f64 {
        let (_, scrape) = self.http("GET /metrics", &[], "");
        let value = scrape.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok());
        value.unwrap_or_else(|| panic!("no {series} in:\n{scrape}"))
    }

    /// Runs `callout ctl`, checks its exit status, and returns its output.
    #[track_caller]
    pub fn ctl(&self, arguments: &str, status: i32) -> String {
        self.run(&format!("callout ctl --config lab.toml {arguments}")).finish(status)
    }

    /// Replaces the first occurrence of `from` in the configuration file.
    #[track_caller]
    pub fn edit(&self, from: &str, to: &str) {
        let text = std::fs::read_to_string(self.path("lab.toml")).unwrap();
        assert!(text.contains(from), "the lab has no {from}");
        std::fs::write(self.path("lab.toml"), text.replacen(from, to, 1)).unwrap();
    }
}

pub fn ladder_labels(call: &Value) -> Vec<String> {
    let steps = call["ladder"]["steps"].as_array().unwrap().iter();
    steps
        .map(|step| {
            format!("{} {} {}", step["party"], step["direction"].as_str().unwrap(), step["label"].as_str().unwrap())
        })
        .collect()
}

#[track_caller]
fn assert_matches_openapi(method: &str, path: &str, status: u16, answer: &Value) {
    let document: Value = serde_json::from_slice(&std::fs::read(OPENAPI_DOCUMENT).unwrap()).unwrap();
    let segments = Vec::from_iter(path.split('?').next().unwrap().split('/'));
    let fits = |template: &str| {
        let own = Vec::from_iter(template.split('/'));
        own.len() == segments.len() && own.iter().zip(&segments).all(|(own, given)| own == given || *own == "{id}")
    };
    let (_, route) = document["paths"].as_object().unwrap().iter().find(|(template, _)| fits(template)).unwrap();
    let responses = &route[method.to_lowercase()]["responses"];
    let response = responses.get(status.to_string()).or(responses.get(format!("{}XX", status / 100)));
    let response = response.unwrap_or_else(|| panic!("{method} {path} is not said to give {status}"));
    let schema = response.pointer("/content/application~1json/schema").cloned().unwrap_or(json!({ "type": "null" }));
    let (mut compiler, mut schemas) = (boon::Compiler::new(), boon::Schemas::new());
    compiler
        .add_resource("file:///answer.json", json!({ "allOf": [schema], "components": document["components"] }))
        .unwrap();
    let index = compiler.compile("file:///answer.json", &mut schemas).unwrap();
    schemas.validate(answer, index).unwrap_or_else(|error| panic!("{method} {path}: {error:#}\n{answer:#}"));
}
