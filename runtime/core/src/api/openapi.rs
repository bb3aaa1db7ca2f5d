//! The OpenAPI document, from the attributes of the handlers and the types that they name.

use std::sync::LazyLock;

use serde_json::{Map, Value, json};
use utoipa::openapi::{ComponentsBuilder, Info, License, OpenApi, Paths};
use utoipa::{PartialSchema, ToSchema};

use super::JSON;
use super::error::{ErrorBody, ErrorCode};
use super::routes::{ADMIN, routes};

/// The errors that a handler may list by their status alone.
const ERRORS: [(ErrorCode, &str); 11] = [
    (
        ErrorCode::Malformed,
        "The path, query or body does not parse, or has a part that the route does not take.",
    ),
    (ErrorCode::Unauthorized, "The token is missing or wrong."),
    (ErrorCode::NotFound, "This host knows no such thing."),
    (ErrorCode::StaleWork, "The proof of work is for an epoch that is over."),
    (ErrorCode::Pruned, "This host no longer keeps the block."),
    (ErrorCode::TooLarge, "The body or its number of transfers is over the limit."),
    (ErrorCode::UnsupportedMediaType, "The route does not take this Content-Type."),
    (ErrorCode::NotHeld, "This host does not hold the shard; `hosts` names those that do."),
    (ErrorCode::Refused, "It is against the chain's rules."),
    (ErrorCode::Busy, "Try again after Retry-After seconds."),
    (ErrorCode::Unavailable, "The host is stopping, or is not ready."),
];

/// This document
#[utoipa::path(get, path = "/openapi.json", responses(
    (status = 200, description = "OpenAPI 3.1.", body = Object),
))]
pub(super) async fn openapi() -> axum::Json<&'static Value> {
    static DOCUMENT: LazyLock<Value> = LazyLock::new(document);
    axum::Json(&DOCUMENT)
}

pub(super) fn document() -> Value {
    let mut info = Info::new("SP-Chain host API", "1");
    let about = "Every host of a cluster serves this API. A route refuses query parameters and \
                 body fields that are not listed for it. The byte formats are in docs/api.md.";
    let license = License::builder().name("MIT").identifier(Some("MIT")).build();
    (info.description, info.license) = (Some(about.to_owned()), Some(license));
    let mut api = OpenApi::new(info, Paths::new());
    let mut schemas = vec![(ErrorBody::name().into(), ErrorBody::schema())];
    ErrorBody::schemas(&mut schemas);
    for (named, paths, _) in routes() {
        schemas.extend(named);
        api.paths.merge(paths);
    }
    // The argument of a generic type gets a name, though nothing refers to it.
    schemas.retain(|(name, _)| *name != u64::name());
    api.components = Some(ComponentsBuilder::new().schemas_from_iter(schemas).build());

    let mut document = json!(api);
    document["components"]["securitySchemes"] =
        json!({"token": {"type": "http", "scheme": "bearer"}});
    document["components"]["responses"] = error_responses();
    for (path, operations) in members(&mut document["paths"]) {
        members(operations).for_each(|(_, operation)| add_shared_answers(path, operation));
    }
    tighten(&mut document);
    document
}

fn members(object: &mut Value) -> impl Iterator<Item = (&String, &mut Value)> {
    object.as_object_mut().into_iter().flatten()
}

fn error_responses() -> Value {
    let content = json!({JSON: {"schema": {"$ref": "#/components/schemas/Error"}}});
    let other = "Any other error, such as 408 for a request that took too long.";
    let mut responses = json!({"Error": {"description": other, "content": content}});
    for (code, about) in ERRORS {
        let response = &mut responses[format!("{code:?}")];
        *response = json!({"description": about, "content": content});
        if code.asks_to_retry() {
            response["headers"] = json!({"Retry-After": {"schema": {"type": "integer"}}});
        }
    }
    responses
}

/// Adds what the router and the extractors answer before a handler runs.
fn add_shared_answers(path: &str, operation: &mut Value) {
    let (is_guarded, has_body) = (path.starts_with(ADMIN), operation.get("requestBody").is_some());
    if is_guarded {
        operation["security"] = json!([{"token": []}]);
    }
    let link = |name: &str| json!({"$ref": format!("#/components/responses/{name}")});
    let responses = &mut operation["responses"];
    for (code, _) in ERRORS {
        let is_shared = match code {
            ErrorCode::Malformed => true,
            ErrorCode::Unauthorized => is_guarded,
            ErrorCode::TooLarge | ErrorCode::UnsupportedMediaType => has_body,
            _ => false,
        };
        if is_shared || responses.get(code.status().as_str()).is_some() {
            responses[code.status().as_str()] = link(&format!("{code:?}"));
        }
    }
    responses["default"] = link("Error");
    responses.sort_all_objects();
}

/// Mends what utoipa derives. An unsigned number has the format of a signed one, which is too
/// small. A tuple may be short. A struct with flattened fields is an `allOf`, in which no part
/// lists all keys.
fn tighten(value: &mut Value) {
    let object = match value {
        Value::Array(items) => return items.iter_mut().for_each(tighten),
        Value::Object(object) => object,
        _ => return,
    };
    object.values_mut().for_each(tighten);
    if object.get("minimum").is_some_and(|least| least == 0) {
        let is_narrow = object.shift_remove("format").is_some_and(|format| format == "int32");
        object.insert("maximum".into(), json!(if is_narrow { u32::MAX.into() } else { u64::MAX }));
    }
    if let Some(count) = object.get("prefixItems").and_then(Value::as_array).map(Vec::len) {
        object.extend(["minItems", "maxItems"].map(|key| (key.to_owned(), count.into())));
    }
    let is_struct = |part: &Value| part.get("properties").is_some();
    if let Some(Value::Array(parts)) = object.get("allOf")
        && parts.iter().all(is_struct)
    {
        let properties = parts.iter().filter_map(|part| part["properties"].as_object().cloned());
        let required = parts.iter().filter_map(|part| part["required"].as_array().cloned());
        let (properties, required) =
            (Map::from_iter(properties.flatten()), Vec::from_iter(required.flatten()));
        object.shift_remove("allOf");
        let merged = [
            ("type", json!("object")),
            ("required", required.into()),
            ("properties", properties.into()),
        ];
        object.extend(merged.map(|(key, value)| (key.to_owned(), value)));
    }
}
