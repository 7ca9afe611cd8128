//! The JSON of Npcf_PolicyAuthorization (TS 29.514 5.6).

use std::net::IpAddr;

use serde_json::{Map, Value, json};

use super::{Bearer, Flow};
use crate::config::PcfSettings;
use crate::wire::sdp::MediaKind;
use crate::wire::service::Service;

/// IMS_SBI, MCPTT, MCVideo and MCPTT-Preemption: numbers 5, 9, 10 and 12 of clause 5.8.
const FEATURES: &str = "B10";
/// AMR-WB at its highest rate, with IPv6 headers.
const SPEECH_KILOBITS: u32 = 49;
const CONTROL_KILOBITS: u32 = 16;

/// An AppSessionContext.
pub fn creation(bearer: &Bearer, notification_uri: &str, settings: &PcfSettings) -> Value {
    let mut data = description(bearer, None, settings);
    match bearer.device {
        IpAddr::V4(ip) => data["ueIpv4"] = ip.to_string().into(),
        IpAddr::V6(ip) => data["ueIpv6"] = ip.to_string().into(),
    }
    data["notifUri"] = notification_uri.into();
    data["suppFeat"] = FEATURES.into();
    if let Some(dnn) = &settings.dnn {
        data["dnn"] = dnn.as_str().into();
    }
    json!({ "ascReqData": data })
}

/// An AppSessionContextUpdateDataPatch. It is a merge patch, in which null removes.
pub fn update(bearer: &Bearer, former: &Bearer, settings: &PcfSettings) -> Value {
    json!({ "ascReqData": description(bearer, Some(former), settings) })
}

fn description(bearer: &Bearer, former: Option<&Bearer>, settings: &PcfSettings) -> Value {
    let mut components = Map::new();
    for kind in MediaKind::ALL {
        let flows = bearer.flows[kind.index()];
        let former = former.map_or([None; 2], |former| former.flows[kind.index()]);
        let value = flows[0].map(|_| component(bearer, kind, former, settings));
        components
            .extend(value.or(former[0].map(|_| Value::Null)).map(|value| ((kind.index() + 1).to_string(), value)));
    }
    let identifier = if bearer.service == Service::McPtt { "mcpttId" } else { "mcVideoId" };
    json!({
        "afAppId": bearer.service.names().icsi,
        identifier: &*bearer.priority.namespace,
        "resPrio": reservation_priority(bearer),
        "medComponents": components,
    })
}

fn component(bearer: &Bearer, kind: MediaKind, former: [Option<Flow>; 2], settings: &PcfSettings) -> Value {
    let (name, kilobits) = match kind {
        MediaKind::Audio => ("AUDIO", SPEECH_KILOBITS),
        MediaKind::Video => ("VIDEO", settings.video_kilobits),
        MediaKind::Control => ("APPLICATION", CONTROL_KILOBITS),
    };
    let mut parts = Map::new();
    for (((flow, former), usage), number) in
        bearer.flows[kind.index()].into_iter().zip(former).zip(["NO_INFO", "RTCP"]).zip(1..)
    {
        let value = flow.map(|flow| json!({ "fNum": number, "fDescs": filters(flow), "flowUsage": usage }));
        parts.extend(value.or(former.map(|_| Value::Null)).map(|value| (number.to_string(), value)));
    }
    let (is_urgent, rate) = (bearer.urgency.is_raised(), format!("{kilobits} Kbps"));
    json!({
        "medCompN": kind.index() + 1,
        "medType": name,
        "fStatus": "ENABLED",
        "marBwDl": rate,
        "marBwUl": rate,
        "resPrio": reservation_priority(bearer),
        "preemptCap": if is_urgent { "MAY_PREEMPT" } else { "NOT_PREEMPT" },
        "preemptVuln": if is_urgent { "NOT_PREEMPTABLE" } else { "PREEMPTABLE" },
        "medSubComps": parts,
    })
}

/// Downlink and uplink, as TS 29.214 5.3.8 writes them.
fn filters(Flow { server, device }: Flow) -> [String; 2] {
    [("out", server, device), ("in", device, server)].map(|(way, from, to)| {
        format!("permit {way} 17 from {} {} to {} {}", from.ip(), from.port(), to.ip(), to.port())
    })
}

/// Both have sixteen levels, but this one counts from 1.
fn reservation_priority(bearer: &Bearer) -> String {
    format!("PRIO_{}", bearer.priority.level + 1)
}
