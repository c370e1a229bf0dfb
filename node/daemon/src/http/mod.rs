//! The HTTP API.

pub(crate) mod bodies;
mod csv;
mod guard;
mod input;
mod member;
mod metrics;
mod monitor;
mod operator;
mod page;
mod server;
mod stream;
mod table;

use arktower_api::{Error, ErrorKind};
use arktower_protocol::terms::Terms;
use arktower_protocol::wire;
use axum::Json;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use bitcoin::hex::DisplayHex;
use serde_json::{Value, json};

use self::bodies::EncodedTerms;
pub use self::bodies::{Health, Info};
pub(crate) use self::guard::Guard;
pub(crate) use self::member::routes as member;
pub(crate) use self::operator::routes as operator;
pub(crate) use self::server::{Limits, serve};
use self::table::{Route, get, post};

// Both roles have these, each with its own engine behind it.
const TERMS: Route = get("/v1/terms", "The operator's terms.");
const ADDRESS: Route = post("/v1/onchain-address", "Makes an address of the on-chain wallet.");
const TRANSACTIONS: Route = get("/v1/transactions", "The transactions that this node broadcasts.");
const CLEAR_ALARM: Route = post("/v1/alarm/clear", "Carries on after a deep reorg.");

/// Any answer but a success.
struct Failure(StatusCode, Error);

impl Failure {
    fn new(status: StatusCode, kind: ErrorKind, message: impl ToString) -> Self {
        Self(status, Error::new(kind, message))
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let status = match error.kind {
            ErrorKind::Invalid => StatusCode::BAD_REQUEST,
            ErrorKind::Unauthorized => StatusCode::UNAUTHORIZED,
            ErrorKind::NotFound => StatusCode::NOT_FOUND,
            ErrorKind::Conflict => StatusCode::CONFLICT,
            ErrorKind::InsufficientFunds => StatusCode::UNPROCESSABLE_ENTITY,
            ErrorKind::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        Self(status, error)
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let mut response = (self.0, Json(self.1)).into_response();
        if self.0 == StatusCode::UNAUTHORIZED {
            response
                .headers_mut()
                .insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        response
    }
}

fn invalid(message: impl ToString) -> Error {
    Error::new(ErrorKind::Invalid, message)
}

/// The content of a response that is text of this media type.
fn text_content(media_type: &str) -> Value {
    json!({ media_type: { "schema": { "type": "string" } } })
}

fn encode_terms(terms: &Terms) -> EncodedTerms {
    EncodedTerms { hex: wire::encode(terms).to_lower_hex_string() }
}
