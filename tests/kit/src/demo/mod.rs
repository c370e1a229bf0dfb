//! The story that `arktower demo` tells. Each step checks its own outcome.

mod report;

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use arktower_api::member::ActivityStatus;
use arktower_api::operator::NewInstance;
use arktower_api::{Instance, InstanceState};
use arktower_protocol::units::{Blocks, Height};
use bitcoin::{Amount, Transaction, Txid};

pub use report::{Payment, Report, Transaction as ReportedTransaction};

use crate::story::{ALICE, BOARDED, BOB, CAROL, DAVE, burned};
use crate::wait::{catch_signals, is_interrupted};
use crate::{ChainKind, Layout, Net, Node, Puppet};

const CAPACITY: Amount = Amount::from_sat(5_000_000);

/// A running demo. It says what it does through a callback, a line at a time.
pub struct Demo<'a> {
    net: Net,
    say: &'a mut dyn FnMut(&str),
    instance: Option<Instance>,
    payments: Vec<Txid>,
    puppet_txs: Vec<(Txid, &'static str, &'static str)>,
}

/// An amount as in "1,000 sat".
fn sat(amount: Amount) -> String {
    format!("{} sat", grouped(amount.to_sat()))
}

fn grouped(number: u64) -> String {
    match number / 1_000 {
        0 => number.to_string(),
        thousands => format!("{},{:03}", grouped(thousands), number % 1_000),
    }
}

impl<'a> Demo<'a> {
    /// Starts a chain, an operator and four members from the program at `exe`.
    pub fn start(exe: &Path, say: &'a mut dyn FnMut(&str)) -> Result<Self> {
        catch_signals()?;
        let chain = std::env::var_os("BITCOIND_EXE").map_or("the devnet", |_| "Bitcoin Core");
        say(&format!("Starting {chain} on regtest, an operator and four members, each a process."));
        let net = Net::start(&Layout { chain: ChainKind::Process, ..Layout::new(exe, 4) })?;
        Ok(Self { net, say, instance: None, payments: Vec::new(), puppet_txs: Vec::new() })
    }

    /// Steps 1 and 2, after which everyone is still honest.
    pub fn play_honest(&mut self) -> Result<()> {
        let played = self.set_up().and_then(|()| self.pay_instantly());
        self.with_logs(played)
    }

    /// Steps 3 and 4.
    pub fn play_cheats(&mut self) -> Result<()> {
        let played = self.accuse_falsely().and_then(|()| self.sign_twice());
        self.with_logs(played)
    }

    fn with_logs(&self, played: Result<()>) -> Result<()> {
        if played.is_err() && !is_interrupted() {
            eprintln!("The nodes' logs end:\n{}", self.net.logs());
        }
        played
    }

    /// What the nodes and the chain show now.
    pub fn report(&self) -> Result<Report> {
        Report::read(&self.net, self.instance()?, &self.payments, &self.puppet_txs)
    }

    /// The running network.
    pub fn net(&self) -> &Net {
        &self.net
    }

    /// Mines whatever reaches the mempool, until SIGINT or SIGTERM.
    pub fn stay(&self) -> Result<()> {
        while !is_interrupted() {
            let mined = self.net.chain.mempool().and_then(|mempool| match mempool.len() {
                0 => Ok(()),
                _ => self.net.chain.mine(self.net.terms.timing.confirmations).map(drop),
            });
            std::thread::sleep(Duration::from_millis(500));
            // Ctrl-C reaches the chain's process too.
            if !is_interrupted() {
                mined?;
            }
        }
        Ok(())
    }

    fn instance(&self) -> Result<&Instance> {
        self.instance.as_ref().context("no instance is set up")
    }

    fn tell(&mut self, line: String) {
        (self.say)(&format!("   {line}"));
    }

    /// The first confirmed transaction with this role that `node` broadcast, from the chain.
    fn on_chain(&self, node: &Node, role: &str) -> Result<Option<(Height, Transaction)>> {
        match node.confirmed(role)?.first() {
            Some(tx) => Ok(self.net.chain.confirmed(tx.txid)?),
            None => Ok(None),
        }
    }

    fn set_up(&mut self) -> Result<()> {
        (self.say)("\n1. Members board, and the operator puts up collateral.");
        self.net.board(0..4, BOARDED)?;
        let rounds = self.net.operator.operator().rounds(0, 10)?;
        self.tell(format!("Alice, Bob, Carol and Dave each board {}.", sat(BOARDED)));
        for round in rounds {
            let (height, _) =
                self.net.chain.confirmed(round.commitment)?.context("no commitment")?;
            self.tell(format!(
                "A commitment at height {height} holds a batch of {} VTXOs.",
                round.vtxos
            ));
        }
        let request = NewInstance { capacity_sat: CAPACITY, ..NewInstance::default() };
        let instance = self.net.set_up_instance(&request)?;
        self.tell(format!(
            "Each posts a bond of {}, and holds a presigned Slash that burns {}.",
            sat(instance.bond_sat),
            sat(instance.capacity_sat)
        ));
        self.instance = Some(instance);
        Ok(())
    }

    fn pay(&mut self, from: usize, to: usize, amount: Amount) -> Result<()> {
        let (from, to) = (&self.net.members[from], &self.net.members[to]);
        let txid = *from.pay(to, amount)?.first().context("the payment has no transaction")?;
        let verdict = to.verdict(txid)?;
        ensure!(
            verdict.status == ActivityStatus::Accepted,
            "{} did not accept: {verdict:?}",
            to.name()
        );
        let waited = verdict.wait_ms.unwrap_or_default();
        ensure!(
            waited >= 2 * u64::from(self.instance()?.delta_ms),
            "accepted after only {waited} ms"
        );
        let line = format!(
            "{} pays {} {}. Accepted after {waited} ms.",
            from.name(),
            to.name(),
            sat(amount)
        );
        self.payments.push(txid);
        self.tell(line);
        Ok(())
    }

    fn pay_instantly(&mut self) -> Result<()> {
        let window = 2 * self.instance()?.delta_ms;
        (self.say)(&format!("\n2. Payments are final after 2Δ = {window} ms without a conflict."));
        let (height, amount) = (self.net.chain.height()?, Amount::from_sat(250_000));
        self.pay(ALICE, BOB, amount)?;
        self.pay(BOB, CAROL, amount)?;
        let vtxos = self.net.members[CAROL].vtxos()?;
        ensure!(vtxos.iter().any(|vtxo| vtxo.depth == 2), "Bob did not pass on Alice's payment");
        ensure!(self.net.chain.height()? == height, "a block came between the payments");
        self.tell(format!("That was the same money, and the tip is still at height {height}."));
        Ok(())
    }

    fn accuse_falsely(&mut self) -> Result<()> {
        (self.say)("\n3. Dave accuses the honest operator.");
        let [claim, assert] = Puppet::take_over(&mut self.net, DAVE)?.false_accusation()?;
        self.net.members[DAVE].start()?;
        self.net.confirm([&claim, &assert])?;
        self.puppet_txs = vec![
            (claim.compute_txid(), "claim", "Dave"),
            (assert.compute_txid(), "assert", "Dave"),
        ];
        self.tell(format!(
            "His Assert of {} WU commits to a false trace.",
            grouped(assert.weight().to_wu())
        ));

        let disproved = || self.on_chain(&self.net.operator, "disprove");
        let (height, disprove) = self.net.mine_until("the Disprove", disproved)?;
        let stake = assert.compute_txid();
        ensure!(
            disprove.input[0].previous_output.txid == stake,
            "the Disprove spends something else"
        );
        ensure!(burned(&disprove) > Amount::ZERO, "the Disprove burns nothing");
        self.tell(format!(
            "The operator runs the faulty step in Script, in {} WU at height {height}.",
            grouped(disprove.weight().to_wu())
        ));
        self.tell(format!(
            "Dave's stake pays the fee, and its other {} are burned.",
            sat(burned(&disprove))
        ));
        self.net.wait_until_accepting(&self.net.members[ALICE])?;
        self.pay(CAROL, ALICE, Amount::from_sat(100_000))
    }

    fn sign_twice(&mut self) -> Result<()> {
        (self.say)("\n4. The operator cheats, with Dave's help.");
        let puppet = Puppet::take_over(&mut self.net, DAVE)?;
        let coin = puppet.coins.first().context("Dave has no VTXO")?;
        let victims = [&self.net.members[BOB], &self.net.members[CAROL]];
        let to_bob = puppet.sign_over(coin, victims[0].status()?.key)?;
        let to_carol = puppet.sign_over(coin, victims[1].status()?.key)?;
        let voice = puppet.connect(&self.net, &self.net.running().collect::<Vec<_>>())?;
        voice.announce([&to_bob.history, &to_carol.history])?;
        self.tell(format!(
            "It signs Dave's VTXO of {} over to Bob, and also to Carol.",
            sat(BOARDED)
        ));
        for (victim, paid) in [(BOB, to_bob), (CAROL, to_carol)] {
            let (victim, txid) = (&self.net.members[victim], paid.vtxo.outpoint.txid);
            let verdict = victim.verdict(txid)?;
            ensure!(
                verdict.status == ActivityStatus::Rejected,
                "{} did not reject: {verdict:?}",
                victim.name()
            );
            let reason = verdict.reason.map(|why| why.message).unwrap_or_default();
            let line = format!("{} rejects it: {reason}.", victim.name());
            self.payments.push(txid);
            self.tell(line);
        }
        drop(voice);
        self.watch_the_slash()
    }

    fn watch_the_slash(&mut self) -> Result<()> {
        let (accuser, (slashed, slash)) = self.net.mine_until("a Slash", || {
            let slashes = self
                .net
                .running()
                .map(|node| Ok(self.on_chain(node, "slash")?.map(|tx| (node, tx))));
            slashes.filter_map(Result::transpose).next().transpose()
        })?;
        let height = |role| Ok::<_, anyhow::Error>(self.on_chain(accuser, role)?.context(role)?.0);
        let (name, claimed, asserted) =
            (accuser.name().to_owned(), height("claim")?, height("assert")?);
        let instance = self.instance()?.clone();
        let spends_collateral =
            slash.input.iter().any(|input| input.previous_output == instance.collateral);
        ensure!(
            spends_collateral && burned(&slash) >= instance.capacity_sat,
            "the collateral is not burned"
        );
        ensure!(slashed.since(asserted) >= instance.disprove_window, "the Slash came before t_d");
        self.tell(format!(
            "By itself, {name}'s node claims at height {claimed} and asserts at {asserted}."
        ));
        self.tell(format!(
            "The operator can disprove nothing in t_d = {} blocks.",
            instance.disprove_window
        ));
        self.tell(format!(
            "At height {slashed} the Slash burns {} of its collateral.",
            sat(burned(&slash))
        ));

        self.net.mine(Blocks::new(1))?;
        for member in self.net.running() {
            let status = member.status()?;
            let knows = status.instances.iter().all(|known| known.state == InstanceState::Slashed);
            ensure!(
                knows && status.not_accepting.is_some(),
                "{} still trusts the operator",
                member.name()
            );
        }
        self.tell("The members accept no more payments, and take their money on chain.".into());
        Ok(())
    }
}
