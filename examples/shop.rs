//! A shop that takes payments through a member's HTTP API, and uses none of arktower's code.
//!
//! Run the member with `webhook.url = "http://127.0.0.1:8080/webhook"` and a `webhook.secret`, then:
//!
//! ```sh
//! export NODE_URL=$(jq -r .api ~/.arktower/endpoint.json)
//! export NODE_TOKEN=$(cat ~/.arktower/limited-token) WEBHOOK_SECRET=...
//! cargo run --example shop
//! curl -X POST http://127.0.0.1:8080/buy/coffee    # an order, with the URI to pay
//! curl http://127.0.0.1:8080/orders/ID             # whether it is paid
//! ```
//!
//! Orders are kept in memory. A real shop commits them to its database before it answers.

use std::collections::HashMap;
use std::net::TcpListener;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, Result};
use axum::body::Bytes;
use axum::extract::{Path, State};
use axum::http::{HeaderMap, StatusCode};
use axum::routing::{get, post};
use axum::{Json, Router};
use bitcoin::hashes::{Hash, HashEngine, Hmac, HmacEngine, sha256};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use subtle::ConstantTimeEq;
use tokio::sync::Mutex;

const PRICES_SAT: [(&str, u64); 2] = [("coffee", 4_500), ("beans", 21_000)];
/// The node signs each retry afresh, so an older signature is a replay.
const MAX_AGE_S: u64 = 300;

type Reply<T> = Result<T, (StatusCode, &'static str)>;

#[derive(Clone, Serialize)]
struct Order {
    /// Its invoice's id, which is hard to guess.
    id: String,
    uri: String,
    price_sat: u64,
    /// The event after which it was paid in full, and shipped.
    paid_by_event: Option<u64>,
}

#[derive(Deserialize)]
struct Invoice {
    id: String,
    uri: String,
    /// Counts only the payments that are safe.
    paid_sat: u64,
}

pub(crate) struct Shop {
    node_url: String,
    node_token: String,
    secret: String,
    orders: Mutex<HashMap<String, Order>>,
}

impl Shop {
    pub(crate) fn new(node_url: String, node_token: String, secret: String) -> Self {
        Self { node_url, node_token, secret, orders: Mutex::default() }
    }

    #[tokio::main(flavor = "current_thread")]
    pub(crate) async fn serve(self, listener: TcpListener) -> Result<()> {
        let routes = Router::new()
            .route("/buy/{item}", post(buy))
            .route("/orders/{id}", get(order))
            .route("/webhook", post(webhook));
        listener.set_nonblocking(true)?;
        let listener = tokio::net::TcpListener::from_std(listener)?;
        Ok(axum::serve(listener, routes.with_state(Arc::new(self))).await?)
    }

    /// Makes an invoice if there is a `body`, and otherwise reads one.
    async fn invoice(&self, path: &str, body: Option<Value>) -> Reply<Invoice> {
        let url = format!("{}/v1/{path}", self.node_url);
        let bearer = format!("Bearer {}", self.node_token);
        let call = move || {
            let config = ureq::Agent::config_builder().proxy(None);
            let agent = config.timeout_global(Some(Duration::from_secs(30))).build().new_agent();
            let mut response = match body {
                Some(body) => agent.post(url).header("Authorization", bearer).send_json(body),
                None => agent.get(url).header("Authorization", bearer).call(),
            }?;
            anyhow::Ok(response.body_mut().read_json()?)
        };
        let answer = async { tokio::task::spawn_blocking(call).await? }.await;
        answer.map_err(|error| {
            eprintln!("the node failed: {error}; check NODE_URL and NODE_TOKEN");
            (StatusCode::BAD_GATEWAY, "the shop cannot reach its node; try again")
        })
    }

    /// Checks `Arktower-Signature: t=TIME,v1=HEX`, an HMAC-SHA256 of `TIME.BODY`.
    fn verify(&self, headers: &HeaderMap, body: &[u8]) -> Reply<()> {
        let forged = (StatusCode::UNAUTHORIZED, "the signature is missing or wrong");
        let header = headers.get("arktower-signature").and_then(|value| value.to_str().ok());
        let fields = header.and_then(|header| header.strip_prefix("t=")?.split_once(",v1="));
        let (time, signature) = fields.ok_or(forged)?;
        let mut hmac = HmacEngine::<sha256::Hash>::new(self.secret.as_bytes());
        hmac.input(&[time.as_bytes(), b".", body].concat());
        let expected = Hmac::from_engine(hmac).to_string();
        if !bool::from(expected.as_bytes().ct_eq(signature.as_bytes())) {
            return Err(forged);
        }
        let now = UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        if !time.parse().is_ok_and(|time| now.abs_diff(time) <= MAX_AGE_S) {
            return Err((StatusCode::UNAUTHORIZED, "the signature is stale; check both clocks"));
        }
        Ok(())
    }
}

async fn buy(State(shop): State<Arc<Shop>>, Path(item): Path<String>) -> Reply<Json<Order>> {
    let listed = PRICES_SAT.into_iter().find(|(name, _)| *name == item);
    let (_, price_sat) = listed.ok_or((StatusCode::NOT_FOUND, "we sell coffee and beans"))?;
    let request = json!({ "amount_sat": price_sat, "label": item });
    let Invoice { id, uri, .. } = shop.invoice("invoices", Some(request)).await?;
    let order = Order { id: id.clone(), uri, price_sat, paid_by_event: None };
    shop.orders.lock().await.insert(id, order.clone());
    Ok(Json(order))
}

async fn order(State(shop): State<Arc<Shop>>, Path(id): Path<String>) -> Reply<Json<Order>> {
    let order = shop.orders.lock().await.get(&id).cloned();
    order.map(Json).ok_or((StatusCode::NOT_FOUND, "there is no such order"))
}

/// An event is only a reason to look at the invoice. Nothing is added up here, so an event that
/// comes twice counts once. Any answer but a 2xx makes the node send it again.
async fn webhook(State(shop): State<Arc<Shop>>, headers: HeaderMap, body: Bytes) -> Reply<()> {
    shop.verify(&headers, &body)?;
    let event: Value = serde_json::from_slice(&body).unwrap_or_default();
    let id = event["activity"]["invoice"].as_str().unwrap_or_default();
    if !shop.orders.lock().await.contains_key(id) {
        return Ok(());
    }
    let invoice = shop.invoice(&format!("invoices/{id}"), None).await?;
    if let Some(order) = shop.orders.lock().await.get_mut(id)
        && order.paid_by_event.is_none()
        && invoice.paid_sat >= order.price_sat
    {
        order.paid_by_event = event["id"].as_u64();
        println!("order {id} is paid: ship it");
    }
    Ok(())
}

fn main() -> Result<()> {
    let setting = |name| std::env::var(name).with_context(|| format!("set {name}"));
    let shop = Shop::new(setting("NODE_URL")?, setting("NODE_TOKEN")?, setting("WEBHOOK_SECRET")?);
    let listener = TcpListener::bind("127.0.0.1:8080").context("port 8080 is not free")?;
    println!("the shop is open at http://{}", listener.local_addr()?);
    shop.serve(listener)
}
