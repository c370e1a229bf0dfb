//! The shop example, between a real customer's node and a real merchant's.

#[expect(dead_code, reason = "its `main` reads the environment and takes a fixed port")]
#[path = "../../examples/shop.rs"]
mod example;

use std::net::TcpListener;
use std::time::UNIX_EPOCH;

use arktower_api::member::Event;
use arktower_daemon::webhook_signature;
use arktower_protocol::invoice::Invoice;
use bitcoin::Amount;
use serde_json::{Value, json};

use crate::common::*;

const SECRET: &str = "a secret of the shop's";

struct Shop {
    agent: ureq::Agent,
    url: String,
}

impl Shop {
    fn buy(&self, item: &str) -> Result<Value> {
        let request = self.agent.post(format!("{}/buy/{item}", self.url));
        Ok(request.send_empty()?.body_mut().read_json()?)
    }

    fn paid_by(&self, order: &Value) -> Result<Option<u64>> {
        let request =
            self.agent.get(format!("{}/orders/{}", self.url, order["id"].as_str().unwrap()));
        let found: Value = request.call()?.body_mut().read_json()?;
        Ok(found["paid_by_event"].as_u64())
    }

    /// Posts `event` as the node would, signed with `secret` `age` seconds ago.
    fn deliver(&self, event: &Event, secret: &str, age: u64) -> Result<(u16, String)> {
        let (body, time) = (json!(event).to_string(), UNIX_EPOCH.elapsed()?.as_secs() - age);
        let signature = webhook_signature(secret, time, body.as_bytes());
        let request = self.agent.post(format!("{}/webhook", self.url));
        let request = request.header("Arktower-Signature", format!("t={time},v1={signature}"));
        let mut response = request.send(body)?;
        Ok((response.status().as_u16(), response.body_mut().read_to_string()?))
    }
}

/// Has Alice pay a part of the order, and returns the event of Bob's acceptance.
fn pay_part(net: &Net, order: &Value, amount: Amount) -> Result<Event> {
    let invoice: Invoice = order["uri"].as_str().unwrap().parse()?;
    let uri = Invoice { amount: None, ..invoice }.to_string();
    let txids = net.members[ALICE].pay_address(&uri, amount)?;
    wait_for("the payment's event", || {
        let mut events = net.members[BOB].events(0, 1_000)?.into_iter();
        Ok(events.find(|event| {
            event.kind == "payment.accepted" && event.activity.as_ref().unwrap().txids == txids
        }))
    })
}

#[test]
fn an_order_is_paid_once_its_whole_price_is_accepted() -> Result<()> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let agent = ureq::Agent::config_builder().proxy(None).http_status_as_error(false).build();
    let shop = Shop { agent: agent.new_agent(), url: format!("http://{}", listener.local_addr()?) };
    let mut layout = layout(2);
    let webhook = [format!("url={}/webhook", shop.url), format!("secret={SECRET}")];
    layout.settings.extend(webhook.map(|setting| (BOB, format!("webhook.{setting}"))));
    layout.settings.push((BOB, "webhook.events=payment.accepted,payment.settled".into()));
    let net = covered_ark(&layout, &[ALICE])?;
    let bob = &net.members[BOB];
    let token = std::fs::read_to_string(bob.folder().join("limited-token"))?;
    let server = example::Shop::new(bob.url().into(), token.trim().into(), SECRET.into());
    std::thread::spawn(move || server.serve(listener));

    // The price is 21,000, which the first part would reach if it counted twice.
    let (beans, coffee) = (shop.buy("beans")?, shop.buy("coffee")?);
    let first = pay_part(&net, &beans, sat(12_000))?;
    for _ in 0..2 {
        assert_eq!(shop.deliver(&first, SECRET, 0)?.0, 200);
    }
    assert_eq!(shop.paid_by(&beans)?, None);

    // Deliveries are in order, so once this is paid the node's own copy of `first` has come too.
    assert_eq!(shop.paid_by(&coffee)?, None);
    let whole = pay_part(&net, &coffee, sat(4_500))?;
    assert_eq!(wait_for("the coffee to be paid", || shop.paid_by(&coffee))?, whole.id);
    assert_eq!(shop.paid_by(&beans)?, None);

    let rest = pay_part(&net, &beans, sat(9_000))?;
    assert_eq!(wait_for("the beans to be paid", || shop.paid_by(&beans))?, rest.id);
    assert_eq!(shop.deliver(&first, SECRET, 0)?.0, 200);
    assert_eq!(shop.paid_by(&beans)?, Some(rest.id), "a repeat must not ship it again");

    let forged = shop.deliver(&rest, "another secret", 0)?;
    assert_eq!(forged, (401, "the signature is missing or wrong".into()));
    let replayed = shop.deliver(&rest, SECRET, 3_600)?;
    assert_eq!(replayed, (401, "the signature is stale; check both clocks".into()));
    Ok(())
}
