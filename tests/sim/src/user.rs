//! Honest users, who repeat an order under one idempotency key until their node answers it.

use arktower_api::ErrorKind;
use arktower_api::member::{Activity, ActivityStatus};
use arktower_api::order::{Order, Pay};
use arktower_protocol::address::Address;
use bitcoin::Amount;

use crate::node::Engine;
use crate::world::{DELTA, Id, World};

pub(crate) struct Wish {
    pub(crate) by: Id,
    pub(crate) order: Order,
    /// The activity's id, or the refusal.
    pub(crate) answer: Option<Result<u64, String>>,
}

impl World {
    /// Returns the order's place among the wishes.
    pub(crate) fn order(&mut self, by: Id, order: Order) -> usize {
        self.wishes.push(Wish { by, order, answer: None });
        self.ask(self.wishes.len() - 1);
        self.wishes.len() - 1
    }

    fn ask(&mut self, wish: usize) {
        let (by, order) = (self.wishes[wish].by, self.wishes[wish].order.clone());
        let answer = self.call(by, |engine, now| {
            let Engine::Member(member) = engine else { return None };
            match member.execute(now, order, Some(format!("{wish}/{by}"))) {
                Err(it) if matches!(it.kind, ErrorKind::Unavailable | ErrorKind::Internal) => None,
                answer => Some(answer.map(|it| it.id).map_err(|error| error.to_string())),
            }
        });
        tracing::info!("{} orders {:?}: {answer:?}", self.nodes[by].name, self.wishes[wish].order);
        match answer {
            None => self.after(DELTA, move |world| world.ask(wish)),
            answer => self.wishes[wish].answer = answer,
        }
    }

    pub(crate) fn pay(&mut self, from: Id, to: Id, amount: Amount) -> usize {
        let to = Address::new(&self.terms(), self.nodes[to].key).to_string();
        self.order(from, Order::Pay(Pay { to, amount_sat: Some(amount), label: None }))
    }

    pub(crate) fn activity(&self, wish: usize) -> Option<Activity> {
        let Wish { by, answer, .. } = &self.wishes[wish];
        self.member(*by)?.activity(answer.clone()?.ok()?).ok()
    }

    pub(crate) fn has_ended(&self, wish: usize) -> bool {
        matches!(self.wishes[wish].answer, Some(Err(_)))
            || self.activity(wish).is_some_and(|it| it.status != ActivityStatus::InProgress)
    }

    pub(crate) fn is_done(&self, wish: usize) -> bool {
        self.activity(wish).is_some_and(|it| it.status == ActivityStatus::Done)
    }

    /// A member's whole history, if it is up.
    pub(crate) fn history(&self, id: Id) -> Vec<Activity> {
        self.member(id).and_then(|it| it.history(0, usize::MAX).ok()).unwrap_or_default()
    }

    pub(crate) fn onchain_address(&mut self, id: Id) -> Option<bitcoin::Address> {
        self.call(id, |engine, _| match engine {
            Engine::Member(member) => member.onchain_address().ok(),
            Engine::Operator(operator) => operator.onchain_address().ok(),
            _ => None,
        })
    }
}
