//! Agreeing to give the collateral back before T_r.

use arktower_dispute::setup;
use arktower_protocol::manifest::InstanceId;
use arktower_protocol::messages::setup::SetupReply;
use arktower_protocol::musig::Nonce;
use bitcoin::TxOut;

use crate::coin::{Coin, Standing};
use crate::fault::{Result, invalid};
use crate::node::Node;

/// An early Release that this node is signing.
pub(crate) struct Consenting {
    request: (InstanceId, TxOut),
    unsigned: Option<setup::Consenting>,
    reply: SetupReply,
}

impl Node {
    pub(super) fn consent_to_release(
        &mut self,
        instance: InstanceId,
        output: TxOut,
    ) -> Result<Option<SetupReply>> {
        let request = (instance, output);
        if let Some(release) = &self.enrolment.release
            && release.request == request
            && release.unsigned.is_some()
        {
            return Ok(Some(release.reply.clone()));
        }
        let found = self.covers.iter().find(|(_, held)| held.cover.instance().id() == instance);
        let Some((&collateral, membership)) = found else { return Ok(None) };
        let unsigned =
            setup::Consenting::new(&membership.cover, &self.keychain, request.1.clone())?;
        if let Some(membership) = self.covers.edit(&collateral) {
            membership.released = true;
        }
        self.uncover_coins();
        // A swap takes blocks. The operator asks again, and by then these have gone.
        let is_uncovered = |coin: &Coin| {
            coin.is_defended()
                && coin.vtxo.foreign
                && !coin.is_contract()
                && coin.standing != Standing::Backed
        };
        if self.coins.values().any(is_uncovered) {
            return Err(invalid("payments must be settled before the collateral is released"));
        }
        let reply = unsigned.reply();
        let release = Consenting { request, unsigned: Some(unsigned), reply: reply.clone() };
        self.enrolment.release = Some(release);
        Ok(Some(reply))
    }

    /// Marks the accepted payments that no remaining instance backs, which has them swapped.
    fn uncover_coins(&mut self) {
        let backed = self.coins.values().filter(|coin| coin.standing == Standing::Backed);
        let bare = backed.filter(|coin| !self.backs(&coin.history));
        for outpoint in bare.map(|coin| coin.vtxo.outpoint).collect::<Vec<_>>() {
            self.coins.edit(&outpoint).into_iter().for_each(|c| c.standing = Standing::Unbacked);
            self.watch_soon();
        }
    }

    pub(super) fn sign_release(
        &mut self,
        instance: InstanceId,
        nonce: &Nonce,
    ) -> Result<Option<SetupReply>> {
        self.trust_operator()?;
        let release = self.enrolment.release.as_mut();
        let Some(release) = release.filter(|release| release.request.0 == instance) else {
            return Ok(None);
        };
        if let Some(unsigned) = release.unsigned.take() {
            release.reply = unsigned.sign(nonce)?;
        }
        Ok(Some(release.reply.clone()))
    }
}
