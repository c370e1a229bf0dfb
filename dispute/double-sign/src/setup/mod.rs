//! Setting an instance up, and releasing it early.
//!
//! | The operator | sends | A member | answers |
//! |---|---|---|---|
//! | [`Enrolling`] | an offer | [`Applicant`] | its entry |
//! | [`Collecting`] | the draft | [`Drafted`] | nonces and disprove signatures |
//! | [`Signing`] | aggregate nonces | [`Cosigned`] | a share of every Slash |
//! | [`Sealed`], then [`Delivering`] | the member's Slash | [`Cover`](crate::Cover) | that it is stored |
//!
//! No state here can be stored, so no secret nonce outlives its process. Until the collateral is
//! funded nobody has anything at risk, and setup can start again with the same bonds.

mod cosign;
mod enrolling;
mod member;
mod operator;
mod release;

pub use enrolling::Enrolling;
pub use member::{Applicant, Application, Cosigned, Drafted};
pub use operator::{Collecting, Delivering, Sealed, Signing};
pub use release::{Consenting, Releasing};
