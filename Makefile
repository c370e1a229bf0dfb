# Builds land outside the checkout, and one profile serves every target, because RocksDB and
# Core's kernel take most of a cold build.
export CARGO_TARGET_DIR ?= $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/arktower/target

WEB := node/daemon/web

.PHONY: demo test bench package lint deps

demo: deps
	cargo run --locked -- demo

test: deps
	@[ -n "$$CHROMIUM_EXE" ] || command -v chromium >/dev/null || .ci/install chromium
	@.ci/install curl jq
	cargo test --locked --workspace

# Shares the dependencies' build, but puts its optimised programs in a folder of their own.
# BENCH takes the names of sections, --small and --rate. The nodes' folders must be on a real disk.
bench: deps
	CARGO_BUILD_BUILD_DIR="$(CARGO_TARGET_DIR)" cargo build --locked --bin arktower --example bench \
		--config tests/bench/profile.toml --target-dir "$(CARGO_TARGET_DIR)/bench" \
		-p arktower -p arktower-bench --features arktower-bench/peer
	TMPDIR="$(CARGO_TARGET_DIR)/bench" "$(CARGO_TARGET_DIR)/bench/debug/examples/bench" \
		--out "$(CARGO_TARGET_DIR)" $(BENCH)

# An archive of the optimised program with its manual. It prints where it is.
package: deps
	cargo build --locked --release
	@name="$$("$(CARGO_TARGET_DIR)/release/arktower" --version | tr ' ' -)-$$(uname -m)-linux"; \
	tar --create --gzip --file "$(CARGO_TARGET_DIR)/$$name.tar.gz" --transform "s,^,$$name/," \
		--owner 0 --group 0 README.md LICENSE-* docs -C "$(CARGO_TARGET_DIR)/release" arktower && \
	echo "$(CARGO_TARGET_DIR)/$$name.tar.gz"

lint: deps $(WEB)/node_modules
	npm --prefix $(WEB) run --silent lint
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-targets --all-features -- -D warnings
	cargo clippy --locked --no-default-features -- -D warnings

deps:
	@.ci/install cmake clang libclang-dev libboost-dev g++ make

$(WEB)/node_modules: $(WEB)/package-lock.json
	@command -v npm >/dev/null || .ci/install npm
	cd $(WEB) && npm ci
	@touch $@

include tests/fuzz/fuzz.mk tests/sim/sim.mk
