use super::*;

#[test]
fn promises_bind_at_once_and_share_one_write_of_both_copies() {
    let mut bench = Bench::new(true);
    let coins = [(); 3].map(|()| bench.coin());
    let (before, output) = (bench.guard().writes().unwrap(), spec());
    let first = bench.promise(coins[0], output).unwrap();
    bench.check_remembers(coins[0]);
    assert!(matches!(bench.promise(coins[1], output), Err(Denied::Seen(_))));
    let others = [coins[1], coins[2]].map(|coin| bench.promise(coin, spec()).unwrap());
    assert_eq!(bench.guard().writes(), Some(before));
    for promise in [first].into_iter().chain(others) {
        assert_eq!(bench.guard().redeem(promise).unwrap().len(), 2);
        assert_eq!(bench.guard().writes(), Some(before + 1));
    }
    fs::remove_dir_all(bench.closed("guard/record")).unwrap();
    bench.guard().vouch();
    coins.into_iter().for_each(|coin| bench.check_remembers(coin));
}

#[test]
fn a_promise_that_was_never_written_is_not_signed() {
    let mut bench = Bench::new(false);
    let coin = bench.coin();
    let [one, two] = [spec(); 2].map(|output| bench.promise(coin, output).unwrap());
    bench.guard = None;
    assert_eq!(bench.guard().redeem(one), Err(Denied::Halted));
    bench.pay(coin, spec()).unwrap();
    assert_eq!(bench.guard().redeem(two), Err(Denied::Halted));
}

#[test]
fn a_failed_write_lets_no_signature_of_its_group_out() {
    let mut bench = Bench::new(false);
    let coins = [(); 2].map(|()| bench.coin());
    let promises = coins.map(|coin| bench.promise(coin, spec()).unwrap());
    fs::remove_dir_all(bench.path("guard/seal")).unwrap();
    for promise in promises {
        assert_eq!(bench.guard().redeem(promise), Err(Denied::Halted));
    }
}
