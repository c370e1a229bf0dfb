use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};

use arktower_protocol::connector::Connector;
use arktower_protocol::crypto::Salt;
use arktower_protocol::keychain::Keychain;
use arktower_protocol::terms::{OperatorKeys, Timing};
use arktower_protocol::units::Height;
use arktower_protocol::vtxo::VtxoSpec;
use bitcoin::secp256k1::constants::GENERATOR_X;
use bitcoin::{Amount, Network, OutPoint, ScriptBuf, Txid};
use tempfile::TempDir;

use super::*;

mod archive;
mod group;

struct Bench {
    guard: Option<Guard>,
    terms: Terms,
    is_mirrored: bool,
    root: TempDir,
}

/// Copies files over whatever is there, as a restore in place does.
fn copy(from: &Path, to: &Path) {
    if from.is_file() {
        fs::copy(from, to).unwrap();
        return;
    }
    fs::create_dir_all(to).unwrap();
    for name in fs::read_dir(from).unwrap().map(|entry| entry.unwrap().file_name()) {
        copy(&from.join(&name), &to.join(&name));
    }
}

fn user() -> XOnlyPublicKey {
    XOnlyPublicKey::from_slice(&GENERATOR_X).unwrap()
}

fn spec() -> VtxoSpec {
    VtxoSpec::fresh(user(), Amount::from_sat(1_000))
}

fn vtxo(spec: VtxoSpec) -> Vtxo {
    let outpoint = OutPoint::new(Txid::from_byte_array(Salt::random().0), 0);
    Vtxo { outpoint, spec, expiry: Height::new(500), depth: 0, foreign: false }
}

fn forfeit(vtxo: Vtxo, commitment: u8) -> Forfeit {
    let root = OutPoint::new(Txid::from_byte_array([commitment; 32]), 1);
    Forfeit { vtxo, connector: Connector { root, count: 1, index: 0 }, payout: ScriptBuf::new() }
}

impl Bench {
    fn new(is_mirrored: bool) -> Self {
        let root = TempDir::new().unwrap();
        let bonded = Guard::open(&root.path().join("guard"), None, None).unwrap().bonded();
        let words = Keychain::generate_mnemonic().unwrap();
        let keychain = Keychain::from_mnemonic(&words, Network::Regtest).unwrap();
        let (network, keys) = (Network::Regtest, OperatorKeys::new(bonded, &keychain).unwrap());
        let terms = Terms { network, keys, timing: Timing::recommended(network) };
        Self { guard: None, terms, is_mirrored, root }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.root.path().join(name)
    }

    fn open(&self) -> Guard {
        let mirror = self.is_mirrored.then(|| self.path("mirror"));
        Guard::open(&self.path("guard"), mirror.as_deref(), Some(self.terms.keys.bonded)).unwrap()
    }

    fn guard(&mut self) -> &mut Guard {
        let guard = self.guard.take().unwrap_or_else(|| self.open());
        self.guard.insert(guard)
    }

    /// Closes the guard, and gives the path of a file to tamper with.
    fn closed(&mut self, name: &str) -> PathBuf {
        self.guard = None;
        self.path(name)
    }

    fn back_up(&mut self, name: &str) {
        copy(&self.closed(name), &self.path("backup"));
    }

    fn restore(&mut self, name: &str) {
        fs::remove_dir_all(self.closed(name)).unwrap();
        copy(&self.path("backup"), &self.path(name));
    }

    fn ids(&self, vtxo: &Vtxo) -> [LeafId; 2] {
        vtxo.spec.leaf_ids(&self.terms).unwrap()
    }

    /// A VTXO as a round would make it.
    fn coin(&mut self) -> Vtxo {
        let coin = vtxo(spec());
        let reservation = (Salt::random().0, self.ids(&coin).to_vec());
        self.guard().sign(Some(reservation), []).unwrap();
        coin
    }

    fn draft(&self, input: Vtxo, output: VtxoSpec) -> TransferDraft {
        TransferDraft::new(&self.terms, user(), &[input], &[output]).unwrap()
    }

    fn promise(&mut self, input: Vtxo, output: VtxoSpec) -> Result<Promise, Denied> {
        let (terms, draft) = (self.terms, self.draft(input, output));
        self.guard().promise_payment(&terms, &draft)
    }

    fn pay(&mut self, input: Vtxo, output: VtxoSpec) -> Result<Vec<Signature>, Denied> {
        let promise = self.promise(input, output)?;
        self.guard().redeem(promise)
    }

    fn forfeit(&mut self, vtxo: Vtxo, commitment: u8) -> Result<Signature, Denied> {
        let terms = self.terms;
        self.guard().sign_forfeit(&terms, &forfeit(vtxo, commitment))
    }

    /// A VTXO that has been paid on.
    fn spent(&mut self) -> Vtxo {
        let coin = self.coin();
        self.pay(coin, spec()).unwrap();
        coin
    }

    #[track_caller]
    fn check_remembers(&mut self, spent: Vtxo) {
        assert_eq!(self.pay(spent, spec()), Err(Denied::Signed(self.ids(&spent)[1])));
    }

    #[track_caller]
    fn check_halted(&mut self, coin: Vtxo, reason: &str) {
        let halt = self.guard().halt().map(ToString::to_string).unwrap_or_default();
        assert!(halt.contains(reason), "expected {reason:?}, got {halt:?}");
        assert_eq!(self.pay(coin, spec()), Err(Denied::Halted));
        assert_eq!(self.forfeit(coin, 1), Err(Denied::Halted));
    }
}

#[test]
fn a_request_is_repeated_and_any_other_refused_across_restarts() {
    let mut bench = Bench::new(false);
    let (coin, output) = (bench.coin(), spec());
    let signatures = bench.pay(coin, output).unwrap();
    for (tx, signature) in bench.draft(coin, output).transactions().zip(&signatures) {
        crypto::verify("guard's", bench.terms.keys.bonded, tx.sighash(0).unwrap(), signature)
            .unwrap();
    }
    let key = fs::metadata(bench.closed("guard/key")).unwrap();
    assert_eq!((key.mode() & 0o777, key.len()), (0o600, 64));
    assert_eq!(bench.pay(coin, output), Ok(signatures));
    bench.check_remembers(coin);
    let signed = Denied::Signed(bench.ids(&coin)[0]);
    assert_eq!(bench.forfeit(coin, 1), Err(signed.clone()));
    // The same script at another outpoint has the same leaf.
    assert_eq!(bench.pay(vtxo(coin.spec), spec()), Err(signed));
}

#[test]
fn a_vtxo_has_one_forfeit() {
    let mut bench = Bench::new(false);
    let (coin, terms) = (bench.coin(), bench.terms);
    assert_eq!(bench.guard().check_unsigned(&terms, &coin), Ok(()));
    let signature = bench.forfeit(coin, 1).unwrap();
    assert_eq!(bench.forfeit(coin, 1), Ok(signature));
    let signed = Denied::Signed(bench.ids(&coin)[0]);
    assert_eq!(bench.forfeit(coin, 2), Err(signed.clone()));
    assert_eq!(bench.pay(coin, spec()), Err(signed.clone()));
    assert_eq!(bench.guard().check_unsigned(&terms, &coin), Err(signed));
}

#[test]
fn a_request_that_conflicts_with_itself_is_refused_whole() {
    let mut bench = Bench::new(false);
    let coin = bench.coin();
    let [id, _] = bench.ids(&coin);
    let both =
        [1, 2].map(|commitment| forfeit(coin, commitment).transaction(&bench.terms).unwrap());
    assert_eq!(bench.guard().sign(None, &both), Err(Denied::Signed(id)));
    let twice = LeafId([7; 15]);
    assert_eq!(bench.guard().sign(Some(([0; 32], vec![twice; 2])), []), Err(Denied::Seen(twice)));
    bench.forfeit(coin, 2).unwrap();
}

#[test]
fn no_request_strands_anothers_vtxo() {
    let mut bench = Bench::new(false);
    let (victim, own) = (bench.coin(), bench.coin());
    let is_seen =
        |result, ids: [LeafId; 2]| matches!(result, Err(Denied::Seen(id)) if ids.contains(&id));
    assert!(is_seen(bench.pay(own, victim.spec), bench.ids(&victim)));
    // Nor can a later output take the leaf of the victim's reset alone.
    let reset = bench.ids(&victim)[1];
    assert_eq!(bench.guard().sign(Some(([0; 32], vec![reset])), []), Err(Denied::Seen(reset)));

    // A refused request reserves none of its outputs, and locks none of its inputs.
    let (spent, output) = (bench.spent(), spec());
    assert_eq!(bench.pay(spent, output), Err(Denied::Signed(bench.ids(&spent)[1])));
    bench.pay(victim, output).unwrap();
    assert!(is_seen(bench.pay(own, output), bench.ids(&vtxo(output))));
    bench.pay(own, spec()).unwrap();
}

#[test]
fn a_leaf_that_the_guard_never_reserved_is_not_signed() {
    let (mut bench, stranger) = (Bench::new(false), vtxo(spec()));
    assert_eq!(bench.pay(stranger, spec()), Err(Denied::Unknown(bench.ids(&stranger)[0])));
}

#[test]
fn a_key_without_its_record_signs_nothing_whoever_vouches() {
    let mut bench = Bench::new(false);
    let coin = bench.spent();
    fs::remove_dir_all(bench.closed("guard/record")).unwrap();
    bench.check_halted(coin, "has no record");
    bench.guard().vouch();
    bench.check_halted(coin, "has no record");
    // Nor does the key pass for a new Ark's.
    let guard = Guard::open(&bench.closed("guard"), None, None).unwrap();
    assert!(matches!(guard.halt(), Some(Halt::NoRecord)));
}

#[test]
fn a_copied_folder_signs_nothing_until_someone_vouches() {
    let mut bench = Bench::new(false);
    let spent = bench.spent();
    bench.back_up("guard");
    bench.restore("guard");
    bench.check_halted(spent, "copied or restored");
    bench.guard().vouch();
    bench.guard = None;
    bench.check_remembers(spent);
}

#[test]
fn a_record_that_is_restored_in_place_signs_nothing_whoever_vouches() {
    let mut bench = Bench::new(false);
    let coin = bench.coin();
    bench.back_up("guard/record");
    bench.pay(coin, spec()).unwrap();
    bench.restore("guard/record");
    bench.check_halted(coin, "older than its last write");
    bench.guard().vouch();
    bench.check_halted(coin, "older than its last write");
}

#[test]
fn a_copy_that_is_made_of_hard_links_is_known_to_be_stale() {
    let mut bench = Bench::new(false);
    let coin = bench.coin();
    bench.back_up("guard/record");
    fs::hard_link(bench.path("guard/seal/1"), bench.path("link")).unwrap();
    bench.pay(coin, spec()).unwrap();
    bench.restore("guard/record");
    fs::remove_file(bench.path("guard/seal/2")).unwrap();
    fs::rename(bench.path("link"), bench.path("guard/seal/1")).unwrap();
    bench.check_halted(coin, "older than its last write");
}

#[test]
fn a_snapshot_that_is_rolled_back_is_caught_and_mended_by_the_mirror() {
    let mut bench = Bench::new(true);
    let coin = bench.coin();
    bench.back_up("guard/record");
    bench.pay(coin, spec()).unwrap();
    bench.restore("guard/record");
    fs::rename(bench.path("guard/seal/2"), bench.path("guard/seal/1")).unwrap();
    bench.check_halted(coin, "behind its mirror");
    bench.guard().vouch();
    bench.check_remembers(coin);
}

#[test]
fn a_kill_in_the_middle_of_a_write_halts_nothing() {
    let mut bench = Bench::new(true);
    let coin = bench.coin();
    bench.back_up("mirror");
    bench.pay(coin, spec()).unwrap();
    bench.restore("mirror");
    fs::rename(bench.path("guard/seal/2"), bench.path("guard/seal/1")).unwrap();
    bench.check_remembers(coin);
    // The mirror has caught up, and can stand in for the record.
    fs::remove_dir_all(bench.closed("guard/record")).unwrap();
    bench.guard().vouch();
    bench.check_remembers(coin);
}

#[test]
fn a_mirror_can_be_added_but_not_lost() {
    let mut bench = Bench::new(false);
    let spent = bench.spent();
    (bench.guard, bench.is_mirrored) = (None, true);
    bench.check_remembers(spent);
    fs::remove_dir_all(bench.closed("mirror")).unwrap();
    bench.check_halted(spent, "mirror is unset, empty or old");
    bench.guard().vouch();
    bench.check_remembers(spent);
}

#[test]
fn a_failed_write_lets_no_signature_out() {
    let mut bench = Bench::new(false);
    let coin = bench.coin();
    fs::remove_dir_all(bench.path("guard/seal")).unwrap();
    assert_eq!(bench.pay(coin, spec()), Err(Denied::Halted));
    bench.check_halted(coin, "cannot use");
}

#[test]
fn a_second_guard_on_the_same_folder_is_locked_out() {
    let mut bench = Bench::new(false);
    let spent = bench.spent();
    assert!(matches!(bench.open().halt(), Some(Halt::Store(StoreError::Open { .. }))));
    bench.check_remembers(spent);
}

#[test]
fn a_key_file_that_is_exposed_wrong_or_missing_is_named() {
    let mut bench = Bench::new(false);
    let coin = bench.spent();
    fs::set_permissions(bench.closed("guard/key"), Permissions::from_mode(0o640)).unwrap();
    bench.check_halted(coin, "set its mode to 600");
    fs::set_permissions(bench.closed("guard/key"), Permissions::from_mode(0o600)).unwrap();
    for (text, reason) in [("11".repeat(32), "another Ark"), ("secret".into(), "64 hex digits")] {
        fs::write(bench.closed("guard/key"), text).unwrap();
        bench.check_halted(coin, reason);
    }
    fs::remove_file(bench.closed("guard/key")).unwrap();
    bench.check_halted(coin, "guard/key");
    // A record that has been used is never given to a new key.
    assert!(matches!(Guard::open(&bench.closed("guard"), None, None), Err(Halt::OtherKey)));
}
