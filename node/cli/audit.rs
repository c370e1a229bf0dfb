//! Checking a published manifest against one's own Bitcoin Core.

use std::path::Path;

use arktower_api::operator::PublishedManifest;
use arktower_chain::{Call, Transport};
use arktower_daemon::{Config, Overrides};
use arktower_dispute::{Blueprint, bond_output, check_terms, collateral_output};
use arktower_protocol::limits::MAX_RESPONSE_BYTES;
use arktower_protocol::manifest::Manifest;
use arktower_protocol::units::Height;
use arktower_protocol::wire;
use bitcoin::hex::{DisplayHex, FromHex};
use bitcoin::{Amount, OutPoint, TxOut};
use serde_json::{Value, json};

use crate::Context;
use crate::doctor::{check, report};
use crate::failure::{Code, Failure, Result};
use crate::input::{read_json, unreadable};
use crate::output::sat;

fn read(path: &Path) -> Result<(PublishedManifest, Manifest)> {
    let remedy = "save the output of `operator instance manifest ID --json`";
    let published: PublishedManifest = read_json(path, 4 * MAX_RESPONSE_BYTES, remedy)?;
    let wrong = |cause: &dyn std::fmt::Display| unreadable(path, cause, remedy);
    let encoded = Vec::from_hex(published.manifest.trim()).map_err(|error| wrong(&error))?;
    Ok((published, wire::decode(&encoded, MAX_RESPONSE_BYTES).map_err(|error| wrong(&error))?))
}

fn ask(core: &dyn Transport, method: &'static str, params: Value) -> Result<Value> {
    let failed = |error: &dyn std::fmt::Display| Failure::new(Code::Unavailable, error);
    let answer = core.call(&[Call { method, params }]).map_err(|error| failed(&error))?.pop();
    answer.unwrap_or(Ok(Value::Null)).map_err(|error| failed(&error))
}

/// The confirmations of `expected` at `outpoint`, if it is there and nothing spends it.
fn depth(core: &dyn Transport, outpoint: OutPoint, expected: &TxOut) -> Result<Option<u64>> {
    let found = ask(core, "gettxout", json!([outpoint.txid, outpoint.vout, true]))?;
    let value = found["value"].as_f64().and_then(|btc| Amount::from_btc(btc).ok());
    let is_it = value == Some(expected.value)
        && found["scriptPubKey"]["hex"] == expected.script_pubkey.to_hex_string();
    Ok(found["confirmations"].as_u64().filter(|_| is_it))
}

/// Everything is worked out from the manifest. Of the summary beside it, only the outpoint is used.
pub(crate) fn audit(context: &Context, file: &Path) -> Result<()> {
    let (published, manifest) = read(file)?;
    let config = Config::load(&context.folder()?, &Overrides::from_env())?;
    let core = &*config.chain()?.transport;
    let tip = ask(core, "getblockchaininfo", json!([]))?["blocks"].as_u64().unwrap_or_default();
    let tip = Height::new(u32::try_from(tip).unwrap_or(u32::MAX));
    let Manifest { terms, instance, members, .. } = &manifest;

    let form = manifest.validate().map_err(|error| error.to_string()).and_then(|()| {
        terms.validate().map_err(|error| error.to_string())?;
        match terms.network == config.network() {
            true => Ok(format!(
                "instance {} of Ark {}",
                manifest.id().0.as_hex(),
                terms.id().0.as_hex()
            )),
            false => Err(format!("it is for {}, not this node's network", terms.network)),
        }
    });
    if form.is_err() {
        return report(context, &[check("manifest", form)]);
    }
    let plan = check_terms(
        &Blueprint::new(terms.keys.bonded),
        &terms.timing,
        instance,
        members.len(),
        tip,
    );
    let plan = plan.map(|_| format!("a dispute can end before height {}", instance.release_height));

    let (k, at) = (u64::from(terms.timing.confirmations.get()), published.instance.collateral);
    let expected =
        collateral_output(&manifest).map_err(|error| Failure::new(Code::Input, error))?;
    let collateral = match depth(core, at, &expected)? {
        Some(depth) if depth >= k => Ok(format!("a Slash would burn {}", sat(instance.capacity()))),
        Some(_) => Err(format!("it has fewer than {k} confirmations")),
        None => Err(format!("{at} is spent, or does not commit to this manifest")),
    };
    let mut bonded = 0;
    for member in members {
        bonded +=
            usize::from(depth(core, member.bond, &bond_output(instance, member.key))?.is_some());
    }
    let bonds = format!("{bonded} of {} members can still accuse", members.len());
    let checks = [
        check("manifest", form),
        check("terms", plan.map_err(|error| error.to_string())),
        check("collateral", collateral),
        check("bonds", if bonded > 0 { Ok(bonds) } else { Err(bonds) }),
    ];
    report(context, &checks)
}
