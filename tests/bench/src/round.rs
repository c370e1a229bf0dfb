//! All parties' CPU for a round in which every user swaps one VTXO.

use std::time::Duration;

use anyhow::{Result, ensure};
use arktower_forge::{Forge, key, made_up_outpoint};
use arktower_protocol::crypto::{Salt, public};
use arktower_protocol::round::{Participant, RoundRequest};
use arktower_protocol::units::Height;
use arktower_protocol::vtxo::{Vtxo, VtxoSpec};
use bitcoin::Amount;

use crate::Peer;
use crate::clock::cpu;
use crate::report::{Report, ms};

const COMPARED: usize = 200;

pub(crate) fn measure(report: &mut Report, peer: &dyn Peer) -> Result<()> {
    // Ours runs on both sides of the peer's, so that a drift in load cancels.
    let before = round(COMPARED)?;
    let ((), theirs) = cpu(|| peer.round(COMPARED))?;
    let ours = (before + round(COMPARED)?) / 2;
    report.target("round_cpu_ratio", ours.div_duration_f64(theirs), 0.2);
    report.figure("round_peer_ms", ms(theirs));
    for users in [2, 20, COMPARED] {
        let time = if users == COMPARED { ours } else { round(users)? };
        report.point("round_cpu_ms", (users, "users"), ms(time));
    }
    Ok(())
}

fn round(users: usize) -> Result<Duration> {
    let (forge, amount) = (Forge::default(), Amount::from_sat(100_000));
    let users = (0..users).map(|user| {
        let owner = key(&format!("user {user}"));
        let (outpoint, spec) = (made_up_outpoint(), VtxoSpec::fresh(public(&owner), amount));
        let old = Vtxo { outpoint, spec, expiry: Height::new(200), depth: 0, foreign: false };
        let request = RoundRequest {
            salt: Salt::random(),
            boardings: vec![],
            forfeits: vec![outpoint],
            vtxos: vec![amount],
            exits: vec![],
            handover: None,
        };
        Ok((owner, Participant::new(spec.owner, request, vec![old])?))
    });
    let users = users.collect::<Result<Vec<_>>>()?;
    let ((_, coins), time) = cpu(|| Ok(forge.round(&users)?))?;
    ensure!(coins.len() == users.len(), "a user has no VTXO");
    Ok(time)
}
