//! Setting an instance up, accusing and disproving.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use arktower_dispute::program::Trace;
use arktower_dispute::setup::{Applicant, Application, Enrolling};
use arktower_dispute::{Blueprint, Cover, Defence, Plan};
use arktower_forge::{Forge, TIP, key, made_up_outpoint};
use arktower_protocol::bonded::{BondedSignature, DoubleSign};
use arktower_protocol::crypto::public;
use arktower_protocol::keychain::{KeyRole, Keychain};
use arktower_protocol::limits::MAX_RESPONSE_BYTES;
use arktower_protocol::manifest::PeerKey;
use arktower_protocol::messages::setup::SetupStep;
use arktower_protocol::terms::{OperatorKeys, Terms};
use arktower_protocol::units::Blocks;
use arktower_protocol::wire;
use bitcoin::{Amount, FeeRate, Network};

use crate::clock::cpu;
use crate::ingest::{fresh_coin, spend};
use crate::report::{Report, ms};

struct Instance {
    defence: Defence,
    covers: Vec<Cover>,
    /// The operator's part of the CPU time.
    operator: Duration,
}

pub(crate) fn measure(report: &mut Report) -> Result<()> {
    let (forge, operator) = (Forge::default(), keychain()?);
    let keys = OperatorKeys::new(public(&key("bonded")), &operator)?;
    let terms = Terms { keys, ..*forge.terms() };
    let (bp, time) = cpu(|| Ok(Blueprint::new(keys.bonded)))?;
    report.figure("program_ms", ms(time));

    for size in [10, 100] {
        let members = (0..size).map(|_| keychain()).collect::<Result<Vec<_>>>()?;
        let (instance, time) = cpu(|| set_up(&bp, terms, &operator, &members))?;
        let at = (size, "members");
        report.point("setup_cpu_ms", at, ms(time));
        report.point("setup_operator_cpu_ms", at, ms(instance.operator));
        report.point("defence_kb", at, wire::encode(&instance.defence).len() as f64 / 1e3);
        if size == 100 {
            report.figure("cover_kb", wire::encode(&instance.covers[0]).len() as f64 / 1e3);
            dispute(report, &bp, &instance, &operator, &members[0])?;
        }
    }
    Ok(())
}

fn keychain() -> Result<Keychain> {
    Ok(Keychain::from_mnemonic(&Keychain::generate_mnemonic()?, Network::Regtest)?)
}

fn set_up(bp: &Blueprint, terms: Terms, own: &Keychain, members: &[Keychain]) -> Result<Instance> {
    let plan = Plan::new(bp, &terms.timing, members.len(), FeeRate::from_sat_per_kwu(500))?;
    let instance = plan.terms(Amount::ONE_BTC, 250, TIP + Blocks::new(1_000));
    let mut enrolling = Enrolling::new(bp, terms, instance, TIP)?;
    let mut operator = Duration::ZERO;
    let mut applicants = Vec::new();
    for keychain in members {
        let key = public(&keychain.keypair(KeyRole::User)?);
        let (peer, bond) = (PeerKey(key.serialize()), made_up_outpoint());
        let application = Application { peer, addresses: vec![], bond, quota: None };
        let applicant = Applicant::new(bp, keychain, terms, enrolling.offer(), application, TIP)?;
        charge(&mut operator, || Ok(enrolling.handle(bp, key, &applicant.reply())?))?;
        applicants.push((key, keychain, applicant));
    }
    let mut collecting = charge(&mut operator, || {
        Ok(enrolling.draft(bp, own, enrolling.manifest(None)?, made_up_outpoint())?)
    })?;
    let mut drafted = Vec::new();
    for (key, keychain, applicant) in applicants {
        // The draft is the one large message, so its encoding counts.
        let bytes = charge(&mut operator, || Ok(wire::encode(&collecting.step(key))))?;
        let SetupStep::Draft(draft) = wire::decode(&bytes, MAX_RESPONSE_BYTES)? else {
            bail!("the operator sent no draft");
        };
        let member = applicant.accept(bp, keychain, *draft, TIP)?;
        charge(&mut operator, || Ok(collecting.handle(key, &member.reply())?))?;
        drafted.push((key, member));
    }
    let mut signing = charge(&mut operator, || Ok(collecting.finish()?))?;
    let mut cosigned = Vec::new();
    for (key, member) in drafted {
        let SetupStep::Sign { nonces, .. } = signing.step(key) else { bail!("no nonces came") };
        let member = member.sign(&nonces)?;
        charge(&mut operator, || Ok(signing.handle(key, &member.reply())?))?;
        cosigned.push((key, member));
    }
    let sealed = charge(&mut operator, || Ok(signing.finish()?))?;
    let defence = sealed.defence().clone();
    let delivering = sealed.stored();
    let covers = cosigned.into_iter().map(|(key, member)| match delivering.step(key) {
        SetupStep::Slash { signature, .. } => Ok(member.finish(signature)?),
        _ => bail!("no Slash came"),
    });
    Ok(Instance { defence, covers: covers.collect::<Result<_>>()?, operator })
}

fn charge<T>(account: &mut Duration, work: impl FnOnce() -> Result<T>) -> Result<T> {
    let (result, time) = cpu(work)?;
    *account += time;
    Ok(result)
}

fn dispute(
    report: &mut Report,
    bp: &Blueprint,
    instance: &Instance,
    operator: &Keychain,
    member: &Keychain,
) -> Result<()> {
    let (pair, cover) = (double_sign()?, &instance.covers[0]);
    let ((trace, [_, assert]), time) = cpu(|| {
        let trace = bp.program().trace(DoubleSign::verify(public(&key("bonded")), pair)?.pair());
        let signed = cover.claim_and_assert(bp, member, &trace)?;
        Ok((trace, signed))
    })?;
    report.target("evidence_to_assert_ms", ms(time), 2_000.0);
    let disprove = |tx| cpu(|| Ok(instance.defence.disprove(bp, operator, tx)?));
    let (found, mut slowest) = disprove(&assert.tx)?;
    ensure!(found.is_none(), "a true Assert was disproved");

    // These keys back no money, so they may sign more than one trace.
    for value in 0..trace.values().len() {
        let mut values = trace.values().to_vec();
        *values[value].last_mut().context("a value is empty")? ^= 1;
        let trace = Trace::from_values(values)?;
        let [_, assert] = cover.claim_and_assert(bp, member, &trace)?;
        let (found, time) = cpu(|| Ok(instance.defence.disprove(bp, operator, &assert.tx)?))?;
        ensure!(found.is_some(), "a false Assert was not disproved");
        slowest = slowest.max(time);
    }
    report.target("assert_to_disprove_ms", ms(slowest), 2_000.0);
    Ok(())
}

fn double_sign() -> Result<[BondedSignature; 2]> {
    let forge = Forge::default();
    let coin = fresh_coin(&forge)?;
    let side = || spend(&forge, &coin)?.history.tip().bonded().last().copied().context("unsigned");
    Ok([side()?, side()?])
}
