# The simulator, optimised. docs/simulator.md lists what SIM takes.
SIM ?= seeds 0 2000

.PHONY: sim mutants

sim: deps
	cargo test --locked --config tests/sim/profile.toml -p arktower -p arktower-sim --test sim -- $(SIM)

# MUTANT takes part of a mutant's name.
mutants: deps
	cargo test --locked -p arktower -p arktower-sim --test sim -- mutants $(MUTANT)
