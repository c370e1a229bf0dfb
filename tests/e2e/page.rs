//! The web page in Chromium. One Ark serves the whole story, from an empty page to a Slash.
//!
//! With `SCREENSHOTS` naming a folder, each state is saved there at each width.

mod browser;

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;

use arktower_api::order::Pay;
use arktower_daemon::parse_amount;
use serde_json::json;

use self::browser::{Browser, OTHER_NAME};
use crate::common::*;

const HOSTILE: &str = "<img src=x onerror=alert(1)></bdi><b>&amp;\u{202e}";

#[test]
fn the_page_follows_an_ark_from_empty_to_slashed() -> Result<()> {
    let mut net = plain_ark(&layout(4), &[ALICE, CAROL])?;
    let tab = &mut Browser::start()?;
    other_sites_are_refused(tab, &net.members[BOB])?;
    tab.faults.clear();
    tab.requests.clear();

    only_the_token_unlocks(tab, &net.members[BOB])?;
    types_match_the_api(&net)?;
    amounts_read_as_on_the_command_line(tab)?;
    tab.see("#state", "Not accepting instant payments.")?;
    tab.see("#history", "No payments yet")?;
    tab.see("#peers", "No peers yet")?;
    look(tab, "empty")?;

    net.set_up_instance(&instance())?;
    invoices_turn_to_accepted(tab, &net)?;
    labels_stay_text(tab, &net)?;
    the_operators_page_fills(tab, &net)?;
    tab.open(&address(&net.members[BOB])?)?;
    a_dispute_is_drawn(tab, &mut net)?;
    trouble_is_named(tab, &mut net)?;

    assert_eq!(json!(tab.faults), json!([]));
    let (bob, token) = (net.members[BOB].url(), token(&net.members[BOB])?);
    assert!(tab.requests.contains(&format!("{bob}/v1/events/stream")));
    for url in &tab.requests {
        let is_from = |node: &str| url.trim_start_matches("blob:").starts_with(&format!("{node}/"));
        assert!((is_from(bob) || is_from(net.operator.url())) && !url.contains(&token), "{url}");
    }
    assert!(!std::fs::read_to_string(net.members[BOB].log())?.contains(&token));
    Ok(())
}

fn token(node: &Node) -> Result<String> {
    Ok(std::fs::read_to_string(node.folder().join("token"))?.trim().to_owned())
}

fn address(node: &Node) -> Result<String> {
    Ok(format!("{}/#token={}", node.url(), token(node)?))
}

/// Checks at each width that nothing sticks out, and that no gap in the data shows.
fn look(tab: &mut Browser, state: &str) -> Result<()> {
    let sticking_out = "[...document.querySelectorAll('html, .card, .notice')]
        .filter(e => e.scrollWidth > e.clientWidth).map(e => e.innerText)";
    for (width, scheme) in [(320, "light"), (390, "dark"), (800, "dark"), (1200, "light")] {
        tab.resize(width, scheme)?;
        if let Ok(folder) = std::env::var("SCREENSHOTS") {
            std::fs::write(format!("{folder}/{state}-{width}.png"), tab.screenshot()?)?;
        }
        assert_eq!(tab.eval(sticking_out)?, json!([]), "{state} at {width}");
    }
    let text = tab.text("body")?;
    let gaps = ["undefined", "null", "NaN", "Infinity", "[object"];
    assert!(!gaps.iter().any(|gap| text.contains(gap)), "{text}");
    Ok(())
}

/// Serves an empty page with no policy of its own, on another port.
fn other_site() -> Result<String> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let url = format!("http://{}/", listener.local_addr()?);
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            std::thread::spawn(move || {
                BufReader::new(&stream).lines().map_while(Result::ok).find(String::is_empty);
                stream.write_all(b"HTTP/1.0 200 OK\r\nContent-Type: text/html\r\n\r\n<body>")
            });
        }
    });
    Ok(url)
}

fn other_sites_are_refused(tab: &mut Browser, node: &Node) -> Result<()> {
    tab.call("Page.navigate", json!({ "url": address(node)?.replace("127.0.0.1", OTHER_NAME) }))?;
    tab.see("body", "does not answer to this host name")?;

    tab.open(&other_site()?)?;
    let (url, token) = (node.url(), token(node)?);
    let call = format!(
        "fetch('{url}/v1/info', {{ headers: {{ Authorization: 'Bearer {token}' }} }})
            .then(answer => answer.status, error => error.name)"
    );
    assert_eq!(tab.eval(&call)?, "TypeError");
    tab.eval(&format!("document.body.innerHTML = '<iframe src={url}/></iframe>'"))?;
    wait_for("the frame to be refused", || {
        tab.eval("0")?;
        Ok(json!(tab.faults).to_string().contains("frame-ancestors").then_some(()))
    })?;
    let form = format!("<form method=post action={url}/v1/invoices><button>");
    tab.eval(&format!("document.body.innerHTML = {form:?}"))?;
    tab.click("button")?;
    tab.see("body", "refuses pages of another origin")?;

    tab.open(url)?;
    assert_eq!(tab.eval(&call)?, 200, "the same call works from the node's own page");
    let markup =
        tab.eval("try { document.body.innerHTML = '<b>' } catch (error) { error.message }")?;
    assert!(markup.to_string().contains("TrustedHTML"), "{markup}");
    Ok(())
}

fn only_the_token_unlocks(tab: &mut Browser, node: &Node) -> Result<()> {
    tab.open(&format!("{}/#token=wrong", node.url()))?;
    tab.see("#unlock", "That token is wrong")?;
    look(tab, "wrong-token")?;
    tab.type_in("#token", &format!(" {} ", token(node)?))?;
    tab.click("#unlock button")?;
    tab.see("#balance", "On-chain 40 000 000")?;

    tab.click("#lock")?;
    assert_eq!(
        tab.eval("[sessionStorage.length, document.getElementById('balance')]")?,
        json!([0, null])
    );
    tab.call("Page.resetNavigationHistory", json!({}))?;
    tab.open(&address(node)?)?;
    tab.see("#about", "Member")?;
    let history = tab.call("Page.getNavigationHistory", json!({}))?;
    let urls = history["entries"].as_array().unwrap().iter().map(|entry| &entry["url"]);
    assert!(!json!(urls.collect::<Vec<_>>()).to_string().contains("token"), "{history}");
    tab.open(node.url())?;
    tab.see("#about", "Member")
}

/// Every field that the page's type checker believes in is one that the node documents.
fn types_match_the_api(net: &Net) -> Result<()> {
    let documents = [net.members[BOB].openapi()?, net.operator.openapi()?];
    let types = include_str!("../../node/daemon/web/types.js").split("@typedef {object} ");
    let types: Vec<_> = types.skip(1).collect();
    assert!(!types.is_empty());
    for definition in types {
        let name = definition.lines().next().unwrap();
        let schemas = |role: usize| &documents[role]["components"]["schemas"];
        let schema = match name.strip_prefix("Operator") {
            Some(name) => &schemas(1)[name],
            None => schemas(0).get(name).unwrap_or(&schemas(1)[name]),
        };
        for line in definition.lines().filter(|line| line.contains("@property")) {
            let field = line.rsplit(' ').next().unwrap();
            assert!(schema["properties"].get(field).is_some(), "the API has no {name}.{field}");
        }
    }
    Ok(())
}

fn amounts_read_as_on_the_command_line(tab: &mut Browser) -> Result<()> {
    let typed = "21000| 21_000 SAT |0.00021 BTC|.5btc|1. btc|0.100000000 btc|21000000 btc|1,000|0.5|\
        1.000 sat|-1|1e3|0x10|21 000|0.000000001 btc|21000001 btc|1 eur|btc|. btc";
    for text in typed.split('|') {
        let read =
            format!("import('./format.js').then(m => m.parseAmount({text:?})).catch(e => e.name)");
        let expected =
            parse_amount(text).map_or(json!("RangeError"), |amount| json!(amount.to_sat()));
        assert_eq!(tab.eval(&read)?, expected, "{text}");
    }
    tab.type_in("#amount", "1,000")?;
    tab.click("#make")?;
    tab.see("#ask-error", "A comma")
}

/// Makes an invoice on the page, and returns its URI.
fn ask(tab: &mut Browser, amount: &str, label: &str) -> Result<String> {
    tab.type_in("#amount", amount)?;
    tab.type_in("#label", label)?;
    tab.click("#make")?;
    tab.see("#invoice", "Waiting for payment")?;
    tab.wait_until("document.querySelector('#invoice img').naturalWidth > 0")?;
    Ok(serde_json::from_value(tab.eval("document.getElementById('copy-invoice').dataset.copy")?)?)
}

fn pay_invoice(tab: &mut Browser, net: &Net, uri: String) -> Result<()> {
    net.members[ALICE].order(&Order::Pay(Pay { to: uri, amount_sat: None, label: None }))?;
    tab.see("#invoice-state", "Accepted")?;
    assert_eq!(tab.eval("document.querySelector('#invoice img')")?, json!(null));
    Ok(())
}

fn invoices_turn_to_accepted(tab: &mut Browser, net: &Net) -> Result<()> {
    tab.see("#state", "Accepting instant payments.")?;
    for (amount, label) in [("4500", "Flat white"), ("0.0064 BTC", "Hand grinder")] {
        let uri = ask(tab, amount, label)?;
        pay_invoice(tab, net, uri)?;
        tab.click("#again")?;
    }

    // A part of the price is not "Accepted".
    let invoice: arktower_protocol::invoice::Invoice =
        ask(tab, "21_000", "Beans, 250 g")?.parse()?;
    let uri = arktower_protocol::invoice::Invoice { amount: None, ..invoice }.to_string();
    tab.see("#balance", "Instant 644 500")?;
    tab.see("#exposure", "644 500 of 3 000 000 sat capacity")?;
    tab.see("#history", "Hand grinder")?;
    tab.see("#peers", "Δ = 200 ms")?;
    tab.wait_until("document.querySelectorAll('#peers .meter').length == 3")?;
    let deadline = net.members[BOB].status()?.next_deadline.unwrap();
    tab.see("#deadlines", &format!("block {deadline}"))?;
    look(tab, "invoice")?;
    net.members[ALICE].pay_address(&uri, sat(20_000))?;
    tab.see("#invoice-state", "Underpaid 1 000 sat is still due.")?;
    net.members[ALICE].pay_address(&uri, sat(1_000))?;
    tab.see("#invoice-state", "Accepted 21 000 sat received")?;
    tab.see("#balance", "Instant 665 500")?;
    look(tab, "accepted")?;
    tab.click("#again")
}

fn labels_stay_text(tab: &mut Browser, net: &Net) -> Result<()> {
    let label = format!("{HOSTILE}{}", "W".repeat(150));
    let uri = ask(tab, "1000", &label)?;
    pay_invoice(tab, net, uri)?;
    for place in ["#invoice", "#history"] {
        let shown = format!("document.querySelector('{place} .label')");
        tab.wait_until(&format!("{shown}.textContent == {}", json!(label)))?;
        assert_eq!(tab.eval(&format!("{shown}.childElementCount"))?, 0);
    }
    look(tab, "hostile")
}

fn the_operators_page_fills(tab: &mut Browser, net: &Net) -> Result<()> {
    let api = net.operator.operator();
    let short = |id: &dyn ToString| id.to_string()[..8].to_owned();
    tab.open(&address(&net.operator)?)?;
    tab.see("#state", "Serving payments and rounds.")?;
    tab.see("#rounds", &format!("Round 1 {}", short(&api.rounds(0, 1)?[0].commitment)))?;
    tab.see("#instances", &short(&api.instances()?[0].id))?;
    tab.see("#instances", "3 000 000 sat Active")?;
    tab.see("#batches", &format!("Block {}", api.liquidity()?.batches[0].expiry))?;
    for member in &net.members {
        tab.see("#members", &short(&member.status()?.key))?;
    }
    let free = tab.text("#liquidity .headline strong")?.replace(' ', "");
    assert_eq!(sat(free.parse()?), api.balance()?.available_sat);
    look(tab, "operator")
}

/// Carol and the operator pay one VTXO to Bob, and then to Carol again.
fn a_dispute_is_drawn(tab: &mut Browser, net: &mut Net) -> Result<()> {
    let puppet = Puppet::take_over(net, CAROL)?;
    tab.see("#peers", "Offline")?;
    let bob = &net.members[BOB];
    let voice = puppet.connect(net, &[bob])?;
    let paid = puppet.sign_over(&puppet.coins[0], bob.status()?.key)?;
    voice.announce([&paid.history])?;
    assert_verdict(&bob.verdict(paid.vtxo.outpoint.txid)?, Status::Accepted, None);
    let again = puppet.sign_over(&puppet.coins[0], puppet.key.x_only_public_key().0)?;
    voice.announce([&again.history])?;
    tab.see("#notices", "The operator has signed twice.")?;
    tab.see("#state", "Not accepting instant payments.")?;
    tab.wait_until("document.querySelector('.graph .claim.open')")?;

    for (role, next) in [("assert", "slash"), ("slash", "disprove")] {
        let tx = net.mine_until(role, || Ok(bob.confirmed(role)?.pop()))?;
        let graph = "document.querySelector('.graph')";
        let note = format!("{graph}.querySelector('.{role}.confirmed .note').textContent");
        tab.wait_until(&format!("{note} == 'block {}'", tx.height.unwrap()))?;
        tab.see("#disputes figcaption", &tx.txid.to_string()[..8])?;
        tab.wait_until(&format!("{graph}.querySelector('.{next}.open')"))?;
        look(tab, role)?;
    }
    tab.see("#disputes", "Collateral burned")
}

fn trouble_is_named(tab: &mut Browser, net: &mut Net) -> Result<()> {
    net.operator.kill();
    tab.see("#notices", "The operator is offline.")?;
    net.regtest()?.stop()?;
    tab.see("#notices", "The node cannot see the chain.")?;
    look(tab, "blind")?;

    // A frozen node keeps its port, as one does that is restarted with `api.listen` set.
    net.members[BOB].pause(true)?;
    tab.see("#link", "The node does not answer.")?;
    assert_eq!(tab.text("#state")?, "");
    look(tab, "offline")?;
    net.members[BOB].pause(false)?;
    tab.see("#state", "Not accepting")?;
    assert_eq!(tab.text("#link")?, "");
    Ok(())
}
