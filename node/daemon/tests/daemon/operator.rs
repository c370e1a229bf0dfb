//! An operator's routes.

use arktower_api::ErrorKind;
use arktower_api::operator::NewInstance;
use arktower_daemon::Role;
use arktower_forge::key;
use bitcoin::Amount;

use crate::world::{World, payout, until};

#[test]
fn an_operator_is_run_through_the_client_and_a_member_reaches_it() {
    let world = World::on_chain(Role::Operator);
    let (node, client) = world.start(&["operator.admit_all=false"]);
    let operator = client.operator();
    world.fund(&client);
    until("its health", || client.health().unwrap().ok.then_some(()));
    assert!(operator.balance().unwrap().available_sat > Amount::ZERO);
    assert_eq!(operator.liquidity().unwrap().owed_sat, Amount::ZERO);
    assert_eq!((operator.rounds(0, 1).unwrap(), operator.instances().unwrap()), (vec![], vec![]));

    let payout = payout(&client, 21_000);
    let fee = operator.quote_withdrawal(&payout).unwrap().fee_sat;
    let [first, again] = [(); 2].map(|()| operator.withdraw(&payout, Some("key")).unwrap());
    assert_eq!((first.txid, first.fee_sat), (again.txid, fee));
    assert!(client.transactions().unwrap().iter().any(|tx| tx.txid == first.txid));

    let user = key("user").x_only_public_key().0;
    operator.admit(user, true).unwrap();
    assert!(operator.users().unwrap().iter().any(|known| known.key == user && known.admitted));
    let request =
        NewInstance { capacity_sat: Amount::from_sat(5_000_000), ..NewInstance::default() };
    assert_eq!(operator.set_up_instance(&request).unwrap_err().kind(), ErrorKind::Conflict);
    assert_eq!(operator.manifest(&"0".repeat(64)).unwrap_err().kind(), ErrorKind::NotFound);
    operator.wind_down(true).unwrap();
    assert!(operator.status().unwrap().winding_down);

    let other = World::blind(Role::Member);
    let (_node, member) = other.start(&[&format!("ark.operator={}", node.endpoint().peer)]);
    assert_eq!(member.terms().unwrap(), client.terms().unwrap());
}
