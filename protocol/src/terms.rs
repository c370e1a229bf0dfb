//! The keys and delays that an operator publishes, and the relations between them.

use bitcoin::{Network, XOnlyPublicKey};
use serde::{Deserialize, Serialize};

use crate::crypto::{public, tagged_hash};
use crate::keychain::{KeyRole, Keychain, KeychainError};
use crate::limits::{MAX_DEPTH, MAX_TREE_LEVELS, MAX_TREE_PATH};
use crate::units::{Blocks, Height};

/// The operator's public keys, one a job, so that only collaborative leaves can incriminate it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct OperatorKeys {
    /// Signs collaborative leaves and nothing else.
    pub bonded: XOnlyPublicKey,
    /// Cosigns boarding outputs into a commitment.
    pub boarding: XOnlyPublicKey,
    /// Sweeps expired outputs.
    pub sweep: XOnlyPublicKey,
    /// Locks connectors.
    pub connector: XOnlyPublicKey,
    /// Signs terms and manifests.
    pub manifest: XOnlyPublicKey,
    /// Signs Disprove transactions.
    pub disprove: XOnlyPublicKey,
    /// Shares the collateral's key path, and signs its Release.
    pub collateral: XOnlyPublicKey,
}

impl OperatorKeys {
    /// The keys of the operator whose guard holds `bonded`.
    pub fn new(bonded: XOnlyPublicKey, keychain: &Keychain) -> Result<Self, KeychainError> {
        let key = |role| keychain.keypair(role).map(|keypair| public(&keypair));
        Ok(Self {
            bonded,
            boarding: key(KeyRole::Boarding)?,
            sweep: key(KeyRole::Sweep)?,
            connector: key(KeyRole::Connector)?,
            manifest: key(KeyRole::Manifest)?,
            disprove: key(KeyRole::Disprove)?,
            collateral: key(KeyRole::Collateral)?,
        })
    }

    fn all(&self) -> [XOnlyPublicKey; 7] {
        let Self { bonded, boarding, sweep, connector, manifest, disprove, collateral } = *self;
        [bonded, boarding, sweep, connector, manifest, disprove, collateral]
    }
}

/// The delays of an Ark.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Timing {
    /// k: no reorg is assumed to be this deep.
    pub confirmations: Blocks,
    /// A transaction that pays the going fee rate is assumed to confirm within this many blocks.
    pub margin: Blocks,
    /// A commitment is assumed to confirm within this many blocks; after that it is retried.
    pub commit_delay: Blocks,
    /// t_u: how long a VTXO lies on chain before its owner can spend it alone.
    pub exit_delay: Blocks,
    /// t_b: how long a boarding output lies on chain before its owner can take it back.
    pub boarding_delay: Blocks,
    /// t_e: the least time from a round to its batch's expiry.
    pub lifetime: Blocks,
    /// The longest chain of payments between two rounds.
    pub depth_limit: u16,
}

impl Timing {
    /// Defaults for `network`: short on regtest, and days long elsewhere.
    pub fn recommended(network: Network) -> Self {
        let [confirmations, margin, commit_delay, exit_delay, boarding_delay, lifetime] =
            match network {
                Network::Regtest => [2, 6, 6, 24, 72, 400],
                _ => [6, 72, 36, 288, 1008, 4320],
            }
            .map(Blocks::new);
        Self {
            confirmations,
            margin,
            commit_delay,
            exit_delay,
            boarding_delay,
            lifetime,
            depth_limit: 50,
        }
    }

    /// The last height at which to start an exit of `transactions` that must end before `expiry`.
    pub fn exit_deadline(&self, expiry: Height, transactions: usize) -> Height {
        expiry - Blocks::one_each(transactions) - self.margin
    }

    /// Checks the relations on which both sides' safety rests.
    pub fn validate(&self) -> Result<(), TermsError> {
        let at_least = |name, found: Blocks, least: Blocks, so_that| {
            if found < least {
                Err(TermsError::TooShort { name, found, least, so_that })
            } else if found > Blocks::MAX_RELATIVE {
                Err(TermsError::TooLong(name))
            } else {
                Ok(())
            }
        };
        if !(1..=MAX_DEPTH).contains(&self.depth_limit) {
            return Err(TermsError::DepthLimit);
        }
        let one = Blocks::new(1);
        at_least(
            "confirmations",
            self.confirmations,
            one,
            "a batch is on chain before it is used",
        )?;
        at_least("margin", self.margin, one, "a late block loses no money")?;
        at_least("commit_delay", self.commit_delay, one, "a commitment can confirm")?;
        let settled = self.commit_delay + self.confirmations + self.margin;
        at_least(
            "exit_delay",
            self.exit_delay,
            settled + Blocks::new(MAX_TREE_LEVELS) + one,
            "a forfeit and its connectors confirm before the owner can leave",
        )?;
        at_least(
            "boarding_delay",
            self.boarding_delay,
            settled + self.confirmations + one,
            "a commitment confirms before its boarding inputs time out",
        )?;
        // The boarding delay counts because an operator can withhold a commitment until then.
        let deepest_exit = Blocks::one_each(MAX_TREE_PATH + 2 * usize::from(self.depth_limit));
        at_least(
            "lifetime",
            self.lifetime,
            settled + deepest_exit + self.exit_delay.max(self.boarding_delay) + one,
            "the deepest VTXO can exit before its batch expires",
        )
    }
}

/// Why terms are unsafe to use.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum TermsError {
    /// A delay is too short for what must happen within it.
    #[error("{name} is {found} blocks; raise it to {least} or more, so that {so_that}")]
    TooShort {
        /// The delay's name.
        name: &'static str,
        /// Its value.
        found: Blocks,
        /// The least safe value.
        least: Blocks,
        /// What must fit in it.
        so_that: &'static str,
    },
    /// A delay is longer than a relative lock can be.
    #[error("{0} is too long; lower it to 65535 blocks or fewer")]
    TooLong(&'static str),
    /// The depth limit is zero or too high.
    #[error("depth_limit is out of range; set it between 1 and {MAX_DEPTH}")]
    DepthLimit,
    /// One key has two jobs.
    #[error("the operator uses one key for two jobs; each needs its own")]
    SharedKey,
}

/// Names one Ark: its network, and everything that its scripts depend on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ArkId(pub [u8; 32]);

/// What a user must know of an Ark to verify anything in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Terms {
    /// The chain that the Ark lives on.
    pub network: Network,
    /// The operator's keys.
    pub keys: OperatorKeys,
    /// The delays.
    pub timing: Timing,
}

impl Terms {
    /// Checks that the terms are safe to use.
    pub fn validate(&self) -> Result<(), TermsError> {
        crate::error::distinct("key", self.keys.all()).map_err(|_| TermsError::SharedKey)?;
        self.timing.validate()
    }

    /// The Ark's id. Delays that enter no script can change under it.
    pub fn id(&self) -> ArkId {
        ArkId(tagged_hash(
            "arktower/ark",
            &[
                &self.network.magic().to_bytes(),
                self.keys.all().map(|key| key.serialize()).as_flattened(),
                &self.timing.exit_delay.get().to_be_bytes(),
                &self.timing.boarding_delay.get().to_be_bytes(),
            ],
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_defaults_hold_and_a_broken_relation_is_named() {
        Timing::recommended(Network::Bitcoin).validate().unwrap();
        let good = Timing::recommended(Network::Regtest);
        good.validate().unwrap();
        let broken = [
            (
                "exit_delay is 20 blocks; raise it to 21",
                Timing { exit_delay: Blocks::new(20), ..good },
            ),
            ("boarding_delay is 16", Timing { boarding_delay: Blocks::new(16), ..good }),
            ("lifetime is 400", Timing { depth_limit: 200, ..good }),
            ("confirmations is 0", Timing { confirmations: Blocks::ZERO, ..good }),
            ("exit_delay is too long", Timing { exit_delay: Blocks::new(70_000), ..good }),
            ("depth_limit", Timing { depth_limit: 0, ..good }),
        ];
        for (reason, timing) in broken {
            let error = timing.validate().unwrap_err().to_string();
            assert!(error.starts_with(reason), "{error}");
        }
    }
}
