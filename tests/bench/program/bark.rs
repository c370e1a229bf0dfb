//! Our jobs in `ark-lib`, by the calls that bark's wallet and server make. Their databases and
//! their encoding are left out, as ours are.

use std::collections::HashMap;
use std::hint::black_box;

use anyhow::{Context, Result, anyhow, ensure};
use ark::arkoor::ArkoorDestination;
use ark::arkoor::package::ArkoorPackageBuilder;
use ark::board::BoardBuilder;
use ark::musig::{self, PublicNonce, SecretNonce};
use ark::tree::signed::{
    LeafVtxoCosignContext, LeafVtxoCosignResponse, UnlockHash, VtxoLeafSpec, VtxoTreeSpec,
};
use ark::vtxo::Full;
use ark::{Vtxo, VtxoPolicy, VtxoRequest};
use arktower_bench::{Job, Peer};
use arktower_forge::{key, made_up_outpoint};
use bitcoin::absolute::LockTime;
use bitcoin::hashes::Hash;
use bitcoin::key::Keypair;
use bitcoin::transaction::Version;
use bitcoin::{Amount, OutPoint, Transaction, TxIn, TxOut};

const EXPIRY: u32 = 10_000;
const EXIT_DELAY: u16 = 144;
const VALUE: Amount = Amount::from_sat(1_000_000);
/// The fewest that a server could ask each user for: one for each level of its tree of 200.
const NONCES: usize = 5;

pub(crate) struct Bark;

struct Parties {
    server: Keypair,
    payer: Keypair,
    payee: Keypair,
}

impl Parties {
    fn new() -> Self {
        Self { server: key("server"), payer: key("payer"), payee: key("payee") }
    }

    /// A VTXO of the payer's, one transaction from the chain.
    fn board(&self) -> Result<(Transaction, Vtxo<Full>)> {
        let (user, server) = (self.payer.public_key(), self.server.public_key());
        let (expiry, delay) = (EXPIRY.into(), EXIT_DELAY.into());
        let builder = BoardBuilder::new(user, expiry, server, delay);
        let (anchor, at) =
            on_chain(TxOut { value: VALUE, script_pubkey: builder.funding_script_pubkey() });
        let builder = builder.set_funding_details(VALUE, Amount::ZERO, at)?.generate_user_nonces();
        let (fee, nonce) = (Amount::ZERO, *builder.user_pub_nonce());
        let cosigned =
            BoardBuilder::new_for_cosign(user, expiry, server, delay, VALUE, fee, at, nonce)
                .server_cosign(&self.server);
        Ok((anchor, builder.build_vtxo(&cosigned, &self.payer)?))
    }

    /// The payment and the change.
    fn pay(&self, input: &Vtxo<Full>) -> Result<Vec<Vtxo<Full>>> {
        let to = |key: &Keypair, total_amount| ArkoorDestination {
            total_amount,
            policy: VtxoPolicy::new_pubkey(key.public_key()),
        };
        let paid = Amount::from_sat(10_000);
        let outputs = vec![to(&self.payee, paid), to(&self.payer, input.amount() - paid)];
        let wallet = ArkoorPackageBuilder::new_with_checkpoints([input.clone()], outputs)?
            .generate_user_nonces(&[self.payer])?;

        let server = ArkoorPackageBuilder::from_cosign_request(wallet.cosign_request())
            .map_err(|(_, error)| error)?;
        // The server stores these before it signs, as our operator reserves its leaves' ids.
        black_box((server.virtual_transactions().count(), server.build_unsigned_internal_vtxos()));
        black_box(server.build_unsigned_vtxos().collect::<Vec<_>>());
        let response = server.server_cosign(&self.server)?.cosign_response();

        Ok(wallet.user_cosign(&[self.payer], response)?.build_signed_vtxos())
    }
}

fn on_chain(output: TxOut) -> (Transaction, OutPoint) {
    let input = vec![TxIn { previous_output: made_up_outpoint(), ..TxIn::default() }];
    let (version, lock_time) = (Version::TWO, LockTime::ZERO);
    let tx = Transaction { version, lock_time, input, output: vec![output] };
    let at = OutPoint::new(tx.compute_txid(), 0);
    (tx, at)
}

fn nonces(key: &Keypair, count: usize) -> (Vec<SecretNonce>, Vec<PublicNonce>) {
    (0..count).map(|_| musig::nonce_pair(key)).unzip()
}

impl Peer for Bark {
    fn payment(&self, registered: bool) -> Result<Job> {
        let parties = Parties::new();
        let (anchor, input) = parties.board()?;
        Ok(Box::new(move || {
            let vtxos = black_box(parties.pay(&input)?);
            Ok(vtxos.iter().filter(|_| registered).try_for_each(|vtxo| vtxo.validate(&anchor))?)
        }))
    }

    fn validation(&self, depth: u16) -> Result<Job> {
        let parties = Parties::new();
        let (anchor, mut vtxo) = parties.board()?;
        for _ in 0..depth {
            vtxo = parties.pay(&vtxo)?.pop().context("the payment has no change")?;
        }
        Ok(Box::new(move || Ok(vtxo.validate(&anchor)?)))
    }

    fn round(&self, users: usize) -> Result<()> {
        let (server, cosigner) = (key("server"), key("server's cosigner"));
        let keys = |job| (0..users).map(|user| key(&format!("{job} {user}"))).collect::<Vec<_>>();
        let (owners, cosigners) = (keys("owner"), keys("cosigner"));
        let leaves = owners.iter().zip(&cosigners).map(|(owner, cosigner)| VtxoLeafSpec {
            vtxo: VtxoRequest { amount: VALUE, policy: VtxoPolicy::new_pubkey(owner.public_key()) },
            cosign_pubkey: Some(cosigner.public_key()),
            unlock_hash: UnlockHash::hash(&owner.secret_bytes()),
        });
        let (secrets, public): (Vec<_>, Vec<_>) =
            cosigners.iter().map(|key| nonces(key, NONCES)).unzip();
        let public: HashMap<_, _> = cosigners.iter().map(Keypair::public_key).zip(public).collect();

        let (expiry, delay, own) = (EXPIRY.into(), EXIT_DELAY.into(), vec![cosigner.public_key()]);
        let spec = VtxoTreeSpec::new(leaves.collect(), server.public_key(), expiry, delay, own);
        let (anchor, at) = on_chain(spec.funding_tx_txout());
        let (own_secrets, own_public) = nonces(&cosigner, spec.nb_internal_nodes());
        let aggregates =
            spec.calculate_cosign_agg_nonces(&public, &[own_public]).map_err(|e| anyhow!(e))?;
        let tree = spec.clone().into_unsigned_tree(at);

        let mut partials = HashMap::new();
        for (user, (key, secrets)) in cosigners.iter().zip(secrets).enumerate() {
            let users_tree = spec.clone().into_unsigned_tree(at);
            let shares = users_tree.cosign_branch(&aggregates, user, key, secrets)?;
            let (leaf, nonces) = (&spec.vtxos[user], &public[&key.public_key()]);
            tree.verify_branch_cosign_partial_sigs(&aggregates, leaf, nonces, &shares)
                .map_err(|error| anyhow!(error))?;
            partials.insert(key.public_key(), shares);
        }
        let own_shares = tree.cosign_tree(&aggregates, &cosigner, own_secrets);
        let signatures = tree.combine_partial_signatures(&aggregates, &partials, &[own_shares])?;
        black_box(tree.into_signed_tree(signatures.clone()).into_cached_tree());

        for (user, owner) in owners.iter().enumerate() {
            let tree = spec.clone().into_unsigned_tree(at);
            ensure!(tree.verify_cosign_sigs(&signatures).is_ok(), "the tree is badly signed");
            let mut vtxo =
                tree.into_signed_tree(signatures.clone()).into_cached_tree().build_vtxo(user);
            let (context, request) = LeafVtxoCosignContext::new(&vtxo, &anchor, owner)?;
            let response = LeafVtxoCosignResponse::new_cosign(&request, &vtxo, &anchor, &server)?;
            ensure!(context.finalize(&mut vtxo, response), "the leaf is badly signed");
            ensure!(vtxo.provide_unlock_preimage(owner.secret_bytes()), "the leaf stays locked");
            vtxo.validate(&anchor)?;
        }
        Ok(())
    }
}
