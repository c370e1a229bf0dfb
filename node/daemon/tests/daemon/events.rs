//! The event stream and webhooks.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, channel};

use arktower_api::member::Event;
use arktower_daemon::{Role, webhook_signature};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ServerConfig, ServerConnection, StreamOwned};

use crate::world::{PATIENCE, World, evidence, until};

const SECRET: &str = "sixteen-or-more-characters";

#[test]
fn a_stream_resumes_across_a_restart_without_a_gap() {
    let world = World::on_chain(Role::Member);
    let (node, client) = world.start(&[]);
    world.fund(&client);
    world.withdraw(&client);
    let before = client.events(0, 1000).unwrap().last().unwrap().id;
    let mut live = client.stream(None).unwrap();
    world.withdraw(&client);
    let seen = live.next().unwrap().unwrap();
    assert_eq!((seen.id, &*seen.kind), (before + 1, "activity.done"));
    node.stop().unwrap();
    assert!(live.next().is_none());

    let (node, client) = world.start(&[]);
    world.withdraw(&client);
    let mut resumed = client.stream(Some(seen.id)).unwrap();
    client.submit_evidence(&evidence("guilty-plain")).unwrap();
    let missed = client.events(seen.id, 1000).unwrap();
    assert!(missed.len() >= 2);
    assert_eq!(resumed.by_ref().take(missed.len()).map(Result::unwrap).collect::<Vec<_>>(), missed);
    assert_eq!(client.stream(Some(0)).unwrap().next().unwrap().unwrap().id, 1);
    node.stop().unwrap();
}

/// A shop that checks each signature, and gives `statuses` in turn, then 200.
fn shop(statuses: &'static [u16]) -> (String, Receiver<Event>) {
    let (listener, (sender, events)) = (TcpListener::bind("127.0.0.1:0").unwrap(), channel());
    let url = format!("http://{}/hook", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for (stream, status) in listener.incoming().zip(statuses.iter().chain([200].iter().cycle()))
        {
            let mut reader = BufReader::new(stream.unwrap());
            let lines = reader.by_ref().lines().map(|line| line.unwrap().to_lowercase());
            let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
            assert_eq!(head[0], "post /hook http/1.1", "it followed the redirect");
            let header = |name| head.iter().find_map(|line| line.strip_prefix(name)).unwrap();
            let mut body = vec![0; header("content-length: ").parse().unwrap()];
            reader.read_exact(&mut body).unwrap();
            let (time, signature) = header("arktower-signature: t=").split_once(",v1=").unwrap();
            assert_eq!(signature, webhook_signature(SECRET, time.parse().unwrap(), &body));
            _ = sender.send(serde_json::from_slice(&body).unwrap());
            let rest = "Location: /moved\r\nConnection: close\r\nContent-Length: 0\r\n\r\n";
            write!(reader.get_mut(), "HTTP/1.1 {status} X\r\n{rest}").unwrap();
        }
    });
    (url, events)
}

#[test]
fn webhooks_come_in_order_until_they_are_taken_and_not_again() {
    let (world, (url, hooks)) = (World::on_chain(Role::Member), shop(&[500, 302]));
    let (url, secret) = (format!("webhook.url={url}"), format!("webhook.secret={SECRET}"));
    let settings = [&*url, &secret, "webhook.events=activity.*"];
    let next = || hooks.recv_timeout(PATIENCE).unwrap().activity.map(|activity| activity.id);

    let (node, client) = world.start(&settings);
    world.fund(&client);
    world.withdraw(&client);
    world.withdraw(&client);
    assert_eq!([next(), next(), next(), next()], [1, 1, 1, 2].map(Some));
    let metrics = until("the cursor", || {
        client.metrics().ok().filter(|text| text.contains("\narktower_webhook_backlog 0\n"))
    });
    assert!(metrics.contains("\narktower_webhook_failures_total 2\n"));
    node.stop().unwrap();

    // While the webhook is off, one event that it filters out and one that it wants.
    let (node, client) = world.start(&[]);
    client.submit_evidence(&evidence("guilty-plain")).unwrap();
    world.withdraw(&client);
    node.stop().unwrap();
    let _running = world.start(&settings);
    assert_eq!(next(), Some(3));
}

#[test]
fn an_https_receiver_gets_an_event_only_if_its_certificate_is_trusted() {
    // A certificate for 127.0.0.1 and its key, made for this test.
    let pem = include_bytes!("tls/shop.pem");
    let (certificate, key) =
        (CertificateDer::from_pem_slice(pem), PrivateKeyDer::from_pem_slice(pem));
    #[allow(deprecated, reason = "there is only one provider to choose")]
    let tls = ServerConfig::builder().with_no_client_auth();
    let tls = Arc::new(tls.with_single_cert(vec![certificate.unwrap()], key.unwrap()).unwrap());
    let (listener, (sender, heard)) = (TcpListener::bind("127.0.0.1:0").unwrap(), channel());
    let url = format!("webhook.url=https://{}/hook", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for stream in listener.incoming() {
            let stream =
                StreamOwned::new(ServerConnection::new(tls.clone()).unwrap(), stream.unwrap());
            _ = sender.send(BufReader::new(stream).lines().next().and_then(Result::ok));
        }
    });

    let (world, secret) = (World::blind(Role::Member), format!("webhook.secret={SECRET}"));
    let (node, client) = world.start(&[&url, &secret]);
    client.submit_evidence(&evidence("guilty-plain")).unwrap();
    assert_eq!(heard.recv_timeout(PATIENCE).unwrap(), None);
    node.stop().unwrap();
    let trust = concat!("webhook.ca_file=", env!("CARGO_MANIFEST_DIR"), "/tests/daemon/tls/ca.pem");
    let _running = world.start(&[&url, &secret, trust]);
    assert_eq!(until("the event", || heard.try_recv().ok()?), "POST /hook HTTP/1.1");
}

#[test]
fn the_signature_is_what_openssl_computes() {
    // printf '1700000000.{}' | openssl dgst -sha256 -hmac secret
    assert_eq!(
        webhook_signature("secret", 1_700_000_000, b"{}"),
        "b8569b78799ff9e3cbff0fc2d63a33a2b57f3282abd07c37ae5e8e7d79a5f163"
    );
}
