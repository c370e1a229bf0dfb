//! The API's guard, its errors, and a member's routes.

use arktower_api::ErrorKind;
use arktower_api::member::NewInvoice;
use arktower_api::order::Order;
use arktower_daemon::{Client, Role};
use bitcoin::Amount;
use serde_json::Value;

use crate::world::{World, assert_refused, evidence, http, payout, until};

/// Each operation of the node's OpenAPI document, as `METHOD path`.
pub(crate) fn operations(client: &Client) -> Vec<String> {
    let (document, mut lines) = (client.openapi().unwrap(), Vec::new());
    for (path, item) in document["paths"].as_object().unwrap() {
        let methods = item.as_object().unwrap().keys();
        lines.extend(methods.map(|method| format!("{} {path}", method.to_uppercase())));
    }
    lines
}

#[test]
fn every_route_but_health_needs_the_token() {
    for role in [Role::Member, Role::Operator] {
        let world = World::blind(role);
        let (node, client) = world.start(&[]);
        let (token, lines) = (world.token(), operations(&client));
        assert!(lines.len() > 20);
        for line in lines.iter().filter(|line| *line != "GET /v1/health") {
            let line = line.replace("{id}", "1").replace("{key}", "1");
            assert_refused(http(&node, &line, &[], b""), 401, "Authorization: Bearer");
        }
        for wrong in [&token[1..], &format!("{token}0"), &"0".repeat(64)] {
            let error = Client::new(client.url(), wrong).info().unwrap_err();
            assert!(error.kind() == ErrorKind::Unauthorized && error.to_string().contains("wrong"));
        }
        let (status, health) = http(&node, "GET /v1/health", &[], b"");
        assert_eq!((status, &health["problems"][0]), (503, &Value::from("chain_blind")));
        assert!(!client.health().unwrap().ok);
    }
}

#[test]
fn the_limited_token_opens_invoices_events_and_metrics_only() {
    let till = [
        "GET /v1/events",
        "GET /v1/events/stream",
        "POST /v1/invoices",
        "GET /v1/invoices/{id}",
        "GET /v1/invoices/{id}/qr.svg",
        "GET /v1/metrics",
    ];
    for role in [Role::Member, Role::Operator] {
        let world = World::blind(role);
        let (node, client) = world.start(&[]);
        let token = std::fs::read_to_string(world.folder.path().join("limited-token")).unwrap();
        let bearer = format!("Bearer {token}");
        for line in operations(&client).iter().filter(|line| *line != "GET /v1/health") {
            // The unknown parameter ends a call that has got past the guard.
            let call = line.replace("{id}", "1").replace("{key}", "1") + "?unknown=1";
            let answer = http(&node, &call, &[("Authorization", &bearer)], b"");
            if till.contains(&line.as_str()) {
                assert_refused(answer, 400, "unknown query parameter");
            } else {
                assert_refused(answer, 403, "the limited token");
            }
        }
    }
}

#[test]
fn other_sites_are_refused_even_with_the_token() {
    let world = World::blind(Role::Member);
    let (node, client) = world.start(&["api.hosts=till.example"]);
    let bearer = format!("Bearer {}", world.token());
    let ask = |header| http(&node, "GET /v1/info", &[("Authorization", &bearer), header], b"");
    for host in ["other.example", "localhost.other.example", "127.0.0.1.other.example", "192.0.2.1"]
    {
        assert_refused(ask(("Host", host)), 403, "api.hosts");
    }
    for origin in ["http://other.example", "null", "http://127.0.0.1:1"] {
        assert_refused(ask(("Origin", origin)), 403, "another origin");
    }
    for host in ["localhost:8", "[::1]:8", "TILL.example"] {
        assert_eq!(ask(("Host", host)).0, 200, "{host}");
    }
    assert_eq!(ask(("Origin", client.url())).0, 200);
    assert_refused(
        http(&node, "GET /v1/health", &[("Host", "other.example")], b""),
        403,
        "api.hosts",
    );
}

#[test]
fn every_failure_is_an_error_body_with_its_cause() {
    let world = World::blind(Role::Member);
    let (node, _) = world.start(&[]);
    let (bearer, large) = (format!("Bearer {}", world.token()), " ".repeat((256 << 10) + 1));
    for (line, body, status, cause) in [
        ("POST /v1/pay", "{\"to\":", 400, "EOF"),
        ("POST /v1/pay", "{}", 400, "missing field `to`"),
        ("POST /v1/board", "{\"amount_sat\":0.5}", 400, "amount_sat: invalid type"),
        ("POST /v1/exit", "{\"vtxo\":[]}", 400, "unknown field `vtxo`"),
        ("POST /v1/exit", "", 400, "must be a JSON object"),
        ("POST /v1/exit", "{} {}", 400, "trailing"),
        ("POST /v1/exit?quote=true", "{}", 400, "unknown query parameter"),
        ("POST /v1/exit", "{}", 422, "no VTXO"),
        ("POST /v1/exit", &large, 413, "262144 bytes"),
        ("POST /v1/evidence", "{}", 400, "bonded_key is missing"),
        ("GET /v1/history?limit=0", "", 400, "from 1 to 1000"),
        ("GET /v1/history?after=-1", "", 400, "whole number"),
        ("GET /v1/history/9", "", 404, "no such entry"),
        ("GET /v1/history/%ff", "", 400, "UTF-8"),
        ("GET /v1/events/stream?after=999", "", 400, "latest event"),
        ("GET /v1/operator/status", "", 404, "no such route"),
        ("GET /v1/pay", "", 405, "another method"),
    ] {
        assert_refused(
            http(&node, line, &[("Authorization", &bearer)], body.as_bytes()),
            status,
            cause,
        );
    }
}

#[test]
fn an_invoice_has_a_qr_code_and_evidence_shows_in_the_health() {
    let world = World::blind(Role::Member);
    let (_node, client) = world.start(&[]);
    let request = NewInvoice { label: Some("<script>".into()), ..NewInvoice::default() };
    let invoice = client.create_invoice(&request).unwrap();
    assert_eq!(client.invoice(&format!(" {} ", invoice.id.to_uppercase())).unwrap(), invoice);
    let svg = client.invoice_qr(&invoice.id).unwrap();
    assert!(svg.contains("<svg") && !svg.contains("script"));
    assert_eq!(client.invoice("../status").unwrap_err().kind(), ErrorKind::NotFound);

    let innocent = client.submit_evidence(&evidence("innocent-two-outputs")).unwrap_err();
    assert!(innocent.to_string().contains("no double-sign"), "{innocent}");
    assert!(client.metrics().unwrap().contains("arktower_problem{problem=\"double_sign\"} 0\n"));
    client.submit_evidence(&evidence("guilty-plain")).unwrap();
    assert!(client.metrics().unwrap().contains("arktower_problem{problem=\"double_sign\"} 1\n"));
    assert!(client.health().unwrap().problems.contains(&"double_sign".into()));
}

#[test]
fn an_order_is_quoted_takes_effect_once_and_is_exported() {
    let world = World::on_chain(Role::Member);
    let (_node, client) = world.start(&[]);
    world.fund(&client);
    let [order, other] = [21_000, 22_000].map(|sats| Order::Withdraw(payout(&client, sats)));
    let quote = until("a quote", || client.quote(&order).ok());
    assert_eq!(quote.amount_sat, Amount::from_sat(21_000));
    assert_eq!(client.history(0, 10).unwrap(), []);

    let first = client.execute(&order, Some("order 1")).unwrap();
    assert_eq!(client.execute(&order, Some("order 1")).unwrap().id, first.id);
    assert_eq!(client.execute(&other, Some("order 1")).unwrap_err().kind(), ErrorKind::Conflict);
    let second = client.execute(&other, None).unwrap();
    let ids = |after| client.history(after, 1).unwrap().iter().map(|a| a.id).collect::<Vec<_>>();
    assert_eq!([ids(0), ids(first.id), ids(second.id)], [vec![first.id], vec![second.id], vec![]]);

    let csv = client.history_csv().unwrap();
    let rows: Vec<Vec<_>> = csv.lines().map(|row| row.split(',').collect()).collect();
    assert_eq!(rows.iter().map(Vec::len).collect::<Vec<_>>(), [12; 3]);
    assert_eq!(
        rows[1][2..6],
        ["withdraw", "in_progress", "21000", &quote.fee_sat.to_sat().to_string()]
    );
    assert_eq!(rows[2][9], second.txids[0].to_string());
}
