use arktower_api::operator::{NewInstance, SetupPhase, SetupProgress};
use arktower_api::{ErrorKind, InstanceState};
use arktower_dispute::{Blueprint, dispute_blocks};
use arktower_protocol::units::Blocks;
use bitcoin::{Amount, ScriptBuf};

use crate::ark::{Ark, DEPOSIT, sat};
use crate::member::{Conduct, Member, see_through};

fn request() -> NewInstance {
    NewInstance { capacity_sat: sat(5_000_000), ..NewInstance::default() }
}

fn start(ark: &mut Ark, request: &NewInstance) -> Result<(), arktower_api::Error> {
    let now = ark.now;
    ark.operator().set_up_instance(now, request).map(drop)
}

fn set_up<const N: usize>(
    ark: &mut Ark,
    conducts: [Conduct; N],
) -> (Blueprint, [Member; N], SetupProgress) {
    let bp = Blueprint::new(ark.terms.keys.bonded);
    let mut members = conducts.map(|conduct| Member::apply(ark, conduct));
    start(ark, &request()).unwrap();
    let progress = see_through(ark, &bp, &mut members);
    ark.mine(2);
    (bp, members, progress)
}

fn states(ark: &mut Ark) -> Vec<InstanceState> {
    ark.operator().instances().iter().map(|instance| instance.state).collect()
}

#[test]
fn members_that_all_accuse_falsely_are_all_disproved_and_the_collateral_returns() {
    let mut ark = Ark::with(|policy| policy.instance_blocks = Blocks::ZERO);
    let (bp, members, progress) = set_up(&mut ark, [Conduct::Honest; 3]);
    assert_eq!(states(&mut ark), [InstanceState::Active]);
    let published = ark.operator().manifest(&progress.instance.unwrap()).unwrap();
    let script = ScriptBuf::from_hex(&published.collateral_script).unwrap();
    assert_eq!(ark.chain.unspent(&[script]).unwrap()[0].0, published.instance.collateral);
    assert_eq!(ark.status().fee_reserve.shortfall_sat, Amount::ZERO);

    let accusations = members.each_ref().map(|member| member.accuse_falsely(&bp));
    ark.confirm(&accusations.each_ref().map(|[claim, _]| claim.clone()));
    ark.chain.send(&accusations[0][1]).unwrap();
    ark.wait(std::time::Duration::from_secs(2));
    assert_eq!(ark.sent("disprove").len(), 1);
    // The others show only in a block, while the operator is down.
    ark.stop();
    let asserted = ark.chain.mine_only(&accusations.map(|[_, assert]| assert)).unwrap();
    ark.start().unwrap();
    ark.mine(1);
    let deadline = asserted + published.instance.disprove_window - Blocks::new(1);
    let disproves: Vec<_> =
        ark.sent("disprove").iter().map(|tx| (tx.height, tx.deadline)).collect();
    assert_eq!(disproves, [(Some(ark.height()), Some(deadline)); 3]);
    assert_eq!(states(&mut ark), [InstanceState::Active]);

    ark.mine_until(published.instance.release_height + Blocks::new(1));
    assert_eq!(states(&mut ark), [InstanceState::Released]);
    assert_eq!(ark.sent("release")[0].height, Some(ark.height()));
    // The stakes paid the Disproves' fees.
    let balance = ark.operator().balance().unwrap();
    assert!(balance.available_sat + balance.reserve_sat > DEPOSIT - sat(5_000), "{balance:?}");
}

#[test]
fn members_that_stall_or_cheat_are_named_and_left_out() {
    use Conduct::*;
    let mut ark = Ark::new();
    let conducts = [Honest, Stalls(0), Stalls(1), Stalls(2), Stalls(3), BadDisprove, SpendsBond];
    let (_, members, progress) = set_up(&mut ark, conducts);
    for member in &members[1..] {
        let reason = match member.conduct {
            BadDisprove => "invalid signature for the disprove leaf",
            SpendsBond => "bond is spent",
            _ => "did not answer in time",
        };
        let named = progress.left_out.iter().find(|named| named.key == member.key()).unwrap();
        assert!(named.reason.contains(reason), "{named:?}");
    }
    let [instance] = &ark.operator().instances()[..] else { panic!("{progress:?}") };
    assert_eq!(
        (instance.state, &instance.members[..]),
        (InstanceState::Active, &[members[0].key()][..])
    );
    assert_eq!(instance.collateral, members[0].cover.as_ref().unwrap().instance().collateral());
    assert_eq!(ark.sent("collateral").len(), 1);
}

#[test]
fn a_restart_before_the_last_answer_funds_nothing_and_frees_the_coins() {
    let mut ark = Ark::new();
    let bp = Blueprint::new(ark.terms.keys.bonded);
    for answers in 1..=3 {
        let mut member = Member::apply(&mut ark, Conduct::Stalls(answers));
        start(&mut ark, &request()).unwrap();
        assert_eq!(start(&mut ark, &request()).unwrap_err().kind, ErrorKind::Conflict);
        for _ in 0..6 {
            member.step(&mut ark, &bp);
            ark.mine(1);
        }
        assert_eq!(ark.status().setup.unwrap().phase, SetupPhase::Signing);
        ark.restart();
        assert_eq!((ark.status().setup, ark.sent("collateral")), (None, vec![]));
        ark.check_whole(Amount::ZERO);
    }
}

#[test]
fn only_the_admitted_are_invited_and_bad_terms_are_named() {
    let mut ark = Ark::with(|policy| policy.admit_all = false);
    let [admitted, _] = [(); 2].map(|()| Member::apply(&mut ark, Conduct::Honest));
    let refusal = |ark: &mut Ark, request| start(ark, &request).unwrap_err().message;
    assert!(refusal(&mut ark, request()).contains("no admitted applicant"));
    ark.operator().admit(admitted.key(), true).unwrap();
    let cases = [
        (NewInstance { quorum: Some(2), ..request() }, "quorum is out of range"),
        (NewInstance { delta_ms: Some(0), ..request() }, "Δ is out of range"),
        (NewInstance { release_height: Some(ark.height()), ..request() }, "no time for a dispute"),
        (NewInstance { capacity_sat: Amount::MAX, ..request() }, "collateral is out of range"),
        (NewInstance { capacity_sat: DEPOSIT, ..request() }, "deposit more"),
    ];
    for (request, reason) in cases {
        let message = refusal(&mut ark, request);
        assert!(message.contains(reason), "{message}");
    }
    let now = ark.now;
    assert_eq!(ark.operator().plan_instance(now, &request()).unwrap().members, [admitted.key()]);
    assert_eq!(ark.operator().users(now).iter().filter(|user| user.applying).count(), 2);
}

#[test]
fn a_successor_is_active_in_time_and_an_early_release_needs_everyone() {
    let mut ark = Ark::with(|it| (it.rollover, it.instance_blocks) = (true, Blocks::new(70)));
    let (bp, mut members, _) = set_up(&mut ark, [Conduct::Honest; 2]);
    let old = members.each_ref().map(|member| member.cover.clone());
    let terms = old[0].as_ref().unwrap().instance().manifest().instance;
    while ark.status().setup.unwrap().phase == SetupPhase::Done {
        assert!(ark.height() < terms.release_height);
        ark.mine(1);
    }
    see_through(&mut ark, &bp, &mut members);
    ark.mine(2);
    assert_eq!(states(&mut ark), [InstanceState::Active; 2]);
    let latest_expiry = ark.height() + ark.policy.lifetime + Blocks::new(10);
    assert!(latest_expiry + dispute_blocks(&ark.terms.timing, &terms) < terms.release_height);

    members.iter_mut().zip(old).for_each(|(member, cover)| member.cover = cover);
    let id = ark.operator().instances().remove(0).id;
    for (conduct, end) in
        [(Conduct::Stalls(0), SetupPhase::Failed), (Conduct::Honest, SetupPhase::Done)]
    {
        members[1].conduct = conduct;
        let now = ark.now;
        ark.operator().release_instance(now, &id).unwrap();
        let progress = see_through(&mut ark, &bp, &mut members);
        assert_eq!(
            (progress.phase, progress.left_out.len()),
            (end, usize::from(end == SetupPhase::Failed))
        );
    }
    ark.mine(1);
    assert_eq!(states(&mut ark), [InstanceState::Released, InstanceState::Active]);
}
