//! Formats the API's responses as tables and text.

use std::time::SystemTime;

use serde_json::Value;

use crate::wire::text::printable;

/// The heading of a column, and the function that makes a cell from an item.
type Column = (&'static str, fn(&Value) -> String);

macro_rules! field {
    ($name:literal) => {
        |item| text(&item[$name])
    };
}

const CALL_COLUMNS: [Column; 5] =
    [("ID", field!("id")), ("URGENCY", urgency), ("KIND", kind), ("FROM", field!("from")), ("TO", field!("to"))];

pub fn calls(page: &Value) -> String {
    let columns: [Column; 4] = [
        ("STATE", field!("state")),
        ("AGE", |call| age(&call["started"])),
        ("PARTIES", field!("participant_count")),
        ("SENDING", senders),
    ];
    table(page, &[&CALL_COLUMNS[..], &columns].concat(), "No call is running.")
}

pub fn past_calls(page: &Value) -> String {
    let columns: [Column; 3] =
        [("AGO", |call| age(&call["ended"])), ("OUTCOME", outcome), ("REASON", field!("reason"))];
    table(page, &[&CALL_COLUMNS[..], &columns].concat(), "There are none.")
}

pub fn alerts(page: &Value) -> String {
    let columns: [Column; 7] = [
        ("KIND", field!("kind")),
        ("SERVICE", field!("service")),
        ("USER", field!("user")),
        ("TARGET", field!("target")),
        ("AGE", |alert| age(&alert["since"])),
        ("REACHED", |alert| if alert["reached"] == 0 { "NOBODY".into() } else { text(&alert["reached"]) }),
        ("LOCATION", |alert| match (alert["latitude"].as_f64(), alert["longitude"].as_f64()) {
            (Some(latitude), Some(longitude)) => format!("{latitude:.5}, {longitude:.5}"),
            _ => "-".into(),
        }),
    ];
    table(page, &columns, "Nothing is outstanding.")
}

pub fn cleared(emergencies: &Value) -> String {
    let line = |emergency: &Value| {
        let [service, kind, user, target] = ["service", "kind", "user", "target"].map(|field| text(&emergency[field]));
        format!("Cleared the {service} {kind} of {user} to {target}.")
    };
    Vec::from_iter(items(emergencies).iter().map(line)).join("\n")
}

pub fn bindings(page: &Value) -> String {
    let columns: [Column; 7] = [
        ("USER", field!("user")),
        ("SERVICE", field!("service")),
        ("CLIENT", field!("client_id")),
        ("VIA", field!("via")),
        ("ADDRESS", field!("address")),
        ("EXPIRES", field!("expires")),
        ("GROUPS", field!("groups")),
    ];
    table(page, &columns, "Nobody is logged on.")
}

pub fn users(page: &Value) -> String {
    let columns: [Column; 6] = [
        ("ID", field!("id")),
        ("SOURCE", field!("source")),
        ("PROFILES", field!("profiles")),
        ("BINDINGS", field!("binding_count")),
        ("CONTACT", field!("contact")),
        ("DISABLED", field!("is_disabled")),
    ];
    table(page, &columns, "There are none.")
}

pub fn groups(page: &Value) -> String {
    let columns: [Column; 5] = [
        ("ID", field!("id")),
        ("SOURCE", field!("source")),
        ("KIND", field!("kind")),
        ("MEMBERS", |group| items(&group["members"]).len().to_string()),
        ("DISABLED", field!("is_disabled")),
    ];
    table(page, &columns, "There are none.")
}

/// Formats an object with one line for each field.
pub fn fields(object: &Value) -> String {
    let fields = object.as_object().into_iter().flatten();
    align(fields.map(|(name, value)| vec![name.trim_start_matches("is_").replace('_', " "), text(value)]).collect())
}

pub fn call(call: &Value) -> String {
    let (refusal, ladder) = (&call["refusal"], &call["ladder"]);
    let facts = [
        ("id", text(&call["id"])),
        ("urgency", urgency(call)),
        ("kind", kind(call)),
        ("from", text(&call["from"])),
        ("display name", text(&call["from_name"])),
        ("to", text(&call["to"])),
        ("source", text(&call["source"])),
        ("SIP Call-ID", text(&call["sip_call_id"])),
        ("started", text(&call["started"])),
        ("state", if call["outcome"].is_null() { text(&call["state"]) } else { outcome(call) }),
        ("media", protection(call)),
        ("reason", text(&call["reason"])),
        ("right", text(&refusal["right"])),
        ("clause", text(&refusal["clause"])),
        ("warning", text(&refusal["warning_text"])),
        ("part of", text(&call["part_of"])),
    ];
    let facts = facts.into_iter().filter(|(_, value)| value != "-").map(|(name, value)| vec![name.into(), value]);
    let participants = items(&call["participants"]).iter().map(|participant| {
        let state = if participant["is_sending"] == true { "sending".into() } else { text(&participant["state"]) };
        let lack = (participant["lacks_key"] == true).then(|| "lacks the group's key".into());
        [text(&participant["user"]), state, text(&participant["address"])].into_iter().chain(lack).collect()
    });
    let mut steps = Vec::from_iter(items(&ladder["steps"]).iter().map(|step| {
        let party = text(&ladder["parties"][step["party"].as_u64().unwrap_or_default() as usize]);
        let time = format!("{:>10.1} ms", step["at_ms"].as_f64().unwrap_or_default());
        vec![time, text(&step["label"]), if step["direction"] == "in" { "from" } else { "to" }.into(), party]
    }));
    if let Some((count @ 1.., at)) = ladder["omitted"].as_u64().zip(ladder["omitted_at"].as_u64()) {
        steps.insert(steps.len().min(at as usize), vec![String::new(), format!("({count} more)")]);
    }
    let blocks = [facts.collect(), participants.collect(), steps].map(align);
    Vec::from_iter(blocks.into_iter().filter(|block| !block.is_empty())).join("\n\n")
}

pub fn reloaded(response: &Value) -> String {
    let notes = items(&response["notices"]).iter().map(|notice| format!("\nnote: {}", text(notice)));
    let restart = Some(&response["needs_restart"]).filter(|names| !items(names).is_empty());
    let restart = restart.map(|names| format!("\nThese have changed too, and need a restart: {}", text(names)));
    ["Reloaded.".into()].into_iter().chain(restart).chain(notes).collect()
}

pub fn draining(status: &Value) -> String {
    format!("The server is draining, and exits when its calls have ended. It has {}.", status["calls_active"])
}

pub fn suspending(status: &Value) -> String {
    format!("The server has exited after saving its calls. It had {}. Start it again now.", status["calls_active"])
}

fn table(page: &Value, columns: &[Column], if_empty: &str) -> String {
    let (shown, total) = (items(&page["items"]), page["total"].as_u64().unwrap_or_default() as usize);
    if shown.is_empty() {
        return if_empty.into();
    }
    let rows = shown.iter().map(|item| columns.iter().map(|(_, cell)| cell(item)).collect());
    let names = columns.iter().map(|(name, _)| (*name).into()).collect();
    let table = align([names].into_iter().chain(rows).collect());
    let hint = format!("{} of {total}: add --all, or something to search for", shown.len());
    if page["next"].is_null() { table } else { format!("{table}\n{hint}") }
}

/// Pads the cells so that the columns line up.
fn align(rows: Vec<Vec<String>>) -> String {
    let width_of =
        |column| rows.iter().filter_map(|row| row.get(column)).map(|cell: &String| cell.chars().count()).max();
    let widths = Vec::from_iter((0..).map_while(width_of));
    let line = |row: &Vec<String>| {
        let padded = row.iter().zip(&widths).enumerate();
        String::from_iter(padded.map(|(at, (cell, width))| match at + 1 == row.len() {
            true => cell.clone(),
            false => [cell, &*" ".repeat(width + 2 - cell.chars().count())].concat(),
        }))
    };
    Vec::from_iter(rows.iter().map(line)).join("\n")
}

/// Formats a value on one line, without any character that a terminal would act on.
fn text(value: &Value) -> String {
    match value {
        Value::Null => "-".into(),
        Value::Bool(is_so) => if *is_so { "yes" } else { "no" }.into(),
        Value::String(text) => printable(&text.replace('\n', " ")).collect(),
        Value::Array(items) if items.is_empty() => "-".into(),
        Value::Array(items) => Vec::from_iter(items.iter().map(text)).join(", "),
        other => other.to_string(),
    }
}

/// The items of a JSON array. Any other value has no items.
pub fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

fn urgency(call: &Value) -> String {
    if call["urgency"] == "normal" { "-".into() } else { text(&call["urgency"]).to_uppercase() }
}

fn kind(call: &Value) -> String {
    Vec::from_iter([&call["service"], &call["kind"]].into_iter().filter(|it| !it.is_null()).map(text)).join(" ")
}

fn protection(call: &Value) -> String {
    match (call["is_protected"].as_bool(), call["protected"].as_bool()) {
        (Some(false), _) => "in clear",
        (_, Some(false)) => "in clear for some or all of the time",
        (_, Some(true)) => "encrypted from end to end",
        (_, None) => "-",
    }
    .into()
}

fn outcome(call: &Value) -> String {
    match (call["refusal"]["status"].as_u64(), call["refusal"]["warning"].as_u64()) {
        (Some(status), Some(warning)) => format!("refused {status}/{warning}"),
        (Some(status), None) => format!("refused {status}"),
        (None, _) => text(&call["outcome"]),
    }
}

fn senders(call: &Value) -> String {
    let senders = items(&call["participants"]).iter().filter(|participant| participant["is_sending"] == true);
    text(&senders.map(|sender| sender["user"].clone()).collect())
}

fn age(time: &Value) -> String {
    let since = time.as_str().and_then(|time| humantime::parse_rfc3339(time).ok());
    let seconds = since.and_then(|since| SystemTime::now().duration_since(since).ok()).unwrap_or_default().as_secs();
    format!("{}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60)
}
