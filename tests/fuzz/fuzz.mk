# What is too slow for `make test`, or needs more of the machine. See docs/drills.md.

FUZZ ?= broadcast request response manifest condition frame envelope evidence address invoice amount peer
FUZZ_SECONDS ?= 60

.PHONY: drills soundness namespaces fuzz

drills: deps
	@command -v faketime >/dev/null || .ci/install faketime
	cargo run --locked -- drill run --all

soundness: deps
	cargo test --locked -p arktower -p arktower-dispute --lib -- --ignored

namespaces: deps
	@.ci/install iproute2 util-linux
	cargo test --locked --test e2e -- --ignored --nocapture namespaces

# The corpus and any input that fails stay in the build folder, and the next run goes on from them.
fuzz: deps
	@.ci/install libclang-rt-dev
	RUSTC_WORKSPACE_WRAPPER="$(CURDIR)/tests/fuzz/instrument" cargo build --locked \
		-p arktower -p arktower-fuzz --features arktower-fuzz/libfuzzer --example fuzz
	@mkdir -p "$(CARGO_TARGET_DIR)/fuzz"
	@for target in $(FUZZ); do \
		corpus="$(CARGO_TARGET_DIR)/fuzz/$$target"; \
		FUZZ_TARGET=$$target FUZZ_CORPUS="$$corpus" "$(CARGO_TARGET_DIR)/debug/examples/fuzz" \
			-max_total_time=$(FUZZ_SECONDS) -max_len=8192 -timeout=20 -artifact_prefix="$$corpus-" \
			"$$corpus" 2>"$$corpus.log" || { tail -n 40 "$$corpus.log"; exit 1; }; \
		echo "$$target $$(grep DONE "$$corpus.log")"; \
	done
