//! Past each limit of `docs/limits.md` comes a refusal, and an honest payment still gets through.

use arktower_api::operator::NewInstance;
use arktower_forge::{Coin, key, made_up_outpoint};
use arktower_kit::{Customer, Voice, expect_refusal};
use arktower_protocol::crypto::{Salt, public};
use arktower_protocol::history::History;
use arktower_protocol::limits::*;
use arktower_protocol::messages::RefusalKind::{Forbidden, Invalid, NotNow};
use arktower_protocol::messages::member::{Broadcast, MemberRequest};
use arktower_protocol::messages::operator::{OperatorRequest, RoundStep};
use arktower_protocol::messages::{Request, Response};
use arktower_protocol::round::RoundRequest;
use arktower_protocol::transfer::PaymentRequest;

use crate::common::*;

#[test]
fn past_each_limit_comes_a_refusal_and_an_honest_payment_still_gets_through() -> Result<()> {
    let mut net = covered_ark(&layout(3), &[ALICE, CAROL])?;
    let carol = Customer::take_over(&mut net, CAROL)?;
    let coins = carol.split(&carol.puppet.coins[0], MAX_OUTPUTS as u64)?;
    let (deep, rest) = coins.split_first().unwrap();
    let excesses: [&dyn Fn() -> Result<()>; 6] = [
        &|| inputs_and_outputs(&carol, deep),
        &|| depth(&net, &carol, deep),
        &|| history(&net, &carol, deep),
        &|| members(&net),
        &|| size_and_rate(&net),
        &|| waiting_requests(&carol, rest),
    ];
    for exceed in excesses {
        exceed()?;
        assert_verdict(&pay(&net, ALICE, BOB, sat(10_000))?, Status::Accepted, None);
    }
    // The last payment is at the depth limit, so Bob may be swapping it already.
    let has = net.members[BOB].balance()?;
    assert_eq!(has.instant_sat + has.pending_sat, sat(60_000));
    Ok(())
}

fn inputs_and_outputs(carol: &Customer, coin: &Coin) -> Result<()> {
    // The larger list all but fills a message.
    for count in [MAX_INPUTS + 1, MAX_MESSAGE_BYTES / 35] {
        let request = PaymentRequest::new(vec![made_up_outpoint(); count], vec![]);
        let answer = carol.voice.ask(OperatorRequest::Pay(carol.signed(request)))?;
        expect_refusal(&answer, Invalid, "16 VTXOs at most")?;
    }
    let outputs = Vec::from_iter((0..=MAX_OUTPUTS).map(|_| carol.change(DUST)));
    let answer = carol.voice.ask(carol.request(&[coin], &outputs))?;
    expect_refusal(&answer, Invalid, "outputs of a payment: found 17")
}

fn depth(net: &Net, carol: &Customer, coin: &Coin) -> Result<()> {
    let mut coin = coin.clone();
    while coin.vtxo.depth < net.terms.timing.depth_limit {
        coin = carol.split(&coin, 1)?.remove(0);
    }
    let answer =
        carol.voice.ask(carol.request(&[&coin], &[carol.change(coin.vtxo.spec.amount)]))?;
    expect_refusal(&answer, Invalid, "over the limit of 6")
}

fn history(net: &Net, carol: &Customer, coin: &Coin) -> Result<()> {
    let bob = &net.members[BOB];
    // A payment is two transactions.
    let history = History(vec![coin.history.tip().step().clone(); MAX_HISTORY_TXS / 2 + 1]);
    let voice = carol.puppet.connect(net, &[bob])?;
    voice.publish([Broadcast::Payment { history, wants_receipts: true }])?;
    wait_for("Bob to refuse it", || {
        let log = std::fs::read_to_string(bob.log())?;
        Ok(log.contains("transactions in a history: found 514").then_some(()))
    })
}

fn members(net: &Net) -> Result<()> {
    let plan = |count| {
        let keys = (0..count).map(|index: usize| public(&key(&index.to_string())));
        net.operator
            .operator()
            .plan_instance(&NewInstance { members: Some(keys.collect()), ..instance() })
    };
    assert_eq!(plan(MAX_MEMBERS)?.members.len(), MAX_MEMBERS);
    let refusal = plan(MAX_MEMBERS + 1).unwrap_err().to_string();
    assert!(refusal.contains("cannot have 129 members"), "{refusal}");
    Ok(())
}

/// The gossip crate's tests send what is over the size limit. Messages just under it count most
/// against the rate.
fn size_and_rate(net: &Net) -> Result<()> {
    let (voice, operator) = (Voice::stranger(net)?, net.operator.peer()?.key);
    let large = Request::Member(MemberRequest::Addresses(vec!["x".repeat(MAX_MESSAGE_BYTES - 16)]));
    let ask = |count| voice.ask_all(operator, vec![large.clone(); count]);
    expect_refusal(&ask(1)?.remove(0)?, Forbidden, "only members")?;
    wait_for("the rate to run out", || {
        let is_put_off = |answer: &Response| expect_refusal(answer, NotNow, "slow down").is_ok();
        Ok(ask(48)?.into_iter().flatten().find(is_put_off).map(drop))
    })
}

fn waiting_requests(carol: &Customer, coins: &[Coin]) -> Result<()> {
    let parts = coins.iter().take(13).map(|coin| carol.split(coin, 5));
    let requests = parts.collect::<Result<Vec<_>>>()?.concat().into_iter().map(|coin| {
        let (forfeits, vtxos) = (vec![coin.vtxo.outpoint], vec![coin.vtxo.spec.amount]);
        let request = RoundRequest { forfeits, vtxos, ..RoundRequest::empty(Salt::random()) };
        OperatorRequest::Register(carol.signed(request))
    });
    let mut answers = carol.voice.race(requests)?;
    answers.retain(|answer| *answer != Response::Round(RoundStep::Wait));
    assert_eq!(answers.len(), 1, "of 65 requests, these do not wait: {answers:?}");
    expect_refusal(&answers[0], NotNow, "too many requests wait")
}
