//! When members accuse, and what they do when others do.

use arktower_dispute::*;
use arktower_protocol::units::Blocks;

use crate::chain::Chain;
use crate::world::*;

const ONE: Blocks = Blocks::new(1);

fn stake(chain: &mut Chain, member: usize) -> Accuser {
    let mut accuser = Accuser::new(member, true, chain);
    accuser.mine(chain, Role::Claim);
    accuser.mine(chain, Role::Assert);
    accuser
}

fn slash(chain: &mut Chain, accuser: &mut Accuser) {
    chain.tip = accuser.until(chain);
    accuser.mine(chain, Role::Slash);
}

#[test]
fn a_holder_accuses_at_once_and_the_others_in_turn() {
    let mut chain = WORLD.chain.clone();
    let claim = Accuser::new(2, true, &chain).next(&chain, Role::Claim);
    assert_eq!(claim.deadline, Some(TIP + ARK.terms.timing.margin));

    let mut others = [0, 1, 2].map(|member| Accuser::new(member, false, &chain));
    assert_eq!(others.each_mut().map(|other| other.until(&chain).get()), [104, 108, 112]);
    chain.advance(Blocks::new(4));
    others[0].next(&chain, Role::Claim);
    assert_eq!(others[2].until(&chain).get(), 112);
    others[2].accusation.become_holder();
    others[2].next(&chain, Role::Claim);
}

#[test]
fn each_parent_confirms_first_and_a_reorg_repeats_the_same_bytes() {
    let mut chain = WORLD.chain.clone();
    let mut accuser = Accuser::new(0, true, &chain);
    let mut before = Vec::new();
    for role in [Role::Claim, Role::Assert] {
        chain.mempool.push(accuser.next(&chain, role).tx);
        before.push((chain.clone(), accuser.mine(&mut chain, role)));
    }
    chain.tip = accuser.until(&chain);
    before.push((chain.clone(), accuser.mine(&mut chain, Role::Slash)));
    accuser.until(&chain);
    for (chain, broadcast) in before.into_iter().rev() {
        assert!(accuser.next(&chain, broadcast.role) == broadcast);
    }
}

#[test]
fn a_true_assert_is_waited_for_once_and_an_unknown_one_never() {
    let mut chain = WORLD.chain.clone();
    let mut member = Accuser::new(2, false, &chain);
    let turn = member.until(&chain);
    stake(&mut chain, 0);
    assert_eq!(member.until(&chain), turn);
    member.accusation.saw_true_assert(0);
    let overdue = chain.tip + ARK.instance.disprove_window + ARK.terms.timing.margin;
    assert!(overdue > turn);
    assert_eq!(member.until(&chain), overdue);

    // A second puppet asserts just as the first one's Slash falls overdue, and the first leaves.
    chain.tip = overdue - Blocks::new(2);
    stake(&mut chain, 1);
    member.accusation.saw_true_assert(1);
    member.next(&chain, Role::Claim);
    chain.utxos.remove(&WORLD.defence.outpoints()[0]).unwrap();
    member.next(&chain, Role::Claim);
}

#[test]
fn nobody_waits_so_long_as_to_miss_the_release() {
    let mut chain = WORLD.chain.clone();
    let latest = RELEASE - dispute_blocks(&ARK.terms.timing, &ARK.instance);
    chain.tip = latest - Blocks::new(3);
    let mut member = Accuser::new(2, false, &chain);
    stake(&mut chain, 0);
    member.accusation.saw_true_assert(0);
    chain.tip = member.until(&chain);
    assert_eq!(chain.tip, latest);

    // Each transaction confirms at the last moment that its deadline allows.
    for role in [Role::Claim, Role::Assert, Role::Slash] {
        if role == Role::Slash {
            chain.tip = member.until(&chain);
        }
        chain.tip = member.next(&chain, role).deadline.unwrap() - ONE;
        member.mine(&mut chain, role);
    }
    assert!(chain.tip + ARK.terms.timing.confirmations <= RELEASE);
}

#[test]
fn a_dispute_starts_only_if_it_can_end_in_time() {
    let mut chain = WORLD.chain.clone();
    chain.tip = RELEASE - ARK.instance.disprove_window - Blocks::new(2);
    let mut late = chain.clone();
    let mut accuser = stake(&mut chain, 0);
    slash(&mut chain, &mut accuser);
    assert_eq!(chain.tip, RELEASE);

    late.advance(ONE);
    let mut accuser = Accuser::new(0, true, &late);
    late.tip = accuser.until(&late);
    assert_eq!(accuser.step(&late), Step::Finished(Outcome::TooLate));
}

#[test]
fn the_others_take_their_money_back_once_a_slash_is_k_deep() {
    let mut chain = WORLD.chain.clone();
    let mut winner = stake(&mut chain, 0);
    let mut staked = stake(&mut chain, 1);
    let mut claimed = Accuser::new(2, true, &chain);
    claimed.mine(&mut chain, Role::Claim);
    let mut reorganised = chain.clone();
    slash(&mut chain, &mut winner);

    assert_eq!(claimed.until(&chain), chain.tip + ARK.terms.timing.confirmations - ONE);
    reorganised.tip = chain.tip + Blocks::new(5);
    claimed.clone().next(&reorganised, Role::Assert);

    chain.tip = staked.until(&chain);
    for accuser in [&mut staked, &mut claimed] {
        accuser.mine(&mut chain, Role::TakeBack);
        chain.tip = accuser.until(&chain);
        assert_eq!(accuser.step(&chain), Step::Finished(Outcome::CollateralSpent));
    }
}

#[test]
fn a_claim_in_the_mempool_is_not_forgotten_when_another_slashes() {
    let mut chain = WORLD.chain.clone();
    let mut winner = stake(&mut chain, 0);
    let mut slow = Accuser::new(1, true, &chain);
    let claim = slow.next(&chain, Role::Claim);
    chain.mempool.push(claim.tx.clone());
    slash(&mut chain, &mut winner);
    for _ in 0..2 {
        assert_eq!(slow.step(&chain), Step::Wait { until: None });
        chain.advance(Blocks::new(10));
    }
    mine(&mut chain, &claim, 1);
    chain.tip = slow.until(&chain);
    slow.mine(&mut chain, Role::TakeBack);
}

#[test]
fn arguments_of_another_instance_are_refused() {
    let (cover, chain) = (&WORLD.covers[0], &WORLD.chain);
    let states = chain.states(&cover.outpoints());
    let mut accusation = Accusation::new(&ARK.evidence, true, TIP);
    let mut step = |keychain, states| cover.step(&ARK.bp, keychain, &mut accusation, TIP, states);
    assert_eq!(step(&ARK.users[1].keychain, &states), Err(Error::Foreign("mnemonic")));
    let short = step(&ARK.users[0].keychain, &states[1..]);
    assert_eq!(short, Err(Error::Foreign("list of output states")));
}

#[test]
fn a_record_of_another_version_does_not_load() {
    let mut record = serde_json::to_value(Accusation::new(&ARK.evidence, true, TIP)).unwrap();
    record["version"] = 2.into();
    let error = serde_json::from_str::<Accusation>(&record.to_string()).unwrap_err();
    assert!(error.to_string().contains("unknown version"), "{error}");
}
