# Builds land outside the checkout, and one profile serves every target, because RocksDB and
# Core's kernel take most of a cold build.
export CARGO_TARGET_DIR ?= $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/arktower/target

.PHONY: demo test lint deps

demo: deps
	cargo run --locked -- demo

test: deps
	cargo test --locked --workspace

lint: deps
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-targets -- -D warnings

deps:
	@.ci/install cmake clang libclang-dev libboost-dev g++ make
