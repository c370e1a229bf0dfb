//! A crash before and after every durable write of each flow, and a full disk at each.

use anyhow::{Result, ensure};
use arktower_api::order::{Board, Order, Selection};
use arktower_store::memory::Failure;

use crate::genesis::{ALICE, BOB, Shape};
use crate::runner::{Nursery, Summary, share_out};
use crate::world::{DELTA, Id, OPERATOR, World};

pub(crate) struct Flow {
    pub(crate) name: &'static str,
    shape: Shape,
    /// The nodes whose writes fail, one at a time.
    parties: &'static [Id],
    play: fn(&mut World) -> Result<()>,
}

const CAROL: Id = 3;

pub(crate) const FLOWS: [Flow; 6] = [
    Flow {
        name: "payment",
        shape: Shape::Quartet,
        parties: &[OPERATOR, ALICE, BOB, CAROL],
        play: payment,
    },
    Flow { name: "round", shape: Shape::Trio, parties: &[OPERATOR, ALICE, BOB], play: round },
    Flow {
        name: "setup",
        shape: Shape::Bare,
        parties: &[OPERATOR, ALICE],
        play: World::set_up_instance,
    },
    Flow { name: "exit", shape: Shape::Trio, parties: &[BOB], play: exit },
    Flow { name: "slash", shape: Shape::Trio, parties: &[BOB], play: slash },
    Flow {
        name: "disprove",
        shape: Shape::Trio,
        parties: &[OPERATOR],
        play: World::accuse_falsely,
    },
];

fn pay_bob(world: &mut World) -> Result<()> {
    let amount = world.amount();
    let wish = world.pay(ALICE, BOB, amount);
    let is_accepted = |world: &mut World| {
        let txids = world.activity(wish).map(|it| it.txids).unwrap_or_default();
        world.is_done(wish)
            && txids.iter().all(|it| world.witness.records[BOB].accepted.contains(it))
    };
    ensure!(world.run_until(30_000, is_accepted), "the payment was not accepted");
    Ok(())
}

/// The puppet asks twice for one VTXO meanwhile, and keeps asking through the operator's restart.
fn payment(world: &mut World) -> Result<()> {
    world.race_payments();
    pay_bob(world)
}

fn round(world: &mut World) -> Result<()> {
    let amount_sat = world.amount();
    let boarding = world.order(BOB, Order::Board(Board { amount_sat }));
    for _ in 0..3 {
        world.run(DELTA);
        world.chain.mine();
    }
    let swap = world.order(ALICE, Order::Refresh(Selection::default()));
    world.mine_until("the round", 20, |world| {
        world.run(6 * DELTA);
        world.is_done(boarding) && world.is_done(swap)
    })
}

fn exit(world: &mut World) -> Result<()> {
    pay_bob(world)?;
    world.network.link(OPERATOR, BOB).cuts += 1;
    world.relink();
    let wish = world.order(BOB, Order::Exit(Selection::default()));
    world.mine_until("the exit", 50, |world| world.is_done(wish))?;
    world.check_wallet(BOB);
    Ok(())
}

fn slash(world: &mut World) -> Result<()> {
    let paid = world.steal(BOB, 20 * DELTA..21 * DELTA)?;
    world.run(14 * DELTA);
    // Bob may have crashed with the only copy.
    world.whisper(&[BOB], &paid.history);
    world.run(8 * DELTA);
    world.mine_until("the Slash", 40, |world| world.slash().is_some())
}

/// A case is one write, and one way for it to fail.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Cases {
    All,
    /// So many from each flow.
    Spread(usize),
    /// This one, with its log.
    Only(usize),
}

pub(crate) fn sweep(flows: &[Flow], cases: Cases) -> Result<Summary> {
    share_out(flows, 2, |flow| flow.sweep(cases))
}

impl Flow {
    fn sweep(&self, chosen: Cases) -> Result<Summary> {
        let mut nursery = Nursery::new(self.shape, 0)?;
        let play = |world: &mut World| (self.play)(world).and_then(|()| world.conclude());
        let writes: Vec<u64> = nursery.copy(|world| {
            let count =
                |world: &World| Vec::from_iter(world.nodes.iter().map(|it| it.disk.writes()));
            let before = count(world);
            let breaches = world.play(0, play).breaches;
            ensure!(breaches.is_empty(), "{} fails with no crash: {breaches:?}", self.name);
            Ok(Vec::from_iter(
                count(world).iter().zip(before).map(|(after, before)| after - before),
            ))
        })?;
        let points =
            self.parties.iter().flat_map(|id| (0..writes[*id]).map(move |write| (*id, write)));
        let failures = [Failure::CrashBefore, Failure::CrashAfter, Failure::Full];
        let cases =
            Vec::from_iter(points.flat_map(|point| failures.map(|failure| (point, failure))));
        let is_chosen = |case: &usize| match chosen {
            Cases::All => true,
            Cases::Spread(count) => {
                (0..count).any(|nth| *case == nth * cases.len() / count / 3 * 3 + nth % 3)
            }
            Cases::Only(only) => *case == only,
        };
        let run = |case: usize| {
            let ((id, write), failure) = cases[case];
            let outcome = nursery.copy(|world| {
                if chosen == Cases::Only(case) {
                    crate::show_logs();
                }
                world.count(format!("flow: {}", self.name));
                world.nodes[id].disk.fail_after(write, failure);
                Ok(world.play(0, |world| {
                    play(world)?;
                    ensure!(world.nodes[id].life > 0, "the fault did not strike");
                    Ok(())
                }))
            });
            Summary::of(format!("crashes {} {case}", self.name), outcome)
        };
        Ok((0..cases.len()).filter(is_chosen).map(run).collect())
    }
}
