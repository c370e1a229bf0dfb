//! Messages and bytes a payment, counted from real encodings and the rules of the network.

use anyhow::Result;
use arktower_forge::{Forge, key};
use arktower_protocol::messages::Request;
use arktower_protocol::messages::member::{MemberRequest, Receipt};
use arktower_protocol::wire::{self, Signed};

use crate::ingest::{announcement, spend};
use crate::report::Report;

/// A member offers each broadcast's id, of 34 bytes as it travels, to six others three times.
const OFFERED_BYTES: usize = 34 * 6 * 3;

pub(crate) fn measure(report: &mut Report) -> Result<()> {
    let forge = Forge::default();
    let owners: Vec<_> = (1..128).map(|user| (key(&format!("user {user}")), 100_000)).collect();
    let batch = forge.batch(&[&[(key("payer"), 100_000)], &owners[..]].concat())?;
    let first = spend(&forge, &batch[0])?;
    let broadcast = announcement(&first).len();
    report.figure("broadcast_bytes", broadcast as f64);
    let ancestor = announcement(&spend(&forge, &first)?).len() - broadcast;
    report.figure("broadcast_bytes_per_ancestor", ancestor as f64);

    let receipt = Receipt::of(&first.history);
    let receipt = MemberRequest::Receipt(Signed::new(forge.terms().id(), &key("member"), receipt));
    let receipt = wire::encode(&Request::Member(receipt)).len();
    for members in [10, 100, 1_000] {
        // The payer hands it to the recipient, which sends it to everyone. Nothing is forwarded.
        let others = members - 1;
        let copies = 1 + others;
        let bytes = copies * broadcast + others * receipt + members * OFFERED_BYTES;
        let at = (members, "members");
        report.point("computed_messages", at, (copies + others) as f64);
        report.point("computed_kb", at, bytes as f64 / 1e3);
    }
    Ok(())
}
