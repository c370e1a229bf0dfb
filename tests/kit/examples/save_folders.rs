//! Writes the data folders of a small Ark, as a fixture for later releases.
//!
//! `cargo run -p arktower-kit --example save_folders -- PATH_OF_ARKTOWER NEW_FOLDER`

use std::path::PathBuf;

use anyhow::{Result, bail, ensure};
use arktower_api::member::{ActivityStatus, NewInvoice};
use arktower_api::operator::NewInstance;
use arktower_kit::{ChainKind, Layout, Net};
use bitcoin::Amount;

fn main() -> Result<()> {
    let arguments: Vec<_> = std::env::args_os().skip(1).map(PathBuf::from).collect();
    let [exe, folder] = &arguments[..] else {
        bail!("give the path of arktower, and a new folder")
    };
    ensure!(!folder.exists(), "a saved format is never written again; name a new folder");
    let mut layout = Layout::new(exe, 2);
    layout.chain = ChainKind::Process;
    let net = Net::start(&layout)?;
    net.board([0], Amount::from_sat(1_000_000))?;
    let capacity_sat = Amount::from_sat(3_000_000);
    net.set_up_instance(&NewInstance { capacity_sat, ..NewInstance::default() })?;

    let (alice, bob, amount) = (&net.members[0], &net.members[1], Amount::from_sat(21_000));
    let label = Some("Two coffees".into());
    let invoice =
        bob.create_invoice(&NewInvoice { amount_sat: Some(amount), label, expires_in_s: None })?;
    for txid in alice.pay_address(&invoice.uri, amount)? {
        ensure!(
            bob.verdict(txid)?.status == ActivityStatus::Accepted,
            "the payment was not accepted"
        );
    }
    net.save(folder)
}
