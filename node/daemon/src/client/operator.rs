//! An operator's calls.

use arktower_api::operator::{
    Balance, InstancePlan, Liquidity, NewInstance, PublishedManifest, Round, Status, User,
};
use arktower_api::order::{Payout, Quote};
use arktower_api::{Instance, Transaction};
use bitcoin::XOnlyPublicKey;

use super::{Client, Result, segment};
use crate::http::bodies::{Admission, Done, WindDown};

/// The calls that only an operator answers.
#[derive(Clone, Copy, Debug)]
pub struct OperatorClient<'a>(&'a Client);

impl Client {
    /// The calls that only an operator answers.
    pub fn operator(&self) -> OperatorClient<'_> {
        OperatorClient(self)
    }
}

impl OperatorClient<'_> {
    /// The operator's state at a glance.
    pub fn status(&self) -> Result<Status> {
        self.0.get("operator/status")
    }

    /// The money, by where it is.
    pub fn balance(&self) -> Result<Balance> {
        self.0.get("operator/balance")
    }

    /// What is locked where, and what was earned.
    pub fn liquidity(&self) -> Result<Liquidity> {
        self.0.get("operator/liquidity")
    }

    /// The collateral instances.
    pub fn instances(&self) -> Result<Vec<Instance>> {
        self.0.get("operator/instances")
    }

    /// Applicants, members and offenders.
    pub fn users(&self) -> Result<Vec<User>> {
        self.0.get("operator/users")
    }

    /// At most `limit` (1 to 1000) rounds with ids above `after`, oldest first.
    pub fn rounds(&self, after: u64, limit: usize) -> Result<Vec<Round>> {
        self.0.get(&format!("operator/rounds?after={after}&limit={limit}"))
    }

    /// An instance's manifest.
    pub fn manifest(&self, id: &str) -> Result<PublishedManifest> {
        self.0.get(&format!("operator/instances/{}/manifest", segment(id)))
    }

    /// What an instance would lock and cost.
    pub fn plan_instance(&self, request: &NewInstance) -> Result<InstancePlan> {
        self.0.post("operator/instances/plan", request, None)
    }

    /// Starts to set up an instance. [`Status::setup`] tells how it goes.
    pub fn set_up_instance(&self, request: &NewInstance) -> Result<InstancePlan> {
        self.0.post("operator/instances", request, None)
    }

    /// Asks the members for an early Release. [`Status::setup`] tells how it goes.
    pub fn release_instance(&self, id: &str) -> Result<()> {
        self.0.tell(&format!("operator/instances/{}/release", segment(id)), &Done {})
    }

    /// Admits or refuses a user.
    pub fn admit(&self, key: XOnlyPublicKey, admitted: bool) -> Result<()> {
        self.0.tell(&format!("operator/users/{key}/admission"), &Admission { admitted })
    }

    /// What a withdrawal would move and cost.
    pub fn quote_withdrawal(&self, payout: &Payout) -> Result<Quote> {
        self.0.post("operator/withdraw/quote", payout, None)
    }

    /// Pays from the on-chain wallet. The same key and payout take effect once.
    pub fn withdraw(&self, payout: &Payout, idempotency_key: Option<&str>) -> Result<Transaction> {
        self.0.post("operator/withdraw", payout, idempotency_key)
    }

    /// Serves exits only, or everything again.
    pub fn wind_down(&self, on: bool) -> Result<()> {
        self.0.tell("operator/wind-down", &WindDown { on })
    }

    /// Vouches that the guard's record is the latest. A stale one can cost the collateral.
    pub fn vouch_for_guard(&self) -> Result<()> {
        self.0.tell("operator/guard/vouch", &Done {})
    }
}
