//! Delay and a partition that the kernel makes, between two network namespaces of the test's own.
//!
//! Bob runs in the far one, and all else in the near one. One link carries the Ark's traffic. A
//! second stays sound, for his chain, his API and the puppet.

use std::net::{Shutdown, TcpListener, TcpStream, UdpSocket};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use anyhow::ensure;
use arktower_gossip::Peer;
use arktower_kit::Plot;

use crate::common::*;

/// Holds the namespace that the test was started in, once it has left that.
const OUTSIDE: &str = "NAMESPACES_TEST_OUTSIDE";
/// The near and the far end of each link.
const ARK: [&str; 2] = ["10.77.0.1", "10.77.0.2"];
const SIDE: [&str; 2] = ["10.78.0.1", "10.78.0.2"];

fn run(line: &str) -> Result<()> {
    let words = Vec::from_iter(line.split_whitespace());
    let output = Command::new(words[0]).args(&words[1..]).output()?;
    ensure!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
    Ok(())
}

fn namespace(process: &str) -> Result<String> {
    Ok(std::fs::read_link(format!("/proc/{process}/ns/net"))?.display().to_string())
}

#[test]
#[ignore = "`make namespaces` runs it"]
fn real_delay_slows_a_payment_and_a_real_partition_lets_no_conflict_through() -> Result<()> {
    let here = namespace("self")?;
    if std::env::var(OUTSIDE).is_ok_and(|outside| outside != here) {
        return inside();
    }
    let mut again = Command::new("unshare");
    again.args(["--map-root-user", "--net"]).arg(std::env::current_exe()?).env(OUTSIDE, here);
    let name = std::thread::current().name().unwrap_or("namespaces::").to_owned();
    ensure!(
        again.args(["--ignored", "--nocapture", &name]).status()?.success(),
        "it failed inside"
    );
    Ok(())
}

/// Makes the far namespace, which lasts until the returned process loses its input.
fn lay_links() -> Result<(Child, String)> {
    let holder = Command::new("unshare").args(["--net", "cat"]).stdin(Stdio::piped()).spawn()?;
    let pid = holder.id().to_string();
    wait_for("the namespace", || Ok((namespace(&pid)? != namespace("self")?).then_some(())))?;
    let far = format!("nsenter --target {pid} --net");
    for (link, ends) in [("ark", ARK), ("side", SIDE)] {
        run(&format!("ip link add name {link} type veth peer name {link} netns {pid}"))?;
        for (enter, address) in ["", &far].into_iter().zip(ends) {
            run(&format!("{enter} ip address add {address}/24 dev {link}"))?;
            run(&format!("{enter} ip link set dev {link} up"))?;
            run(&format!("{enter} ip link set dev lo up"))?;
        }
    }
    Ok((holder, far))
}

/// The chain listens on loopback only. Returns its URL for the far side.
fn forward(url: &str) -> Result<String> {
    let (listener, chain) = (TcpListener::bind((SIDE[0], 0))?, url.replace("http://", ""));
    let url = format!("http://{}", listener.local_addr()?);
    std::thread::spawn(move || {
        for far in listener.incoming().flatten() {
            let near = TcpStream::connect(chain.trim_end_matches('/')).unwrap();
            for (from, to) in [(&far, &near), (&near, &far)] {
                let (mut from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
                to.set_nodelay(true).unwrap();
                std::thread::spawn(move || {
                    _ = (std::io::copy(&mut from, &mut to), to.shutdown(Shutdown::Write));
                });
            }
        }
    });
    Ok(url)
}

/// Runs `story` while packets to Bob wait behind a standing queue. Not every kernel has netem, so
/// this slows the link and keeps it full: the filler's socket blocks before any packet is dropped.
fn congested(story: impl FnOnce() -> Result<()>) -> Result<()> {
    run("tc qdisc add dev ark root tbf rate 1mbit burst 4k limit 4m")?;
    let (filler, is_over) = (UdpSocket::bind((ARK[0], 0))?, AtomicBool::new(false));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_over.load(Relaxed) {
                _ = filler.send_to(&[0; 1_400], (ARK[1], 9));
            }
        });
        let told = story();
        is_over.store(true, Relaxed);
        told
    })?;
    run("tc qdisc del dev ark root")
}

fn inside() -> Result<()> {
    let (_holder, far) = lay_links()?;
    let mut layout = layout(4);
    let listen = format!("gossip.listen=/ip4/{}/tcp/0", ARK[0]);
    layout.operator.push(listen.clone());
    layout.settings.extend([ALICE, CAROL, DAVE].map(|member| (member, listen.clone())));
    let mut net = plain_ark(&layout, &[ALICE, CAROL])?;
    let (chain, bob) = (forward(net.chain.url())?, &mut net.members[BOB]);
    bob.launch_with(&Vec::from_iter(far.split(' ')));
    bob.set("gossip.listen=/ip4/0.0.0.0/tcp/9000");
    bob.set(&format!("gossip.announce=/ip4/{}/tcp/9000", ARK[1]));
    bob.set(&format!("api.listen={}:0", SIDE[1]));
    bob.set(&format!("api.hosts={}", SIDE[1]));
    bob.set("api.allow_remote=true");
    bob.set(&format!("chain.url={chain}"));
    bob.start()?;
    net.set_up_instance(&instance())?;

    congested(|| {
        let window = 2 * u64::from(DELTA_MS);
        let round_trip = wait_for("a round trip of more than 2Δ", || {
            let trips = net.members[BOB].peers()?.into_iter().filter_map(|peer| peer.round_trip_ms);
            Ok(trips.min().filter(|trip| *trip > window))
        })?;
        let verdict = pay(&net, ALICE, BOB, sat(50_000))?;
        println!("round trip {round_trip} ms, Δ {DELTA_MS} ms, wait {:?} ms", verdict.wait_ms);
        expect(&verdict, Status::Accepted, None)
    })?;

    let plot = Plot::new(&mut net)?;
    let (net, puppet) = (&*plot.net, &plot.puppet);
    let (alice, bob) = (&net.members[ALICE], &net.members[BOB]);
    let [to_alice, to_bob] = [plot.sign_to(plot.coin()?, ALICE)?, plot.sign_to(plot.coin()?, BOB)?];
    let near = puppet.connect_with(net, &[alice, &net.members[DAVE]], puppet.abet())?;
    let beyond = puppet.voice(net, puppet.abet())?;
    let addresses = vec![format!("/ip4/{}/tcp/9000", SIDE[1])];
    beyond.join(vec![Peer { addresses, ..bob.peer()? }])?;

    run(&format!("{far} ip link set dev ark down"))?;
    near.announce([&to_alice.history])?;
    beyond.announce([&to_bob.history])?;
    assert_verdict(&alice.verdict(to_alice.vtxo.outpoint.txid)?, Status::Accepted, None);
    wait_for("Bob to find that he is cut off", || Ok(bob.status()?.not_accepting))?;
    std::thread::sleep(Duration::from_secs(1));
    bob.held_back(to_bob.vtxo.outpoint.txid, "no_quorum")?;

    run(&format!("{far} ip link set dev ark up"))?;
    assert_verdict(&bob.verdict(to_bob.vtxo.outpoint.txid)?, Status::Rejected, Some("conflict"));
    let accuser = plot.slashed()?.name();
    for (member, gain) in [(alice, 950_000), (bob, 50_000)] {
        ends_with(
            net,
            member,
            gain + if member.name() == accuser { plot.allowance()? } else { 0 },
        )?;
    }
    Ok(())
}
