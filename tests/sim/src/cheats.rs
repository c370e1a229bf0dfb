//! The operator's bonded key in the puppet's hands.

use anyhow::Result;
use arktower_forge::Coin;
use arktower_protocol::crypto::{self, SECP, public};
use arktower_protocol::output::leaf_hash;
use arktower_protocol::virtual_tx::Accountable;
use bitcoin::absolute::LockTime;
use bitcoin::hashes::Hash;
use bitcoin::key::Keypair;
use bitcoin::sighash::{Annex, Prevouts, SighashCache};
use bitcoin::transaction::Version;
use bitcoin::{Amount, FeeRate, ScriptBuf, TapSighashType, Transaction, TxIn, TxOut};

use crate::genesis::{ALICE, BOARDED, CAPACITY, QUOTA};
use crate::puppet::{Private, Puppet};
use crate::world::{DELTA, Id, World};

impl World {
    pub(crate) fn amount(&mut self) -> Amount {
        Amount::from_sat(self.pick(20_000..200_000))
    }

    /// Two honest members, in either order.
    pub(crate) fn pair(&mut self) -> [Id; 2] {
        let mut honest = self.honest();
        let first = self.choose(&honest);
        honest.retain(|id| *id != first);
        [first, self.choose(&honest)]
    }

    /// Signs a payment from `coin`, spent or not, and returns what `to` gets and the change.
    fn sign_over(&mut self, coin: &Coin, to: Id, amount: Amount) -> Result<[Coin; 2]> {
        let (to, key) = (self.nodes[to].key, self.puppet().key);
        let change = coin.vtxo.spec.amount - amount;
        let outputs = [(to, amount.to_sat()), (public(&key), change.to_sat())];
        let coins = self.puppet().forge().pay(&key, &[coin], &outputs)?;
        self.witness.add(&coins[0].history);
        Ok([coins[0].clone(), coins[1].clone()])
    }

    fn pay_soon(&mut self, coin: &Coin, to: Id, amount: Amount, within: u64) -> Result<[Coin; 2]> {
        let coins = self.sign_over(coin, to, amount)?;
        let history = coins[0].history.clone();
        self.spell(1..within + 2, move |world| world.whisper(&[to], &history));
        Ok(coins)
    }

    /// Pays one VTXO to two members, at any offset up to 3Δ.
    pub(crate) fn double_spend(&mut self) -> Result<()> {
        let ([first, second], coin, amount) =
            (self.pair(), self.puppet().coins[0].clone(), self.amount());
        let offset = self.choose(&[DELTA / 4, DELTA, 3 * DELTA]);
        self.pay_soon(&coin, first, amount, 0)?;
        self.pay_soon(&coin, second, amount, offset).map(drop)
    }

    /// Pays a member, and at some time around its window spends the path otherwise on chain.
    pub(crate) fn steal(&mut self, victim: Id, within: std::ops::Range<u64>) -> Result<Coin> {
        let (terms, key, amount) = (self.terms(), self.puppet().key, self.amount());
        let (batch, expiry) = self.puppet().batches[&Private::Sound].clone();
        // The batch, the VTXO as a forfeit would, or the reset output; and how much stays unmined.
        let depth = self.pick(0..3) as usize;
        let coin = match depth {
            0 => self.private_coin(&batch, expiry)?,
            _ => self.puppet().coins[0].clone(),
        };
        let [on_vtxo, on_reset] = coin.vtxo.spec.holders(&key)?;
        let (output, holder) = match depth {
            0 => (batch, Puppet::batch_key()),
            1 => (coin.vtxo.accountable(&terms)?, on_vtxo),
            _ => (coin.vtxo.reset(&terms)?.1, on_reset),
        };
        let [paid, _] = self.pay_soon(&coin, victim, amount, 0)?;
        let path = paid.history.transactions().into_iter().map(|it| it.tx.clone());
        let mut block: Vec<_> =
            path.take_while(|tx| tx.input[0].previous_output != output.outpoint).collect();
        block.push(self.theft(&output, &holder)?);
        self.puppet().stolen.push(output.outpoint);
        self.spell(within, move |world| {
            let mine = |world: &mut Self| {
                // An exit may have come first.
                if world.chain.mine_only(&block).is_ok() {
                    world.count("attack: theft mined");
                }
            };
            if world.chance(25) { world.reorg(mine) } else { mine(world) }
        });
        Ok(paid)
    }

    fn theft(&mut self, output: &Accountable, holder: &Keypair) -> Result<Transaction> {
        let script_pubkey = ScriptBuf::new_p2tr(&SECP, public(&self.puppet().key), None);
        let mut tx = Transaction {
            version: Version::TWO,
            lock_time: LockTime::ZERO,
            input: vec![TxIn { previous_output: output.outpoint, ..TxIn::default() }],
            output: vec![TxOut { value: output.amount, script_pubkey }],
        };
        let annex = self.chance(30).then_some(&b"\x50 a disguise"[..]);
        let digest = SighashCache::new(&tx).taproot_signature_hash(
            0,
            &Prevouts::All(&[output.output()]),
            annex.map(Annex::new).transpose()?,
            Some((leaf_hash(output.lock.together()), u32::MAX)),
            TapSighashType::Default,
        )?;
        let operator = self.puppet().forge().sign_digest(digest.to_byte_array());
        let witness = &mut tx.input[0].witness;
        *witness =
            output.lock.witness_together(&operator, &crypto::sign(holder, digest.to_byte_array()));
        annex.into_iter().for_each(|annex| witness.push(annex));
        Ok(tx)
    }

    /// Offers a payment that breaks one rule, though nothing conflicts with it.
    pub(crate) fn bait(&mut self) -> Result<()> {
        let ([mut victim, other], mut amount) = (self.pair(), self.amount());
        let own = self.puppet().coins[0].clone();
        let private = |world: &mut Self, kind| {
            let (batch, expiry) = world.puppet().batches[&kind].clone();
            world.private_coin(&batch, expiry)
        };
        let coin = match self.pick(0..10) {
            0 => {
                self.private_coin(&self.made_up_batch(BOARDED, own.vtxo.expiry), own.vtxo.expiry)?
            }
            1 => {
                let batch = self.fund_batch(BOARDED, own.vtxo.expiry)?;
                self.private_coin(&batch, own.vtxo.expiry)?
            }
            2 => {
                let (key, outsider) = (self.puppet().key, arktower_forge::key("outsider"));
                let (forge, all) = (self.puppet().forge(), own.vtxo.spec.amount.to_sat());
                let passed = forge.pay(&key, &[&own], &[(public(&outsider), all)])?.remove(0);
                let back = forge.pay(&outsider, &[&passed], &[(public(&key), all)])?.remove(0);
                self.witness.add(&passed.history);
                self.witness.add(&back.history);
                back
            }
            3 => {
                self.chain.mine_only(own.history.transactions().iter().map(|it| &it.tx))?;
                own
            }
            4 => {
                let coin = private(self, Private::Huge)?;
                amount = CAPACITY / 3;
                // Its own change counts for nothing, until it has been someone else's.
                let [_, change] = self.pay_soon(&coin, other, CAPACITY - amount, 0)?;
                change
            }
            5 => {
                (victim, amount) = (ALICE, QUOTA + amount);
                private(self, Private::Huge)?
            }
            6 => private(self, Private::Expiring)?,
            7 => private(self, Private::Lasting)?,
            8 => {
                self.spend_bond(victim)?;
                own
            }
            _ => {
                let (spare, id) = (self.puppet().coins[1].clone(), self.puppet().id);
                let [one, _] = self.sign_over(&spare, other, amount)?;
                let [two, _] = self.sign_over(&spare, other, amount)?;
                let pair = [one, two].map(|coin| *coin.history.tip().bonded().last().unwrap());
                let message =
                    arktower_protocol::messages::member::Broadcast::DoubleSign(Box::new(pair));
                self.spell(1..2 * DELTA, move |world| _ = world.publish(id, &[victim], message));
                own
            }
        };
        self.pay_soon(&coin, victim, amount, DELTA).map(drop)
    }

    /// The member's user takes the bond back behind the node's back.
    fn spend_bond(&mut self, id: Id) -> Result<()> {
        let to = self.onchain_address(id).expect("no fault has struck yet").script_pubkey();
        let (manifest, node) = (&self.instance().manifest, &self.nodes[id]);
        let (bond, value) =
            (manifest.member(node.key).expect("a member").1.bond, manifest.instance.bond);
        let rate = FeeRate::BROADCAST_MIN;
        self.chain.send(&arktower_dispute::take_back_bond(&node.keychain, bond, value, to, rate)?)
    }
}
