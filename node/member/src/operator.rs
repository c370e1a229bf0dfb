//! The node's standing business with the operator: its fees, its offers, and the inbox.

use std::time::Duration;

use arktower_api::ErrorKind;
use arktower_api::member::ActivityStatus;
use arktower_protocol::fees::{Fee, FeeSchedule};
use arktower_protocol::history::{History, Step};
use arktower_protocol::manifest::{InstanceTerms, PeerKey};
use arktower_protocol::messages::handover::GuestReply;
use arktower_protocol::messages::operator::{InboxQuery, OperatorRequest};
use arktower_protocol::messages::{Refusal, RefusalKind, Request, Response};
use arktower_protocol::wire::Signed;
use bitcoin::{Amount, OutPoint};

use crate::fault::{Result, invalid, refuse};
use crate::intake::Reading;
use crate::journal::{ActivityId, why};
use crate::node::Node;
use crate::outbox::Topic;
use crate::swap::handover::Guest;

/// The pause after a request that got no answer, or "not now".
pub(crate) const RETRY: Duration = Duration::from_millis(500);
const PRICES_EVERY: Duration = Duration::from_secs(30);
const INBOX_EVERY: Duration = Duration::from_secs(2);

/// What the node has heard from the operator since it started.
pub(crate) struct Link {
    pub(crate) peer: PeerKey,
    pub(crate) connected: bool,
    pub(crate) problem: Option<String>,
    fees: Option<FeeSchedule>,
    pub(crate) prospect: Option<InstanceTerms>,
    pub(crate) guest: Option<Guest>,
    /// What to say about a handover, in place of the next look at the inbox.
    pub(crate) guest_reply: Option<GuestReply>,
}

impl Link {
    pub(crate) fn new(peer: PeerKey) -> Self {
        let (problem, fees, prospect, guest, guest_reply) = Default::default();
        Self { peer, connected: false, problem, fees, prospect, guest, guest_reply }
    }
}

impl Node {
    pub(crate) fn ask(&mut self, topic: Option<Topic>, request: OperatorRequest) {
        self.outbox.request(topic, self.operator.peer, Request::Operator(request));
    }

    pub(crate) fn poll_operator(&mut self) {
        for (topic, request) in
            [(Topic::Fees, OperatorRequest::Fees), (Topic::Prospect, OperatorRequest::Prospect)]
        {
            if self.outbox.is_due(topic) {
                self.ask(Some(topic), request);
            }
        }
        if self.outbox.is_due(Topic::Inbox) {
            let cursor = self.cursors.get(&self.operator.peer).copied().unwrap_or(0);
            let request = match self.operator.guest_reply.take() {
                Some(reply) => OperatorRequest::Guest(Signed::new(self.ark, &self.key, reply)),
                None => {
                    OperatorRequest::Inbox(Signed::new(self.ark, &self.key, InboxQuery(cursor)))
                }
            };
            self.ask(Some(Topic::Inbox), request);
        }
    }

    pub(crate) fn handle_prices(&mut self, topic: Topic, response: Option<Response>) {
        self.rest(topic, PRICES_EVERY);
        match response {
            Some(Response::Fees(fees)) => self.operator.fees = Some(fees),
            Some(Response::Prospect(terms)) => self.operator.prospect = Some(terms),
            _ => self.rest(topic, RETRY),
        }
    }

    pub(crate) fn handle_inbox(&mut self, response: Option<Response>) -> Result<()> {
        self.rest(Topic::Inbox, INBOX_EVERY);
        let page = match response {
            Some(Response::Inbox(page)) => page,
            Some(Response::Guest(step)) => return self.handle_guest(step),
            _ => return Ok(()),
        };
        let reading = self.read_page(Topic::Inbox, page.items, Self::take_mail)?;
        if reading == Reading::Unfinished {
            return Ok(());
        }
        if self.cursors.get(&self.operator.peer).copied().unwrap_or(0) != page.next {
            self.cursors.insert(self.operator.peer, page.next);
            if !page.complete && reading == Reading::Clean {
                self.outbox.wake(Topic::Inbox);
            }
        }
        Ok(())
    }

    /// The operator vouches for more than signatures: all its mail must be of use to this node.
    fn take_mail(&mut self, history: History) -> Result<()> {
        let tip = history.0.last();
        let paid = tip.into_iter().flat_map(Step::outputs).map(|spec| spec.owner);
        let scripted = tip.and_then(Step::scripted);
        let parties = scripted.into_iter().flat_map(|it| &it.contract().paths).map(|it| it.owner);
        if paid.chain(parties).all(|owner| owner != self.me) {
            return Err(invalid("the operator's inbox holds another user's payment"));
        }
        let uncollected = self.uncollected;
        if scripted.is_some() {
            let history = self.take_history(&history)?;
            self.note_contract(&history);
        } else {
            self.take_payment(&history)?;
        }
        if self.uncollected > uncollected {
            return Err(invalid("the operator's inbox holds a payment that cannot be credited"));
        }
        Ok(())
    }

    pub(crate) fn fees(&self) -> Result<FeeSchedule> {
        match self.operator.fees {
            Some(fees) => Ok(fees),
            None => refuse(
                ErrorKind::Unavailable,
                "the operator has not told its fees; check the connection to it, or exit without it",
            ),
        }
    }

    /// A node that has not heard the fees offers none, so it never pays more than it has quoted.
    pub(crate) fn payment_fee(&self) -> Fee {
        self.operator.fees.unwrap_or_default().payment
    }

    pub(crate) fn forget_fees(&mut self) {
        self.operator.fees = None;
        self.outbox.wake(Topic::Fees);
    }

    /// Refuses a `fee` on `amount` that is above the node's cap.
    pub(crate) fn check_fee(&self, fee: Amount, amount: Amount) -> Result<()> {
        let cap = self.policy.fee_cap().on(amount);
        if fee <= cap {
            return Ok(());
        }
        let (fee, cap) = (fee.to_sat(), cap.to_sat());
        refuse(
            ErrorKind::Conflict,
            format!(
                "the operator asks {fee} sat, above this node's cap of {cap}; raise \
                 max_fee_base_sat or max_fee_ppm, or exit"
            ),
        )
    }

    /// Refuses new business with an operator that has cheated or lost its collateral.
    pub(crate) fn trust_operator(&self) -> Result<()> {
        if self.distrusts() {
            return refuse(
                ErrorKind::Conflict,
                "the operator has signed twice or been slashed, so this node is leaving its Ark",
            );
        }
        Ok(())
    }

    /// Shows why an activity is held up.
    pub(crate) fn note_delay(&mut self, activity: ActivityId, refusal: &Refusal) -> Result<()> {
        Ok(self.journal.update(activity, |entry| {
            if entry.status == ActivityStatus::InProgress {
                entry.explain(Some(why("not_now", refusal)));
            }
        })?)
    }

    /// A coin that the operator will not serve is safe only on chain. If the request had several,
    /// each is next asked for alone, to find out which it is.
    pub(crate) fn handle_refused_coins(
        &mut self,
        coins: &[OutPoint],
        refusal: &Refusal,
    ) -> Result<()> {
        if !matches!(refusal.kind, RefusalKind::Spent | RefusalKind::Unusable) {
            return Ok(());
        }
        if let [coin] = coins {
            return self.rescue(*coin, "the operator refuses it");
        }
        self.single_out(coins);
        Ok(())
    }

    pub(crate) fn single_out(&mut self, coins: &[OutPoint]) {
        for outpoint in coins {
            if let Some(coin) = self.coins.edit(outpoint) {
                coin.alone = true;
            }
        }
        self.watch_soon();
    }
}
