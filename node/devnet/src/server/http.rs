//! JSON-RPC 1.0 and 2.0 over HTTP, as Core speaks them.

use std::sync::Arc;

use axum::body::{Bytes, to_bytes};
use axum::extract::{Request, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};
use subtle::ConstantTimeEq;
use tokio::sync::watch;

use crate::Devnet;
use crate::error::{Code, RpcError};

const MAX_REQUEST_BYTES: usize = 32 << 20;

pub(super) struct Service {
    pub(super) devnet: Devnet,
    /// The one `Authorization` header that is let in.
    pub(super) authorization: String,
    pub(super) stop: watch::Sender<bool>,
}

pub(super) async fn handle(State(service): State<Arc<Service>>, request: Request) -> Response {
    let offered = request.headers().get(header::AUTHORIZATION).map_or(&[][..], |it| it.as_bytes());
    if !bool::from(offered.ct_eq(service.authorization.as_bytes())) {
        let challenge = [(header::WWW_AUTHENTICATE, "Basic realm=\"jsonrpc\"")];
        return (StatusCode::UNAUTHORIZED, challenge).into_response();
    }
    let Ok(body) = to_bytes(request.into_body(), MAX_REQUEST_BYTES).await else {
        return StatusCode::PAYLOAD_TOO_LARGE.into_response();
    };
    let answered = tokio::task::spawn_blocking(move || service.respond(&body)).await;
    answered.unwrap_or_else(|_| StatusCode::INTERNAL_SERVER_ERROR.into_response())
}

impl Service {
    fn respond(&self, body: &Bytes) -> Response {
        let (status, reply) = match serde_json::from_slice(body) {
            Ok(Value::Array(batch)) => {
                let replies = batch.iter().filter_map(|request| self.answer(request).1);
                (StatusCode::OK, Some(replies.collect()))
            }
            Ok(request) => self.answer(&request),
            Err(_) => reply(&Value::Null, Err(Code::Parse.says("Parse error"))),
        };
        match reply {
            Some(reply) => {
                (status, [(header::CONTENT_TYPE, "application/json")], reply.to_string())
                    .into_response()
            }
            None => StatusCode::NO_CONTENT.into_response(),
        }
    }

    fn answer(&self, request: &Value) -> (StatusCode, Option<Value>) {
        let outcome = match request["method"].as_str() {
            Some("stop") => {
                self.stop.send_replace(true);
                Ok("The devnet is stopping".into())
            }
            Some(method) => self.devnet.call(method, &request["params"]),
            None => Err(Code::Request.says("Missing method")),
        };
        reply(request, outcome)
    }
}

fn reply(request: &Value, outcome: Result<Value, RpcError>) -> (StatusCode, Option<Value>) {
    let is_modern = request["jsonrpc"] == "2.0";
    let mut reply = match is_modern {
        true => json!({"jsonrpc": "2.0", "id": request["id"]}),
        false => json!({"result": null, "error": null, "id": request["id"]}),
    };
    let status = match &outcome {
        Err(error) if error.code == Code::Request as i64 => StatusCode::BAD_REQUEST,
        Err(error) if !is_modern && error.code == Code::Method as i64 => StatusCode::NOT_FOUND,
        Err(_) if !is_modern => StatusCode::INTERNAL_SERVER_ERROR,
        _ => StatusCode::OK,
    };
    match outcome {
        Ok(result) => reply["result"] = result,
        Err(error) => reply["error"] = json!(error),
    }
    let is_notification = is_modern && request.get("id").is_none();
    (status, (!is_notification).then_some(reply))
}
