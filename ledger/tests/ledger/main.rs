//! The ledger and the acceptance rules, against an operator that signs whatever it is asked to.

#![allow(clippy::unwrap_used)]

mod acceptance;
mod extension;
mod recording;

use arktower_forge::{Coin, Forge, key};
use arktower_ledger::Ledger;
use arktower_protocol::crypto::public;
use tempfile::TempDir;

struct World {
    forge: Forge,
    ledger: Ledger,
    dir: TempDir,
}

impl World {
    fn new() -> Self {
        let (forge, dir) = (Forge::default(), tempfile::tempdir().unwrap());
        Self { ledger: Ledger::open(dir.path(), *forge.terms()).unwrap(), forge, dir }
    }

    fn restart(self) -> Self {
        let Self { forge, ledger, dir } = self;
        drop(ledger);
        Self { ledger: Ledger::open(dir.path(), *forge.terms()).unwrap(), forge, dir }
    }

    /// A batch VTXO of 100,000 sat.
    fn coin(&self, owner: &str) -> Coin {
        self.forge.batch(&[(key(owner), 100_000), (key("other"), 5_000)]).unwrap().remove(0)
    }

    /// Pays `sats` of `coin`, with change second. The ledger is not told.
    fn pay(&self, from: &str, coin: &Coin, to: &str, sats: u64) -> Vec<Coin> {
        let change = coin.vtxo.spec.amount.to_sat() - sats;
        let outputs = [(public(&key(to)), sats), (public(&key(from)), change)];
        self.forge.pay(&key(from), &[coin], &outputs[..1 + usize::from(change > 0)]).unwrap()
    }

    fn record(&mut self, coin: &Coin) -> arktower_ledger::Recorded {
        let history = self.ledger.verify(&coin.history.to_wire()).unwrap();
        self.ledger.record(&history).unwrap()
    }

    fn exposure(&self) -> u64 {
        self.ledger.exposure().to_sat()
    }
}
