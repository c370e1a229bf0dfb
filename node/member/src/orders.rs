//! The user's orders: checking them, quoting them, and starting each at most once.

use arktower_api::ErrorKind;
use arktower_api::member::Activity;
use arktower_api::order::{Handover, MAX_TEXT, Order, Payout, Quote, Selection};
use arktower_protocol::limits::MAX_INPUTS;
use arktower_protocol::wire;
use arktower_store::Table;
use bitcoin::address::NetworkUnchecked;
use bitcoin::{Address, Amount, OutPoint, ScriptBuf};

use crate::coin::Coin;
use crate::fault::{Result, invalid, refuse};
use crate::journal::ActivityId;
use crate::node::Node;
use crate::swap::Wish;

/// Each idempotency key, with its order and what that became.
const KEYS: Table<String, (Vec<u8>, ActivityId)> = Table::new("idempotency-keys");

pub(crate) fn check_text(what: &str, text: &str) -> Result<()> {
    if text.chars().count() > MAX_TEXT {
        return Err(invalid(format!("the {what} is too long; keep it to {MAX_TEXT} characters")));
    }
    Ok(())
}

fn unknown<T>() -> Result<T> {
    Err(invalid("this node does not know that order; upgrade it"))
}

impl Node {
    /// What spends from the wallet must know of the latest deposit.
    fn look_for(&mut self, order: &Order) -> Result<()> {
        if matches!(order, Order::Board(_) | Order::Withdraw(_)) {
            self.look()?;
        }
        Ok(())
    }

    pub(crate) fn quote(&mut self, order: &Order) -> Result<Quote> {
        self.look_for(order)?;
        match order {
            Order::Board(board) => self.quote_boarding(board.amount_sat),
            Order::Pay(pay) => Ok(self.plan_payment(pay)?.quote()),
            Order::Htlc(htlc) => Ok(self.plan_htlc(htlc)?.quote()),
            Order::Contract(contract) => Ok(self.plan_contract(contract)?.quote()),
            Order::Claim(claim) => self.plan_claim(claim).and_then(|claim| self.quote_claim(claim)),
            Order::Handover(handover) => self.quote_swap(&self.handover_wish(handover)?),
            Order::Refresh(selection) => self.quote_swap(&self.refresh_wish(selection)?),
            Order::Offboard(payout) => self.quote_swap(&self.offboard_wish(payout)?),
            Order::Exit(selection) => self.quote_exit(&self.exit_selection(selection)?),
            Order::Withdraw(payout) => {
                self.quote_withdrawal(self.script(payout)?, payout.amount_sat)
            }
            Order::Join(join) => self.quote_join(join),
            Order::Leave(_) => Ok(self.quote_leave()),
            _ => unknown(),
        }
    }

    pub(crate) fn execute(&mut self, order: &Order, key: Option<String>) -> Result<Activity> {
        let encoded = wire::encode(order);
        if let Some(key) = &key {
            check_text("idempotency key", key)?;
            match self.store.get(&KEYS, key)? {
                Some((earlier, id)) if earlier == encoded => return self.activity(id),
                Some(_) => {
                    let message = "this idempotency key belongs to another order; use a new key";
                    return refuse(ErrorKind::Conflict, message);
                }
                None => {}
            }
        }
        self.look_for(order)?;
        // None of these writes, so that the order and its key are stored together.
        let id = match order {
            Order::Board(board) => self.board(board.amount_sat)?,
            Order::Pay(pay) => self.pay(self.plan_payment(pay)?)?,
            Order::Htlc(htlc) => self.pay(self.plan_htlc(htlc)?)?,
            Order::Contract(contract) => self.pay(self.plan_contract(contract)?)?,
            Order::Claim(claim) => self.plan_claim(claim).and_then(|claim| self.claim(claim))?,
            Order::Handover(handover) => self.swap(self.handover_wish(handover)?)?,
            Order::Refresh(selection) => self.swap(self.refresh_wish(selection)?)?,
            Order::Offboard(payout) => self.swap(self.offboard_wish(payout)?)?,
            Order::Exit(selection) => {
                self.exit(&self.exit_selection(selection)?, "its owner asked")?
            }
            Order::Withdraw(payout) => self.withdraw(self.script(payout)?, payout.amount_sat)?,
            Order::Join(join) => self.join(join)?,
            Order::Leave(_) => self.leave()?,
            _ => unknown()?,
        };
        key.map_or(Ok(()), |key| self.batch.put(&KEYS, &key, &(encoded, id)))?;
        if matches!(order, Order::Board(_) | Order::Withdraw(_)) {
            self.resume_wallet()?;
        }
        self.activity(id)
    }

    pub(crate) fn activity(&self, id: ActivityId) -> Result<Activity> {
        match self.journal.get(id)? {
            Some(entry) => Ok(entry.view(id)),
            None => refuse(ErrorKind::NotFound, "the history has no such entry; check its id"),
        }
    }

    fn script(&self, payout: &Payout) -> Result<ScriptBuf> {
        if payout.amount_sat > Some(Amount::MAX_MONEY) {
            return Err(arktower_protocol::Invalid::Overflow.into());
        }
        let text = payout.address.trim();
        let address: Address<NetworkUnchecked> = text.parse().map_err(|_| {
            invalid(match text.parse::<arktower_protocol::invoice::Invoice>() {
                Ok(_) => "this is an Ark address; use `send` to pay it",
                Err(_) => "this is not a Bitcoin address; check it, or copy it again",
            })
        })?;
        let network = self.terms.network;
        let address = address.require_network(network).map_err(|_| {
            invalid(format!("the address is for another network; this node is on {network}"))
        })?;
        Ok(address.script_pubkey())
    }

    /// The named coins, which must all be `eligible`, or else all that are.
    fn select(
        &self,
        selection: &Selection,
        eligible: impl Fn(&Coin) -> bool,
    ) -> Result<Vec<OutPoint>> {
        let Some(named) = &selection.vtxos else {
            let mut all: Vec<_> =
                self.coins.values().filter(|c| eligible(c) && !c.is_void()).collect();
            if all.is_empty() {
                return refuse(
                    ErrorKind::InsufficientFunds,
                    "no VTXO is free for this; see `vtxos`",
                );
            }
            all.sort_by_key(|coin| coin.vtxo.expiry);
            return Ok(all.iter().map(|coin| coin.vtxo.outpoint).collect());
        };
        let named = std::collections::BTreeSet::from_iter(named.iter().copied());
        for outpoint in &named {
            let Some(coin) = self.coins.get(outpoint) else {
                return refuse(
                    ErrorKind::NotFound,
                    format!("this node has no VTXO {outpoint}; see `vtxos`"),
                );
            };
            if !eligible(coin) {
                let message = format!("VTXO {outpoint} is busy or void; see `vtxos`");
                return refuse(ErrorKind::Conflict, message);
            }
        }
        if named.is_empty() {
            return Err(invalid("the list of VTXOs is empty; name one, or leave the list out"));
        }
        Ok(named.into_iter().collect())
    }

    fn exit_selection(&self, selection: &Selection) -> Result<Vec<OutPoint>> {
        self.select(selection, |coin| !coin.is_exiting() && !coin.lost && !coin.is_contract())
    }

    fn refresh_wish(&self, selection: &Selection) -> Result<Wish> {
        self.trust_operator()?;
        let mut coins = self.select(selection, Coin::is_swappable)?;
        if selection.vtxos.is_none() {
            coins.truncate(MAX_INPUTS);
        }
        Ok(Wish { coins, ..Wish::default() })
    }

    fn handover_wish(&self, Handover { to, vtxos }: &Handover) -> Result<Wish> {
        let address = to.parse::<arktower_protocol::address::Address>();
        let elsewhere = address.and_then(|it| it.elsewhere(&self.terms)).map_err(invalid)?;
        if elsewhere.1 == self.me {
            let message = "the new node has this node's mnemonic, so the two would spend each \
                           other's coins; make it anew, with words of its own";
            return Err(invalid(message));
        }
        let wish = self.refresh_wish(&Selection { vtxos: vtxos.clone() })?;
        Ok(Wish { elsewhere: Some(elsewhere), ..wish })
    }

    /// The fewest of the largest coins that pay the amount.
    fn offboard_wish(&self, payout: &Payout) -> Result<Wish> {
        let mut all = self.select(&Selection::default(), Coin::is_swappable)?;
        all.sort_by_key(|outpoint| std::cmp::Reverse(self.coins.get(outpoint).map(Coin::amount)));
        all.truncate(MAX_INPUTS);
        let mut wish =
            Wish { payout: Some((self.script(payout)?, payout.amount_sat)), ..Wish::default() };
        for outpoint in all {
            wish.coins.push(outpoint);
            if payout.amount_sat.is_some() && self.price(&wish).is_ok() {
                break;
            }
        }
        Ok(wish)
    }
}
