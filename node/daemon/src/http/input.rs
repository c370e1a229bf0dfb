//! What a route takes. Each kind of input both reads itself and describes itself.

use arktower_api::order::MAX_TEXT;
use arktower_dispute::evidence::{Evidence, MAX_FILE_BYTES, decode_text};
use axum::body::Bytes;
use axum::http::HeaderMap;
use schemars::{JsonSchema, SchemaGenerator};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::invalid;
use crate::engine::Answer;

pub(super) const MAX_PAGE: usize = 1000;
const DEFAULT_PAGE: usize = 100;

/// A request that has passed the guard.
pub(super) struct Call {
    /// The path's one parameter.
    pub(super) id: String,
    pub(super) query: Vec<(String, String)>,
    pub(super) headers: HeaderMap,
    pub(super) body: Bytes,
}

impl Call {
    fn number(&self, name: &str) -> Answer<Option<u64>> {
        let found = self.query.iter().find(|(key, _)| key == name);
        found.map(|(_, text)| number(name, text)).transpose()
    }
}

pub(super) fn number(name: &str, text: &str) -> Answer<u64> {
    text.trim().parse().map_err(|_| invalid(format!("{name} must be a whole number, from 0")))
}

/// The inputs of one operation of the OpenAPI document.
#[derive(Default)]
pub(super) struct Description {
    pub(super) parameters: Vec<Value>,
    pub(super) body: Option<Value>,
}

impl Description {
    fn parameter(&mut self, place: &str, name: &str, schema: Value, text: &str) {
        self.parameters
            .push(json!({ "in": place, "name": name, "schema": schema, "description": text }));
    }
}

pub(super) trait Input: Sized + Send + 'static {
    const MAX_BYTES: usize = 256 << 10;
    /// Any other query parameter is refused: `?dry_run=1` must not pay.
    const QUERY: &[&str] = &[];

    fn read(call: &Call) -> Answer<Self>;
    fn describe(_: &mut Description, _: &mut SchemaGenerator) {}
}

impl Input for () {
    fn read(_: &Call) -> Answer<Self> {
        Ok(())
    }
}

impl<A: Input, T: DeserializeOwned + JsonSchema + Send + 'static> Input for (A, Body<T>) {
    fn read(call: &Call) -> Answer<Self> {
        Ok((A::read(call)?, Body::read(call)?))
    }

    fn describe(description: &mut Description, schemas: &mut SchemaGenerator) {
        A::describe(description, schemas);
        Body::<T>::describe(description, schemas);
    }
}

/// The path's parameter, trimmed and in lower case.
pub(super) struct Id(pub(super) String);

impl Input for Id {
    fn read(call: &Call) -> Answer<Self> {
        Ok(Self(call.id.trim().to_lowercase()))
    }
}

pub(super) struct Body<T>(pub(super) T);

impl<T: DeserializeOwned + JsonSchema + Send + 'static> Input for Body<T> {
    fn read(call: &Call) -> Answer<Self> {
        let text = decode_text(&call.body).unwrap_or_default();
        let text = text.trim_start_matches('\u{feff}').trim_start();
        // An empty body does not stand for `{}`, which in an exit means every VTXO.
        if !text.starts_with('{') {
            return Err(invalid("the body must be a JSON object; send {} to take every default"));
        }
        let mut json = serde_json::Deserializer::from_str(text);
        let wrong = |cause: String| {
            invalid(format!("the body is not the JSON that this route takes: {cause}"))
        };
        let body = serde_path_to_error::deserialize(&mut json).map_err(|e| wrong(e.to_string()))?;
        json.end().map_err(|error| wrong(error.to_string()))?;
        Ok(Self(body))
    }

    fn describe(description: &mut Description, schemas: &mut SchemaGenerator) {
        description.body = Some(schemas.subschema_for::<T>().into());
    }
}

pub(super) struct IdempotencyKey(pub(super) Option<String>);

impl Input for IdempotencyKey {
    fn read(call: &Call) -> Answer<Self> {
        let mut headers = call.headers.get_all("idempotency-key").iter();
        let Some(header) = headers.next() else { return Ok(Self(None)) };
        match str::from_utf8(header.as_bytes()) {
            Ok(key)
                if (1..=MAX_TEXT).contains(&key.chars().count()) && headers.next().is_none() =>
            {
                Ok(Self(Some(key.to_owned())))
            }
            _ => Err(invalid(format!("give one Idempotency-Key, of 1 to {MAX_TEXT} characters"))),
        }
    }

    fn describe(description: &mut Description, _: &mut SchemaGenerator) {
        let schema = json!({ "type": "string", "minLength": 1, "maxLength": MAX_TEXT });
        let text =
            "The same key with the same body takes effect once, and returns the same result.";
        description.parameter("header", "Idempotency-Key", schema, text);
    }
}

pub(super) struct Page {
    pub(super) after: u64,
    pub(super) limit: usize,
}

impl Input for Page {
    const QUERY: &[&str] = &["after", "limit"];

    fn read(call: &Call) -> Answer<Self> {
        match call.number("limit")?.map_or(Ok(DEFAULT_PAGE), usize::try_from) {
            Ok(limit @ 1..=MAX_PAGE) => {
                Ok(Self { after: call.number("after")?.unwrap_or(0), limit })
            }
            _ => {
                Err(invalid(format!("limit must be from 1 to {MAX_PAGE}; get the rest with after")))
            }
        }
    }

    fn describe(description: &mut Description, _: &mut SchemaGenerator) {
        let after = json!({ "type": "integer", "minimum": 0, "default": 0 });
        description.parameter("query", "after", after, "Returns ids above this one, ascending.");
        let limit = json!({ "type": "integer", "minimum": 1, "maximum": MAX_PAGE, "default": DEFAULT_PAGE });
        description.parameter("query", "limit", limit, "The most items to return.");
    }
}

/// The last event that the caller has.
pub(super) struct Resume(pub(super) Option<u64>);

impl Input for Resume {
    const QUERY: &[&str] = &["after"];

    /// The header wins, as a browser reconnects with its first URL.
    fn read(call: &Call) -> Answer<Self> {
        Ok(Self(match call.headers.get("last-event-id") {
            Some(id) => Some(number("Last-Event-ID", id.to_str().unwrap_or_default())?),
            None => call.number("after")?,
        }))
    }

    fn describe(description: &mut Description, _: &mut SchemaGenerator) {
        let id = json!({ "type": "integer", "minimum": 0 });
        description.parameter(
            "query",
            "after",
            id.clone(),
            "Starts after this id, instead of now.",
        );
        description.parameter("header", "Last-Event-ID", id, "Takes the place of `after`.");
    }
}

impl Input for Evidence {
    const MAX_BYTES: usize = MAX_FILE_BYTES;

    fn read(call: &Call) -> Answer<Self> {
        Self::parse(&call.body).map_err(invalid)
    }

    fn describe(description: &mut Description, _: &mut SchemaGenerator) {
        let text = "An evidence file, as `arktower evidence check` reads it.";
        let required = ["bonded_key", "spends"];
        description.body =
            Some(json!({ "type": "object", "description": text, "required": required }));
    }
}
