//! Contracts: each path in Core's interpreter, and each leaf that must be refused.

use std::sync::Arc;

use arktower_forge::TIP;
use arktower_protocol::bonded::DoubleSign;
use arktower_protocol::contract::{Claim, Clause, Contract, Path, Preimage, Scripted, Way};
use arktower_protocol::history::{Step, VerifiedHistory};
use arktower_protocol::transfer::TransferDraft;
use arktower_protocol::units::{Blocks, Height};
use arktower_protocol::vtxo::VtxoSpec;
use bitcoin::hashes::{Hash, hash160, sha256};
use bitcoin::opcodes::all::{OP_ADD, OP_EQUALVERIFY};
use bitcoin::script::Builder;

use crate::spending::{core_accepts, spend};
use crate::*;

const SECRET: Preimage = [7; 32];
const TIMEOUT: Height = Height::new(TIP.get() + 50);

fn htlc(forge: &Forge) -> Contract {
    let hash = sha256::Hash::hash(&SECRET).to_byte_array();
    Contract::htlc(forge.terms(), named("alice"), named("bob"), hash, TIMEOUT)
}

/// Signs a payment of all of `coin` into `output`.
fn transfer(
    forge: &Forge,
    (sender, coin): (&str, &Coin),
    output: VtxoSpec,
    scripted: Option<Scripted>,
) -> Result<Coin, Invalid> {
    let (terms, inputs) = (forge.terms(), vec![coin.vtxo]);
    let draft =
        TransferDraft::scripted(terms, named(sender), &inputs, &[output], scripted.as_ref())?;
    let signed = draft.complete(terms, &key(sender), &forge.sign(draft.transactions())?)?;
    let step = Arc::new(Step::Transfer(signed).verify(terms, inputs)?);
    let history = VerifiedHistory::from_steps(terms, [coin.history.steps(), &[step]].concat())?;
    Ok(Coin::all(&forge.verify(&history.to_wire())?).remove(0))
}

fn fund(forge: &Forge, contract: &Contract) -> Result<Coin, Invalid> {
    let ([coin], output) = (batch(forge, ["alice"]), contract.spec(forge.terms(), sat(10_000))?);
    transfer(forge, ("alice", &coin), output, Some(Scripted::Funds(contract.clone())))
}

fn claim(
    forge: &Forge,
    (contract, coin): (&Contract, &Coin),
    (who, path, preimages): (&str, u8, &[Preimage]),
) -> Result<Coin, Invalid> {
    let claim = Claim { contract: contract.clone(), path, preimages: preimages.to_vec() };
    let output = VtxoSpec::fresh(named(who), sat(9_900));
    transfer(forge, (who, coin), output, Some(Scripted::Claims(claim)))
}

/// Whether Core takes a unilateral spend at this age and lock time.
fn exits(
    forge: &Forge,
    (contract, coin): (&Contract, &Coin),
    (who, path, items): (&str, usize, &[Vec<u8>]),
    (age, height): (u32, Height),
) -> bool {
    let prevouts = [coin.vtxo.spec.output(forge.terms()).unwrap()];
    let mut tx = spend(coin.vtxo.outpoint, Blocks::new(age).sequence(), height.lock_time());
    let witness = contract.sign_exit(forge.terms(), (path, items), &key(who), (&tx, 0, &prevouts));
    tx.input[0].witness = witness.unwrap();
    core_accepts(&tx, &prevouts)
}

#[test]
fn an_htlc_is_claimed_off_chain_with_its_secret_or_after_its_time_out() {
    let forge = Forge::default();
    let contract = htlc(&forge);
    let held = (&contract, &fund(&forge, &contract).unwrap());
    for (how, lock_time) in [(("bob", 0, &[SECRET][..]), 0), (("alice", 1, &[]), TIMEOUT.get())] {
        let Coin { vtxo, history } = claim(&forge, held, how).unwrap();
        assert!(vtxo.foreign && history.tip().sender() == Some(named(how.0)));
        assert!(history.transactions().iter().all(|it| core_accepts(&it.tx, &it.prevouts)));
        let [reset, ark] = history.tip().transactions() else { panic!("two transactions") };
        assert_eq!(reset.prevouts[0], held.1.history.tip().transactions()[1].tx.output[0]);
        assert_eq!(reset.tx.lock_time.to_consensus_u32(), lock_time);
        assert_eq!(ark.tx.output[1].value, sat(100));
    }
    refused(claim(&forge, held, ("bob", 0, &[[8; 32]])), "does not match its hash");
    refused(claim(&forge, held, ("bob", 0, &[])), "preimages: found 0");
    refused(claim(&forge, held, ("alice", 0, &[SECRET])), "another owner");
    refused(claim(&forge, held, ("bob", 2, &[SECRET])), "the path is unilateral");
    refused(claim(&forge, held, ("bob", 4, &[])), "no such path");
    refused(claim(&forge, (&htlc(&forge), held.1), ("bob", 0, &[SECRET])), "another contract");
    let plain = VtxoSpec::fresh(named("bob"), sat(10_000));
    refused(transfer(&forge, ("bob", held.1), plain, None), "another owner");
}

#[test]
fn an_htlc_is_taken_on_chain_only_after_the_exit_delay_and_by_the_payee_first() {
    let forge = Forge::default();
    let (contract, delay) = (htlc(&forge), forge.terms().timing.exit_delay.get());
    let held = (&contract, &fund(&forge, &contract).unwrap());
    let (secret, wrong) = (&[SECRET.to_vec()][..], &[vec![8; 32]][..]);
    assert!(exits(&forge, held, ("bob", 2, secret), (delay, TIP)));
    assert!(!exits(&forge, held, ("bob", 2, secret), (delay - 1, TIP)));
    assert!(!exits(&forge, held, ("bob", 2, wrong), (delay, TIP)));
    assert!(!exits(&forge, held, ("alice", 2, secret), (delay, TIP)));
    assert!(exits(&forge, held, ("alice", 3, &[]), (2 * delay, TIMEOUT)));
    assert!(!exits(&forge, held, ("alice", 3, &[]), (2 * delay - 1, TIMEOUT)));
    assert!(!exits(&forge, held, ("alice", 3, &[]), (2 * delay, TIMEOUT - Blocks::new(1))));
}

#[test]
fn any_script_can_guard_a_unilateral_path_and_one_collaborative_leaf_is_accountable() {
    let forge = Forge::default();
    let second = [9; 32];
    let locks = [
        Clause::Sha256(sha256::Hash::hash(&SECRET).to_byte_array()),
        Clause::Hash160(hash160::Hash::hash(&second).to_byte_array()),
    ];
    let sum = Builder::new().push_opcode(OP_ADD).push_int(5).push_opcode(OP_EQUALVERIFY);
    let mut paths = vec![Path::new(Way::Unilateral, named("carol"), sum.into_script()); 7];
    paths.insert(3, Path::new(Way::Collaborative, named("bob"), Clause::script(&locks)));
    let contract = Contract { salt: Salt::random(), paths };
    let held = (&contract, &fund(&forge, &contract).unwrap());
    let when = (forge.terms().timing.exit_delay.get(), TIP);
    for path in [0, 1, 7] {
        assert!(exits(&forge, held, ("carol", path, &[vec![2], vec![3]]), when));
        assert!(!exits(&forge, held, ("carol", path, &[vec![2], vec![4]]), when));
    }

    refused(claim(&forge, held, ("bob", 3, &[second, SECRET])), "does not match its hash");
    let claims = [(); 2].map(|()| claim(&forge, held, ("bob", 3, &[SECRET, second])).unwrap());
    let reset = &claims[0].history.tip().transactions()[0];
    assert!(core_accepts(&reset.tx, &reset.prevouts));
    let pair = claims.map(|coin| coin.history.tip().transactions()[1].bonded[0]);
    DoubleSign::verify(forge.terms().keys.bonded, pair).unwrap();
}

#[test]
fn a_leaf_that_could_bypass_the_operator_or_the_delay_is_refused() {
    let forge = Forge::default();
    let with = |index: usize, change: &dyn Fn(&mut Path)| {
        let mut contract = htlc(&forge);
        change(&mut contract.paths[index]);
        contract.spec(forge.terms(), sat(10_000))
    };
    let holding = |index, bytes: &[u8]| with(index, &|path| path.condition = bytes.to_vec().into());
    // The list of BIP 342.
    let is_success = |opcode| matches!(opcode, 80 | 98 | 126..=129 | 131..=134 | 137 | 138 | 141 | 142 | 149..=153 | 187..=254);
    for opcode in 79..=u8::MAX {
        // Even a branch that is never run would open the output.
        let hidden = holding(2, &[0x00, 0x63, opcode, 0x68]);
        match opcode {
            _ if is_success(opcode) => refused(hidden, "OP_SUCCESS"),
            0xab => refused(hidden, "OP_CODESEPARATOR"),
            _ => assert!(hidden.is_ok(), "{opcode}"),
        }
    }
    assert!(holding(2, &[0x01, 0x50, 0x75]).is_ok(), "data is no opcode");
    refused(holding(2, &[0x4c, 0x22]), "ends inside a push");
    refused(holding(0, &[0x50]), "OP_SUCCESS");
    refused(holding(2, &[0x61; 401]), "bytes of a contract's conditions");
    for index in 0..4 {
        refused(with(index, &|path| path.leaf_version = 0xc2), "unknown version");
    }
    // Each of these would give a reset that is invalid, or that no node relays.
    let older = Clause::script(&[Clause::Older(Blocks::ZERO)]);
    for condition in [older.as_bytes(), &[0x6a], &[0x01, 0x05, 0xb1, 0x75], &[0xb0]] {
        refused(holding(0, condition), "only hash locks and lock heights");
    }

    for kept in [0..2, 2..4] {
        let contract = Contract { paths: htlc(&forge).paths[kept].to_vec(), salt: Salt::random() };
        refused(fund(&forge, &contract), "a collaborative path and a unilateral one");
    }
    let ([coin], hidden) = (batch(&forge, ["alice"]), htlc(&forge).spec(forge.terms(), sat(330)));
    let fund = |shown| transfer(&forge, ("alice", &coin), hidden.clone().unwrap(), shown);
    refused(fund(None), "paths are not shown");
    refused(fund(Some(Scripted::Funds(htlc(&forge)))), "not the contract that is shown");
}
