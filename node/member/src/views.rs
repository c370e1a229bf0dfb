//! What the node shows of itself.

use std::collections::BTreeMap;

use arktower_api::member::{Balance, Peer, Status, Vtxo, VtxoState};
use arktower_api::{ChainStatus, FeeReserve, Transaction};
use arktower_ledger::acceptance::Reason;
use arktower_protocol::address::Address;
use bitcoin::Amount;
use bitcoin::consensus::encode::serialize_hex;

use crate::coin::total;
use crate::fault::Result;
use crate::journal::why_not;
use crate::node::Node;

impl Node {
    pub(crate) fn status(&mut self) -> Status {
        let fee_reserve = self.fee_reserve();
        let mut instances: Vec<_> = self.covers.values().map(|c| c.view(self.height())).collect();
        instances.sort_by_key(|instance| instance.release_height);
        let waiting = self.coins.values().filter(|coin| !coin.is_void() && !coin.is_exiting());
        Status {
            key: self.me,
            address: Some(Address::new(&self.terms, self.me).to_string()),
            chain: ChainStatus {
                height: self.chain.height(),
                blind: self.chain.sight(self.now).err().map(|blind| blind.to_string()),
                alarm: self.chain.alarm().map(|alarm| alarm.to_string()),
            },
            operator_connected: self.operator.connected,
            operator_problem: self.operator.problem.clone(),
            not_accepting: self.obstacle(fee_reserve).map(why_not),
            joined: self.consent.contains_key(&()),
            exposure_sat: self.ledger.exposure(),
            share_sat: self.ledger.share(self.me),
            double_sign: self.ledger.evidence().map(|evidence| evidence.id().to_string()),
            next_deadline: waiting.map(|coin| coin.exit_by(&self.terms.timing)).min(),
            instances,
            fee_reserve,
        }
    }

    /// What would stand in the way of any payment that arrived now.
    fn obstacle(&self, reserve: FeeReserve) -> Option<Reason> {
        if self.ledger.evidence().is_some() {
            return Some(Reason::OperatorCheated);
        }
        if self.is_disk_low {
            return Some(Reason::LowDisk);
        }
        let Some(manifest) = self.live_covers().last().map(|cover| cover.manifest()) else {
            let ever = !self.covers.is_empty();
            return Some(if ever { Reason::NoCollateral } else { Reason::NotMember });
        };
        let obstacles = [
            (Reason::Blind, self.chain.sight(self.now).is_err() || self.chain.alarm().is_some()),
            (Reason::NoFeeReserve, reserve.shortfall_sat > Amount::ZERO),
            (Reason::OverCapacity, self.ledger.exposure() >= manifest.instance.capacity()),
            (Reason::NotCaughtUp, self.caught_up_with(manifest) < manifest.quorum.into()),
        ];
        obstacles.into_iter().find(|(_, stands)| *stands).map(|(reason, _)| reason)
    }

    pub(crate) fn balance(&self) -> Balance {
        let mut balance = Balance {
            pending_sat: self.deposits.values().map(|deposit| deposit.boarding.amount).sum(),
            onchain_sat: self.chain.balance().total(),
            bonded_sat: self.bonds.values().map(|bond| bond.value).sum(),
            ..Balance::default()
        };
        for coin in self.coins.values() {
            let part = match coin.state() {
                VtxoState::Void => continue,
                VtxoState::Final => &mut balance.final_sat,
                VtxoState::Instant => &mut balance.instant_sat,
                VtxoState::Exiting => &mut balance.exiting_sat,
                VtxoState::Locked => &mut balance.locked_sat,
                _ => &mut balance.pending_sat,
            };
            *part = total([*part, coin.amount()]);
        }
        // What is being taken back counts once: the wallet has it as soon as it is broadcast.
        for outpoint in self.reclaims.keys().filter(|outpoint| self.is_reclaimed(**outpoint)) {
            let (part, value) = match (self.coins.get(outpoint), self.deposits.get(outpoint)) {
                (Some(coin), _) => (&mut balance.exiting_sat, Some(coin.amount())),
                (_, Some(deposit)) => (&mut balance.pending_sat, Some(deposit.boarding.amount)),
                _ => (&mut balance.bonded_sat, self.bonds.get(outpoint).map(|bond| bond.value)),
            };
            *part = part.checked_sub(value.unwrap_or_default()).unwrap_or_default();
        }
        balance
    }

    pub(crate) fn vtxos(&self) -> Vec<Vtxo> {
        let view = self.coins.values().map(|coin| Vtxo {
            outpoint: coin.vtxo.outpoint,
            amount_sat: coin.amount(),
            state: coin.state(),
            depth: coin.vtxo.depth,
            expiry: coin.vtxo.expiry,
            exit_by: coin.exit_by(&self.terms.timing),
        });
        view.collect()
    }

    pub(crate) fn peers(&self) -> Vec<Peer> {
        let members = self.covers.values().flat_map(|cover| &cover.manifest().members);
        let others: BTreeMap<_, _> =
            members.filter(|member| member.key != self.me).map(|m| (m.key, m.peer)).collect();
        let view = others.into_iter().map(|(key, peer)| {
            let link = self.peers.get(peer);
            Peer {
                key,
                peer: arktower_gossip::peer_name(peer),
                connected: link.is_some(),
                caught_up: link.is_some_and(|link| link.caught_up),
                round_trip_ms: link.and_then(|link| link.round_trip?.as_millis().try_into().ok()),
            }
        });
        view.collect()
    }

    pub(crate) fn transactions(&self) -> Result<Vec<Transaction>> {
        let view = self.chain.jobs()?.into_iter().map(|(status, tx)| Transaction {
            txid: status.txid,
            role: status.role.to_string(),
            state: status.state.to_string(),
            height: status.height(),
            deadline: status.deadline,
            fee_sat: status.fee,
            error: status.error.map(|error| error.to_string()),
            hex: serialize_hex(&tx),
        });
        Ok(view.collect())
    }
}
