//! The JSON bodies of Npcf_PolicyAuthorization (TS 29.514 5.6).

use serde_json::{Map, Value, json};

use super::bearer::{Bearer, IpFlow};
use crate::config::PcfSettings;
use crate::wire::{MediaKind, Service};

/// The feature numbers of TS 29.514 5.8.
const IMS_SBI: u32 = 5;
const MCPTT: u32 = 9;
const MCVIDEO: u32 = 10;
const MCPTT_PREEMPTION: u32 = 12;
const PATCH_CORRECTION: u32 = 28;
/// AMR-WB at its highest rate, with IPv6 headers.
const SPEECH_KILOBITS: u32 = 49;
const CONTROL_KILOBITS: u32 = 16;

pub const FAILED_ALLOCATION: &str = "FAILED_RESOURCES_ALLOCATION";

/// One form of the request for a bearer. Several are tried, because a PCF refuses the whole request if it does not
/// accept one component.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RequestVariant {
    /// The media type of floor or transmission control. `None` leaves that component out.
    pub control: Option<&'static str>,
    /// Whether the request names the configured QoS references.
    pub has_references: bool,
}

/// The features that both the PCF and Callout support, as a bit mask.
#[derive(Clone, Copy)]
pub struct Features(u64);

impl RequestVariant {
    /// The media type of the control stream in the SDP. Open5GS knows only CONTROL, and grants CONTROL only to some
    /// subscribers.
    pub const APPLICATION: &str = "APPLICATION";

    /// The variants for a bearer, in order of preference.
    pub fn all_for(bearer: &Bearer, settings: &PcfSettings) -> Vec<Self> {
        let controls = [None, Some("CONTROL"), Some(Self::APPLICATION)];
        let controls = &controls[..if bearer.flows[MediaKind::Control.index()].is_some() { 3 } else { 1 }];
        let has_any = bearer.references(settings).iter().any(Option::is_some);
        let with = |has_references| controls.iter().rev().map(move |&control| Self { control, has_references });
        with(true).filter(|_| has_any).chain(with(false)).collect()
    }
}

impl Features {
    /// Reads the features from an AppSessionContext. The standard puts them in the response data, but Open5GS puts them
    /// in its copy of the request data.
    pub fn in_response(context: &Value) -> Self {
        let digits = ["ascRespData", "ascReqData"].into_iter().find_map(|data| context[data]["suppFeat"].as_str());
        let last = |digits: &str| u64::from_str_radix(digits.get(digits.len().saturating_sub(16)..)?, 16).ok();
        Self(digits.and_then(last).unwrap_or_default())
    }

    /// Without this feature, the PCF ignores the priority in a request.
    pub fn has_priority_for(self, service: Service) -> bool {
        self.has(if service == Service::McPtt { MCPTT } else { MCVIDEO })
    }

    /// Without this feature, the PCF may respond with 200 to a PATCH that it has not understood.
    pub fn has_updates(self) -> bool {
        self.has(PATCH_CORRECTION)
    }

    fn has(self, number: u32) -> bool {
        self.0 >> (number - 1) & 1 == 1
    }
}

/// The AppSessionContext that creates a session.
pub fn create_body(bearer: &Bearer, variant: RequestVariant, notification_uri: &str, settings: &PcfSettings) -> Value {
    let mut data = description(bearer, variant, settings);
    data[if bearer.device.is_ipv4() { "ueIpv4" } else { "ueIpv6" }] = bearer.device.to_string().into();
    data["notifUri"] = notification_uri.into();
    data["evSubsc"] = json!({ "events": [{ "event": FAILED_ALLOCATION }], "notifUri": notification_uri });
    let features = [IMS_SBI, MCPTT, MCVIDEO, MCPTT_PREEMPTION, PATCH_CORRECTION].map(|number| 1_u64 << (number - 1));
    data["suppFeat"] = format!("{:X}", features.iter().sum::<u64>()).into();
    if let Some(dnn) = &settings.dnn {
        data["dnn"] = dnn.as_str().into();
    }
    json!({ "ascReqData": data })
}

/// The AppSessionContextUpdateDataPatch for a bearer that has the same flows and QoS references as before.
pub fn update_body(bearer: &Bearer, variant: RequestVariant, settings: &PcfSettings) -> Value {
    json!({ "ascReqData": description(bearer, variant, settings) })
}

fn description(bearer: &Bearer, variant: RequestVariant, settings: &PcfSettings) -> Value {
    let numbered =
        |kind: MediaKind| Some(((kind.index() + 1).to_string(), component(bearer, kind, variant, settings)?));
    let components = Map::from_iter(MediaKind::ALL.into_iter().filter_map(numbered));
    let identifier = if bearer.service == Service::McPtt { "mcpttId" } else { "mcVideoId" };
    json!({
        "afAppId": bearer.service.names().icsi,
        identifier: &*bearer.priority.namespace,
        "resPrio": reservation_priority(bearer),
        "medComponents": components,
    })
}

fn component(bearer: &Bearer, kind: MediaKind, variant: RequestVariant, settings: &PcfSettings) -> Option<Value> {
    let flows = bearer.flows[kind.index()]?;
    let (name, kilobits) = match kind {
        MediaKind::Audio => ("AUDIO", SPEECH_KILOBITS),
        MediaKind::Video => ("VIDEO", settings.video_kilobits),
        MediaKind::Control => (variant.control?, CONTROL_KILOBITS),
    };
    let part = |number: u8, flow, usage| json!({ "fNum": number, "fDescs": filters(flow), "flowUsage": usage });
    let mut parts = json!({ "1": part(1, flows.main, "NO_INFO") });
    if let Some(rtcp) = flows.rtcp {
        parts["2"] = part(2, rtcp, "RTCP");
    }
    let (is_urgent, rate) = (bearer.urgency.is_raised(), format!("{kilobits} Kbps"));
    let mut component = json!({
        "medCompN": kind.index() + 1,
        "medType": name,
        "fStatus": "ENABLED",
        "marBwDl": rate,
        "marBwUl": rate,
        "resPrio": reservation_priority(bearer),
        "preemptCap": if is_urgent { "MAY_PREEMPT" } else { "NOT_PREEMPT" },
        "preemptVuln": if is_urgent { "NOT_PREEMPTABLE" } else { "PREEMPTABLE" },
        "medSubComps": parts,
    });
    if let Some(reference) = bearer.references(settings)[kind.index()].filter(|_| variant.has_references) {
        component["qosReference"] = reference.into();
    }
    Some(component)
}

/// The downlink filter and the uplink filter, in the form of TS 29.214 5.3.8.
fn filters(IpFlow { server, device }: IpFlow) -> [String; 2] {
    [("out", server, device), ("in", device, server)].map(|(direction, from, to)| {
        format!("permit {direction} 17 from {} {} to {} {}", from.ip(), from.port(), to.ip(), to.port())
    })
}

/// Resource-Priority and `resPrio` both have sixteen levels, but `resPrio` counts from 1.
fn reservation_priority(bearer: &Bearer) -> String {
    format!("PRIO_{}", bearer.priority.level + 1)
}
