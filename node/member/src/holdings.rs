//! Reading a stopped member's data folder, for tools that act in its place.

use std::path::Path;

use arktower_dispute::Cover;
use arktower_protocol::history::VerifiedHistory;
use arktower_protocol::terms::Terms;
use arktower_protocol::vtxo::Vtxo;
use arktower_store::Mirror;
use bitcoin::OutPoint;

use crate::coin::Coin;
use crate::fault::Fatal;
use crate::instance::Membership;
use crate::node::{COINS, COVERS};
use crate::waiting::{TERMS, open_store};

/// All that exits and disputes need, apart from the mnemonic.
#[derive(Clone)]
#[non_exhaustive]
pub struct Holdings {
    /// The operator's terms.
    pub terms: Terms,
    /// Each VTXO, with its history.
    pub vtxos: Vec<(Vtxo, VerifiedHistory)>,
    /// The member's place in each instance.
    pub covers: Vec<Cover>,
}

impl Holdings {
    /// Reads the data folder `dir`; `None` if its node never reached the operator.
    pub fn read(dir: &Path) -> Result<Option<Self>, Fatal> {
        let store = open_store(dir)?;
        let Some(terms) = store.get(&TERMS, &())? else { return Ok(None) };
        let coins = Mirror::<OutPoint, Coin>::load(&store, COINS)?;
        let covers = Mirror::<OutPoint, Membership>::load(&store, COVERS)?;
        Ok(Some(Self {
            vtxos: coins.values().map(|coin| (coin.vtxo, coin.history.clone())).collect(),
            covers: covers.values().map(|membership| membership.cover.clone()).collect(),
            terms,
        }))
    }
}
