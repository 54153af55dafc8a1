//! Asks the CPU to load memory into its cache, without waiting for the load to finish.
#![allow(unsafe_code)]

pub const PREFETCHED_BYTES: usize = 512;

/// Prefetches the first and the last byte of `item`. This is only a hint to the CPU.
#[inline(always)]
pub fn prefetch<T>(item: &T) {
    let first = std::ptr::from_ref(item).cast::<u8>();
    prefetch_line(first);
    prefetch_line(first.wrapping_add(size_of::<T>().saturating_sub(1)));
}

/// Prefetches the first [`PREFETCHED_BYTES`] of `bytes`.
#[inline(always)]
pub fn prefetch_bytes(bytes: &[u8]) {
    prefetch_all(&bytes[..bytes.len().min(PREFETCHED_BYTES)]);
}

#[inline(always)]
pub fn prefetch_all(bytes: &[u8]) {
    bytes.iter().step_by(64).for_each(|byte| prefetch_line(byte));
    if let Some(byte) = bytes.last() {
        prefetch_line(byte);
    }
}

#[inline(always)]
fn prefetch_line(address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has the instruction, which changes nothing and never faults.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: every AArch64 processor has the instruction, which changes nothing and never faults.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
    let _ = address;
}
