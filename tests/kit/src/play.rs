//! The honest moves that every story starts with.

use anyhow::{Context, Result, bail, ensure};
use arktower_api::member::{Activity, ActivityKind, ActivityStatus};
use arktower_api::operator::{NewInstance, SetupPhase};
use arktower_api::order::{Board, Join, Order, Pay};
use arktower_api::{ErrorKind, Instance, InstanceState};
use arktower_protocol::units::Blocks;
use bitcoin::{Amount, Txid};

use crate::{Net, Node, wait_for};

impl Node {
    /// Gives an order as soon as the node has what it needs from the operator and the chain.
    pub fn order(&self, order: &Order) -> Result<Activity> {
        wait_for(&format!("{} to take an order", self.name()), || match self.execute(order, None) {
            Err(error) if error.kind() == ErrorKind::Unavailable => Ok(None),
            done => Ok(Some(done?)),
        })
    }

    /// The activity, once it is no longer in progress.
    pub fn ended(&self, id: u64) -> Result<Option<Activity>> {
        Ok(Some(self.activity(id)?).filter(|found| found.status != ActivityStatus::InProgress))
    }

    /// Pays `to`, and waits until the operator holds the payment. Returns its Ark transactions.
    pub fn pay(&self, to: &Node, amount: Amount) -> Result<Vec<Txid>> {
        let to = to.status()?.address.context("the recipient has no address")?;
        self.pay_address(&to, amount)
    }

    /// Like [`Node::pay`], for a recipient that may be offline.
    pub fn pay_address(&self, to: &str, amount: Amount) -> Result<Vec<Txid>> {
        let order = Order::Pay(Pay { to: to.into(), amount_sat: Some(amount), label: None });
        let id = self.order(&order)?.id;
        let sent = wait_for("the operator to sign a payment", || self.ended(id))?;
        ensure!(sent.status == ActivityStatus::Done, "the payment failed: {:?}", sent.reason);
        Ok(sent.txids)
    }

    /// The received payment with this Ark transaction, if it has arrived.
    pub fn received(&self, txid: Txid) -> Result<Option<Activity>> {
        let mut received = self.activities(ActivityKind::Receive)?.into_iter();
        Ok(received.find(|activity| activity.txids.contains(&txid)))
    }

    /// Waits until a received payment is held back for `reason`, and fails if it is accepted.
    pub fn held_back(&self, txid: Txid, reason: &str) -> Result<()> {
        wait_for(&format!("{} to hold a payment back for {reason}", self.name()), || {
            let Some(payment) = self.received(txid)? else { return Ok(None) };
            ensure!(payment.status != ActivityStatus::Accepted, "it is accepted");
            Ok(payment.reason.filter(|why| why.code == reason).map(drop))
        })
    }

    /// Waits for the verdict on a received payment. A receipt that a slow machine has only delayed
    /// is waited for.
    pub fn verdict(&self, txid: Txid) -> Result<Activity> {
        wait_for(&format!("{}'s verdict", self.name()), || {
            Ok(self.received(txid)?.filter(|activity| {
                let code = activity.reason.as_ref().map(|why| why.code.as_str());
                activity.status != ActivityStatus::InProgress
                    && !matches!(
                        code,
                        Some("no_quorum" | "not_caught_up" | "not_broadcast" | "blind")
                    )
            }))
        })
    }
}

impl Net {
    /// Mines until the activity has ended, and checks that it is done.
    pub fn finish(&self, member: &Node, id: u64) -> Result<Activity> {
        let what = format!("{}'s activity {id}", member.name());
        let ended = self.mine_until(&what, || member.ended(id))?;
        ensure!(ended.status == ActivityStatus::Done, "{what} ended as {ended:?}");
        Ok(ended)
    }

    /// Has each of these members board `amount`.
    pub fn board(&self, members: impl IntoIterator<Item = usize>, amount: Amount) -> Result<()> {
        let order = Order::Board(Board { amount_sat: amount });
        let members = members.into_iter().map(|index| &self.members[index]);
        let begun = members.map(|member| Ok((member, member.order(&order)?)));
        let begun = begun.collect::<Result<Vec<_>>>()?;
        wait_for("the boarding transactions", || {
            let mempool = self.chain.mempool()?;
            Ok(begun.iter().all(|(_, board)| mempool.contains(&board.txids[0])).then_some(()))
        })?;
        let commitments = || {
            let mut all = self.operator.transactions()?;
            all.retain(|tx| tx.role == "commitment" && tx.state != "waiting");
            Ok::<_, anyhow::Error>(all.len())
        };
        let before = commitments()?;
        self.mine(self.terms.timing.confirmations)?;
        wait_for("a commitment", || Ok((commitments()? > before).then_some(())))?;
        begun.iter().try_for_each(|(member, board)| self.finish(member, board.id).map(drop))
    }

    /// Has every running member join an instance, and waits until each can accept payments.
    pub fn set_up_instance(&self, request: &NewInstance) -> Result<Instance> {
        let instance = self.fund_instance(request)?;
        self.running().try_for_each(|member| self.wait_until_accepting(member))?;
        Ok(instance)
    }

    /// Has every running member join an instance, and mines until its collateral is k deep.
    pub fn fund_instance(&self, request: &NewInstance) -> Result<Instance> {
        let id = self.sign_instance(request)?;
        let is_active =
            |instance: &Instance| instance.id == id && instance.state == InstanceState::Active;
        self.mine_until("the collateral", || {
            for member in self.running() {
                if !member.status()?.instances.iter().any(is_active) {
                    return Ok(None);
                }
            }
            Ok(self.operator.operator().instances()?.into_iter().find(is_active))
        })
    }

    /// Has every running member apply, and returns the instance's id once its collateral is sent.
    pub(crate) fn sign_instance(&self, request: &NewInstance) -> Result<String> {
        let api = self.operator.operator();
        for member in self.running() {
            if !member.status()?.joined {
                member.order(&Order::Join(Join::default()))?;
            }
        }
        wait_for("every member to apply", || {
            let applicants = api.users()?.iter().filter(|user| user.applying).count();
            Ok((applicants >= self.running().count()).then_some(()))
        })?;
        api.set_up_instance(request)?;
        wait_for("the instance's setup", || {
            let progress = api.status()?.setup.context("no setup is running")?;
            match progress.phase {
                SetupPhase::Failed => bail!("the setup failed: {progress:?}"),
                SetupPhase::Bonding if !self.chain.mempool()?.is_empty() => {
                    self.mine(Blocks::new(1))?
                }
                _ => {}
            }
            Ok(progress.instance.filter(|_| progress.phase == SetupPhase::Done))
        })
    }

    /// Waits until `member` has caught up with every running member, and could accept a payment.
    pub fn wait_until_accepting(&self, member: &Node) -> Result<()> {
        let mut last = None;
        let waited = wait_for(&format!("{} to be ready for payments", member.name()), || {
            last = member.status()?.not_accepting;
            let level = member.peers()?.iter().filter(|peer| peer.caught_up).count();
            Ok((last.is_none() && level + 1 >= self.running().count()).then_some(()))
        });
        waited.with_context(|| format!("its obstacle: {last:?}"))
    }
}
