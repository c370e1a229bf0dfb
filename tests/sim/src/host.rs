//! What the simulator takes from the operating system: its randomness, and copies of a process.
//!
//! This program defines `getrandom` and `syscall` itself, so every random byte that the unmodified
//! nodes ask for follows from a seed.
#![allow(unsafe_code)]

use std::ffi::{c_long, c_uint, c_void};
use std::io::{PipeReader, Write};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Mutex;

use anyhow::{Context, Result, anyhow, ensure};
use arktower_protocol::crypto::tagged_hash;
use rand::{RngCore, SeedableRng};
use rand_chacha::ChaCha8Rng;
use serde::Serialize;
use serde::de::DeserializeOwned;

static ENTROPY: Mutex<Option<ChaCha8Rng>> = Mutex::new(None);

/// A generator of its own for each purpose and seed.
pub(crate) fn stream(purpose: &str, seed: u64) -> ChaCha8Rng {
    ChaCha8Rng::from_seed(tagged_hash(purpose, &[&seed.to_be_bytes()]))
}

/// Makes all of this process's randomness from now on follow from `seed`.
pub(crate) fn seed_entropy(seed: u64) {
    *ENTROPY.lock().unwrap() = Some(stream("entropy", seed));
    rand::rng().reseed().unwrap();
}

#[unsafe(no_mangle)]
unsafe extern "C" fn getrandom(buffer: *mut c_void, length: usize, _: c_uint) -> isize {
    if length > 0 {
        let mut bytes = vec![0; length];
        ENTROPY.lock().unwrap().get_or_insert_with(|| stream("entropy", 0)).fill_bytes(&mut bytes);
        // SAFETY: the caller gives room for `length` bytes.
        unsafe { buffer.copy_from_nonoverlapping(bytes.as_ptr().cast(), length) };
    }
    length as isize
}

/// Version 0.2 of the `getrandom` crate, which makes the bonded key, goes this way. Linux passes
/// variadic integers as it does fixed ones.
#[unsafe(no_mangle)]
unsafe extern "C" fn syscall(
    number: c_long,
    a: c_long,
    b: c_long,
    c: c_long,
    d: c_long,
    e: c_long,
    f: c_long,
) -> c_long {
    type Syscall = unsafe extern "C" fn(c_long, ...) -> c_long;
    // SAFETY: the arguments go unchanged to a function with the same contract.
    unsafe {
        if number == libc::SYS_getrandom {
            return getrandom(a as *mut c_void, b as usize, 0) as c_long;
        }
        let next = libc::dlsym(libc::RTLD_NEXT, c"syscall".as_ptr());
        std::mem::transmute::<*mut c_void, Syscall>(next)(number, a, b, c, d, e, f)
    }
}

/// Gives free memory back, since a copy of the process costs in proportion to its size.
pub(crate) fn shrink() {
    // SAFETY: it touches no memory that is in use.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::malloc_trim(0)
    };
}

/// A copy of this process at work.
pub(crate) struct Child {
    id: libc::pid_t,
    answer: PipeReader,
}

/// Runs `work` in a copy of this process, so that it changes nothing in this one's memory.
pub(crate) fn fork<T: Serialize>(work: impl FnOnce() -> Result<T>) -> Result<Child> {
    let (answer, mut writer) = std::io::pipe()?;
    // SAFETY: this program has one thread, so the copy inherits no lock that is held.
    let id = unsafe { libc::fork() };
    ensure!(id >= 0, "cannot fork: {}", std::io::Error::last_os_error());
    if id > 0 {
        return Ok(Child { id, answer });
    }
    let done = catch_unwind(AssertUnwindSafe(work)).unwrap_or(Err(anyhow!("a panic; see above")));
    let bytes = serde_json::to_vec(&done.map_err(|error| format!("{error:#}")));
    let is_sent = bytes.is_ok_and(|bytes| writer.write_all(&bytes).is_ok());
    // SAFETY: it ends the copy without the destructors, which would remove the original's files.
    unsafe { libc::_exit(i32::from(!is_sent)) }
}

impl Child {
    /// Waits for what its work returned.
    pub(crate) fn join<T: DeserializeOwned>(self) -> Result<T> {
        let (answer, mut status) = (std::io::read_to_string(self.answer)?, 0);
        // SAFETY: `status` outlives the call.
        unsafe { libc::waitpid(self.id, &raw mut status, 0) };
        let done: Result<T, String> = serde_json::from_str(&answer)
            .with_context(|| format!("the process ended with wait status {status}"))?;
        done.map_err(|error| anyhow!(error))
    }
}
