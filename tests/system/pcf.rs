//! A stand-in PCF, which judges each request by 3GPP's OpenAPI files.

use std::error::Error;
use std::net::SocketAddr;

use boon::{Compiler, Draft, SchemaIndex, Schemas, UrlLoader};
use bytes::Bytes;
use callout::Service::{McPtt, McVideo};
use callout::{Event, Urgency};
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tokio::sync::mpsc;

use crate::lab::{Lab, PATIENCE, free_ports, loopback, to, until};

const ROOT: &str = "/npcf-policyauthorization/v1";
const API: &str = "file:///TS29514_Npcf_PolicyAuthorization.yaml";

#[derive(Debug)]
struct Request {
    method: String,
    path: String,
    content_type: Option<String>,
    body: Value,
}

struct Pcf {
    address: SocketAddr,
    requests: mpsc::UnboundedReceiver<Request>,
}

impl Pcf {
    async fn start() -> Self {
        let (listener, (sender, requests)) = (TcpListener::bind(loopback(0)).await.unwrap(), mpsc::unbounded_channel());
        let address = listener.local_addr().unwrap();
        tokio::spawn(async move {
            let mut connection = h2::server::handshake(listener.accept().await.unwrap().0).await.unwrap();
            for number in 0.. {
                let Some(Ok((request, responder))) = connection.accept().await else { break };
                tokio::spawn(answer(
                    request,
                    responder,
                    format!("http://{address}{ROOT}/app-sessions/{number}"),
                    sender.clone(),
                ));
            }
        });
        Self { address, requests }
    }

    /// One for each leg.
    async fn next_two(&mut self) -> [Request; 2] {
        let mut next = async || tokio::time::timeout(PATIENCE, self.requests.recv()).await.unwrap().unwrap();
        [next().await, next().await]
    }
}

async fn answer(
    request: http::Request<h2::RecvStream>,
    mut responder: h2::server::SendResponse<Bytes>,
    location: String,
    requests: mpsc::UnboundedSender<Request>,
) {
    let ((head, mut stream), mut body) = (request.into_parts(), Vec::new());
    while let Some(Ok(piece)) = stream.data().await {
        stream.flow_control().release_capacity(piece.len()).unwrap();
        body.extend(piece);
    }
    let response = match head.uri.path().ends_with("/app-sessions") {
        true => http::Response::builder().status(201).header("location", location),
        false => http::Response::builder().status(204),
    };
    responder.send_response(response.body(()).unwrap(), true).unwrap();
    let content_type = head.headers.get("content-type").map(|value| value.to_str().unwrap().to_owned());
    let body = if body.is_empty() { Value::Null } else { serde_json::from_slice(&body).unwrap() };
    let _ = requests.send(Request {
        method: head.method.to_string(),
        path: head.uri.path().to_owned(),
        content_type,
        body,
    });
}

struct Files;

impl UrlLoader for Files {
    fn load(&self, url: &str) -> Result<Value, Box<dyn Error>> {
        let path = format!("{}/n5/{}", std::env::var("CONFORMANCE_DATA")?, url.rsplit('/').next().unwrap_or_default());
        let mut document = serde_norway::from_str(&std::fs::read_to_string(path)?)?;
        tighten(&mut document);
        Ok(document)
    }
}

/// Makes JSON Schema of OpenAPI's. It also forbids unknown members and unknown values of an enumeration, which
/// the files allow for later releases, and which would hide a misspelling of ours.
fn tighten(schema: &mut Value) {
    match schema {
        Value::Array(items) => items.iter_mut().for_each(tighten),
        Value::Object(members) => {
            members.values_mut().for_each(tighten);
            let is_elsewhere = |file: &str| !file.is_empty() && Files::lacks(file);
            if members
                .get("$ref")
                .and_then(Value::as_str)
                .and_then(|link| link.split('#').next())
                .is_some_and(is_elsewhere)
            {
                return *schema = json!({ "not": {} });
            }
            if members.get("type") == Some(&json!("object")) && members.contains_key("properties") {
                members.entry("additionalProperties").or_insert(false.into());
            }
            if let Some(Value::Array(choices)) =
                members.get_mut("anyOf").filter(|choices| choices[0].get("enum").is_some())
            {
                choices.retain(|choice| choice["type"] != "string" || choice.get("enum").is_some());
            }
            if members.remove("nullable") == Some(true.into()) {
                *schema = json!({ "anyOf": [{ "type": "null" }, schema] });
            }
        }
        _ => {}
    }
}

impl Files {
    fn lacks(file: &str) -> bool {
        !std::fs::exists(format!("{}/n5/{file}", std::env::var("CONFORMANCE_DATA").unwrap())).unwrap()
    }
}

/// Finds the operation by the request's path, method and content type.
fn validate(Request { method, path, content_type, body }: &Request) -> Result<(), String> {
    let segments = path.strip_prefix(ROOT).ok_or("another API")?.split('/');
    let template =
        Vec::from_iter(segments.map(|name| if name.parse::<u32>().is_ok() { "{appSessionId}" } else { name }));
    let api = Files.load(API).unwrap();
    let operation = api["paths"][template.join("/")].get(method.to_lowercase()).ok_or("no such operation")?;
    let Some(content_type) = content_type else {
        return if operation["requestBody"]["required"] == true { Err("no body".into()) } else { Ok(()) };
    };
    let link = operation["requestBody"]["content"][content_type]["schema"]["$ref"].as_str().ok_or("no such type")?;
    let (mut compiler, mut schemas) = (Compiler::new(), Schemas::new());
    compiler.set_default_draft(Draft::V4);
    compiler.use_loader(Box::new(Files));
    let schema: SchemaIndex =
        compiler.compile(&format!("{API}{link}"), &mut schemas).map_err(|error| format!("{error:#}"))?;
    schemas.validate(body, schema).map_err(|error| format!("{error:#}"))
}

fn lab_with(pcf: SocketAddr) -> Lab {
    let section = format!(
        "[pcf]\nurl = 'http://{pcf}'\nnotify-url = 'http://{}/n5'\ndnn = 'mc'\n[media]",
        loopback(free_ports(1))
    );
    Lab::start(&[("[media]", &section)])
}

#[tokio::test]
#[ignore = "needs CONFORMANCE_DATA"]
async fn conformance_a_pcf_sees_valid_requests_to_create_update_and_delete() {
    let mut pcf = Pcf::start().await;
    let mut lab = lab_with(pcf.address);
    let ((alice, mut events), _bob) = (lab.connect("alice").await, lab.connect("bob").await);
    for (service, components) in [(McVideo, 3), (McPtt, 2)] {
        let mut expect = async |method: &str, priority: Value| {
            let requests = pcf.next_two().await;
            for request @ Request { body, .. } in &requests {
                assert_eq!(
                    (validate(request), &*request.method, &body["ascReqData"]["resPrio"]),
                    (Ok(()), method, &priority),
                    "{request:?}"
                );
                assert!(body.is_null() || body["ascReqData"]["medComponents"].as_object().unwrap().len() == components);
            }
            requests
        };
        let call = alice.call(to(service, "bob")).await.unwrap();
        until!(events, Event::Connected);
        let [mut creation, _] = expect("POST", "PRIO_1".into()).await;
        call.raise_emergency().await.unwrap();
        let updates = expect("PATCH", "PRIO_16".into()).await;
        until!(events, Event::UrgencyChanged(Urgency::Emergency, _));
        call.cancel_urgency().await.unwrap();
        expect("PATCH", "PRIO_1".into()).await;
        until!(events, Event::UrgencyChanged(Urgency::Normal, _));
        call.hang_up().await;
        until!(events, Event::Ended(_));
        let deletions = expect("POST", Value::Null).await;
        assert!(
            updates
                .iter()
                .all(|update| deletions.iter().any(|deletion| deletion.path == format!("{}/delete", update.path)))
        );

        creation.body["ascReqData"]["medComponents"]["1"]["medType"] = "SPEECH".into();
        assert!(validate(&creation).is_err_and(|error| error.contains("medType")), "the judge can say no");
    }
    assert_eq!(lab.counter("pcf_failures"), 0);
}

#[tokio::test]
#[ignore = "needs curl"]
async fn a_termination_request_ends_an_ordinary_call_but_no_emergency() {
    let mut pcf = Pcf::start().await;
    let lab = lab_with(pcf.address);
    let ((alice, mut events), _bob) = (lab.connect("alice").await, lab.connect("bob").await);
    let terminate = |uri: &str| {
        let body = r#"{"termCause":"PDU_SESSION_TERMINATION","resUri":"http://pcf/1"}"#;
        lab.run(&format!("curl -s --noproxy * --http2-prior-knowledge -w %{{http_code}} --json {body} {uri}/terminate"))
            .finish(0)
    };
    let uri_in = |[creation, _]: [Request; 2]| creation.body["ascReqData"]["notifUri"].as_str().unwrap().to_owned();

    alice.call(to(McPtt, "bob")).await.unwrap();
    until!(events, Event::Connected);
    let uri = uri_in(pcf.next_two().await);
    assert!(terminate(&format!("{}0", &uri[..uri.len() - 9])).ends_with("404\n"));
    assert_eq!(terminate(&uri), "204\n");
    until!(events, Event::Ended(_));
    assert!(pcf.next_two().await.iter().all(|request| request.path.ends_with("/delete")));

    let call = alice.call(to(McPtt, "bob").emergency()).await.unwrap();
    until!(events, Event::Connected);
    assert_eq!(terminate(&uri_in(pcf.next_two().await)), "204\n");
    assert!(pcf.requests.recv().await.unwrap().path.ends_with("/delete"));
    call.request_to_send().await.unwrap();
    until!(events, Event::Granted(_));
}

#[tokio::test]
async fn a_silent_or_absent_pcf_costs_no_call() {
    let silent = std::net::TcpListener::bind(loopback(0)).unwrap();
    for (address, is_absent) in [(silent.local_addr().unwrap(), false), (loopback(free_ports(1)), true)] {
        let mut lab = lab_with(address);
        let ((alice, mut events), _bob) = (lab.connect("alice").await, lab.connect("bob").await);
        let call = alice.call(to(McPtt, "bob").request_to_send()).await.unwrap();
        until!(events, Event::Granted(_));
        call.raise_emergency().await.unwrap();
        until!(events, Event::UrgencyChanged(..));
        if is_absent {
            lab.server.wait_for("calls go on without bearer priority");
        }
        call.hang_up().await;
        until!(events, Event::Ended(callout::EndReason::HungUp));
    }
}
