//! Runs the target that `FUZZ_TARGET` names under libFuzzer. With `FUZZ_CORPUS` set, it first puts
//! the target's seeds in that folder.

#![no_main]

use std::path::Path;
use std::sync::LazyLock;

use arktower_fuzz::{TARGETS, Target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let name = std::env::var("FUZZ_TARGET").unwrap_or_default();
    let names = Vec::from_iter(TARGETS.iter().map(|target| target.name));
    let found = TARGETS.iter().find(|target| target.name == name);
    found.unwrap_or_else(|| panic!("set FUZZ_TARGET to one of {names:?}"))
});

fn plant_seeds() -> anyhow::Result<()> {
    let Some(corpus) = std::env::var_os("FUZZ_CORPUS") else { return Ok(()) };
    std::fs::create_dir_all(&corpus)?;
    for (index, seed) in (TARGET.seeds)()?.iter().enumerate() {
        std::fs::write(Path::new(&corpus).join(format!("seed-{index}")), seed)?;
    }
    Ok(())
}

libfuzzer_sys::fuzz_target!(init: plant_seeds().expect("the seeds"), |bytes: &[u8]| {
    (TARGET.run)(bytes);
});
