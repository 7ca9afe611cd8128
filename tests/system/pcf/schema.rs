//! Validates a request to the PCF against 3GPP's OpenAPI files.

use std::error::Error;

use boon::{Compiler, Draft, SchemaIndex, Schemas, UrlLoader};
use serde_json::{Value, json};

use super::mock::{ROOT, Request};

const API: &str = "file:///TS29514_Npcf_PolicyAuthorization.yaml";

struct OpenApiLoader;

impl UrlLoader for OpenApiLoader {
    fn load(&self, url: &str) -> Result<Value, Box<dyn Error>> {
        let path = format!("{}/n5/{}", std::env::var("CONFORMANCE_DATA")?, url.rsplit('/').next().unwrap_or_default());
        let mut document = serde_norway::from_str(&std::fs::read_to_string(path)?)?;
        to_strict_json_schema(&mut document);
        Ok(document)
    }
}

/// Converts an OpenAPI schema to JSON Schema. Also forbids unknown members and unknown enumeration values. The files
/// allow those for later releases, which would hide a misspelling in Callout.
fn to_strict_json_schema(schema: &mut Value) {
    match schema {
        Value::Array(items) => items.iter_mut().for_each(to_strict_json_schema),
        Value::Object(members) => {
            members.values_mut().for_each(to_strict_json_schema);
            let referenced_file = members.get("$ref").and_then(Value::as_str).and_then(|link| link.split('#').next());
            if referenced_file.is_some_and(|file| !file.is_empty() && is_missing(file)) {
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

fn is_missing(file: &str) -> bool {
    !std::fs::exists(format!("{}/n5/{file}", std::env::var("CONFORMANCE_DATA").unwrap())).unwrap()
}

/// Finds the operation by the request's path, method and content type, and validates the body against its schema.
pub fn validate(Request { method, path, content_type, body, .. }: &Request) -> Result<(), String> {
    let segments = path.strip_prefix(ROOT).ok_or("another API")?.split('/');
    let template =
        Vec::from_iter(segments.map(|name| if name.parse::<u32>().is_ok() { "{appSessionId}" } else { name }));
    let api = OpenApiLoader.load(API).unwrap();
    let operation = api["paths"][template.join("/")].get(method.to_lowercase()).ok_or("no such operation")?;
    let Some(content_type) = content_type else {
        return if operation["requestBody"]["required"] == true { Err("no body".into()) } else { Ok(()) };
    };
    let link = operation["requestBody"]["content"][content_type]["schema"]["$ref"].as_str().ok_or("no such type")?;
    let (mut compiler, mut schemas) = (Compiler::new(), Schemas::new());
    compiler.set_default_draft(Draft::V4);
    compiler.use_loader(Box::new(OpenApiLoader));
    let schema: SchemaIndex =
        compiler.compile(&format!("{API}{link}"), &mut schemas).map_err(|error| format!("{error:#}"))?;
    schemas.validate(body, schema).map_err(|error| format!("{error:#}"))
}
