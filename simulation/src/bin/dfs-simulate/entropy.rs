//! Replaces the C library's `getrandom`, from which the standard library, tokio and `rand` take all their entropy:
//! the order of hash maps, the branch that a `select!` tries first, and Raft's election timeouts.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

static SEED: AtomicU64 = AtomicU64::new(0);
static CALLS: AtomicU64 = AtomicU64::new(0);

/// It decides what threads started from now on will draw.
pub fn seed(seed: u64) {
    SEED.store(seed, Relaxed);
    CALLS.store(0, Relaxed);
}

/// # Safety
/// `buffer` must have room for `len` bytes.
#[unsafe(no_mangle)]
unsafe extern "C" fn getrandom(buffer: *mut u8, len: usize, _flags: u32) -> isize {
    if len > 0 {
        let mut bytes = vec![0; len];
        let key = [SEED.load(Relaxed).to_le_bytes(), CALLS.fetch_add(1, Relaxed).to_le_bytes()];
        blake3::Hasher::new().update(key.as_flattened()).finalize_xof().fill(&mut bytes);
        // SAFETY: the caller has room for `len` bytes, and cannot have lent our new vector.
        unsafe { buffer.copy_from_nonoverlapping(bytes.as_ptr(), len) };
    }
    len as isize
}
