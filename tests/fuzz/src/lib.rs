//! A fuzz target for each decoder. It panics if the decoder does, or if what was decoded breaks a
//! property that callers rely on.

mod frames;
mod messages;
mod samples;
mod text;

// These are private to the gossip crate, so their source is compiled here a second time.
#[allow(dead_code)]
#[path = "../../../gossip/src/allowance.rs"]
mod allowance;
#[allow(dead_code)]
#[path = "../../../gossip/src/codec.rs"]
mod codec;
#[path = "../../../gossip/src/envelope.rs"]
mod envelope;
#[allow(dead_code)]
#[path = "../../../gossip/src/limits.rs"]
mod limits;

/// One decoder, with the checks that follow it in a node.
#[non_exhaustive]
pub struct Target {
    /// Its name.
    pub name: &'static str,
    /// Runs it on any bytes, and tells whether they decoded.
    pub run: fn(&[u8]) -> bool,
    /// Inputs that decode, to start from.
    pub seeds: fn() -> anyhow::Result<Vec<Vec<u8>>>,
}

/// Every target.
pub const TARGETS: &[Target] = &[
    Target { name: "broadcast", run: messages::broadcast, seeds: samples::broadcasts },
    Target { name: "request", run: messages::request, seeds: samples::requests },
    Target { name: "response", run: messages::response, seeds: samples::responses },
    Target { name: "manifest", run: messages::manifest, seeds: samples::manifests },
    Target { name: "condition", run: messages::condition, seeds: samples::conditions },
    Target { name: "frame", run: frames::frame, seeds: frames::seeds },
    Target { name: "envelope", run: frames::envelope, seeds: frames::envelopes },
    Target { name: "evidence", run: text::evidence, seeds: text::evidence_files },
    Target { name: "address", run: text::address, seeds: text::addresses },
    Target { name: "invoice", run: text::invoice, seeds: text::invoices },
    Target { name: "amount", run: text::amount, seeds: text::amounts },
    Target { name: "peer", run: text::peer, seeds: text::peers },
];
