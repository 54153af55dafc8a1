//! The server's allocator, and when it gives memory back to the system. By itself, mimalloc does that
//! only in the course of later allocations, so an idle server would keep all that it has freed.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::ptr;
use std::time::{Duration, Instant};

use mimalloc::MiMalloc;
use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit};
use tuttidb::unstable::SystemHost;
use tuttidb_engine::Host;

#[global_allocator]
static ALLOCATOR: Allocator = Allocator;

/// From this size on, the system's allocator maps each block by itself, whatever its settings. So a
/// buffer grows without a copy, and its memory goes back the moment that it is freed. With mimalloc,
/// the buffers that one large value passes through stay resident side by side.
const MAPPED_FROM: usize = 32 << 20;

/// mimalloc, and the system's allocator for very large blocks.
struct Allocator;

#[inline(always)]
fn is_mapped(size: usize) -> bool {
    size >= MAPPED_FROM
}

/// In mimalloc, a thread reclaims the blocks that other threads have freed only at every hundredth
/// slow allocation, however large they are. So collect after every few megabytes of large blocks.
#[inline(always)]
fn collect_if_large(size: usize) {
    const LARGE_FROM: usize = 128 << 10;
    if size >= LARGE_FROM {
        collect_if_due(size);
    }
}

#[cold]
fn collect_if_due(size: usize) {
    const COLLECT_EVERY: usize = 4 << 20;
    thread_local! {
        static ALLOCATED: Cell<usize> = const { Cell::new(0) };
        static NOT_BEFORE: Cell<Option<Instant>> = const { Cell::new(None) };
    }
    ALLOCATED.set(ALLOCATED.get().saturating_add(size));
    if ALLOCATED.get() < COLLECT_EVERY {
        return;
    }
    let began = Instant::now();
    if NOT_BEFORE.get() <= Some(began) {
        collect(false);
        ALLOCATED.set(0);
        // A collection visits each page that has room, so in a large heap it is kept to a tenth of the time.
        NOT_BEFORE.set(Some(began + 10 * began.elapsed()));
    }
}

// SAFETY: each method passes its caller's promises on. A block's size decides which allocator has
// it, and `realloc` moves a block whose new size belongs to the other one.
#[allow(unsafe_code)]
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        collect_if_large(layout.size());
        // SAFETY: the caller's layout is valid, and its size chooses the allocator.
        unsafe {
            if is_mapped(layout.size()) { System.alloc(layout) } else { MiMalloc.alloc(layout) }
        }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        collect_if_large(layout.size());
        // SAFETY: the caller's layout is valid, and its size chooses the allocator.
        unsafe {
            if is_mapped(layout.size()) {
                System.alloc_zeroed(layout)
            } else {
                MiMalloc.alloc_zeroed(layout)
            }
        }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: `layout` is the one that `block` was allocated with, so its size names the owner.
        unsafe {
            if is_mapped(layout.size()) {
                System.dealloc(block, layout)
            } else {
                MiMalloc.dealloc(block, layout)
            }
        }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        collect_if_large(new_size);
        // SAFETY: the old size names the block's owner. The caller promises that `new_size` makes a
        // valid layout, and the copy is within both blocks.
        unsafe {
            match (is_mapped(layout.size()), is_mapped(new_size)) {
                (false, false) => MiMalloc.realloc(block, layout, new_size),
                (true, true) => System.realloc(block, layout, new_size),
                _ => {
                    let moved =
                        self.alloc(Layout::from_size_align_unchecked(new_size, layout.align()));
                    if !moved.is_null() {
                        ptr::copy_nonoverlapping(block, moved, layout.size().min(new_size));
                        self.dealloc(block, layout);
                    }
                    moved
                }
            }
        }
    }
}

const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// A full collection visits every page, so it waits until it may gain this much, or an eighth of the
/// memory in use.
const MIN_GAIN: usize = 4 << 20;

// SAFETY: the loader calls this before `main`, and it needs nothing of Rust's runtime. `main` would
// be too late, because the runtime has allocated by then.
#[allow(unsafe_code)]
#[used]
#[cfg_attr(target_os = "linux", unsafe(link_section = ".init_array"))]
static BEFORE_MAIN: extern "C" fn() = fit_address_space;

/// mimalloc reserves a gigabyte at a time. Under `ulimit -v` or `-d` that would leave the system's
/// allocator too little, so there it takes smaller steps.
#[allow(unsafe_code)]
extern "C" fn fit_address_space() {
    /// `mi_option_arena_reserve`, which the bindings do not name. Its unit is the kilobyte.
    const ARENA_RESERVE: libmimalloc_sys::mi_option_t = 23;
    let is_limited = |resource| getrlimit(resource).is_ok_and(|(soft, _)| soft != RLIM_INFINITY);
    if is_limited(Resource::RLIMIT_AS) || is_limited(Resource::RLIMIT_DATA) {
        // SAFETY: no other thread runs yet.
        unsafe { libmimalloc_sys::mi_option_set(ARENA_RESERVE, 128 << 10) }
    }
}

/// Returns the host's `release_memory`.
pub fn releaser() -> Box<dyn Fn(usize, bool) + Send> {
    // Slack is resident memory beyond that in use. `least_slack` is the least since the last collection.
    let (checked, least_slack) = (Cell::new(Instant::now()), Cell::new(0));
    Box::new(move |used, is_freeing| {
        if is_freeing {
            return collect(false);
        }
        if checked.get().elapsed() < CHECK_INTERVAL {
            return;
        }
        checked.set(Instant::now());
        let slack = || SystemHost::default().usage().resident_bytes.saturating_sub(used);
        let now = slack();
        if now > least_slack.get() + MIN_GAIN.max(used / 8) {
            collect(true);
            least_slack.set(slack());
        } else {
            least_slack.set(now.min(least_slack.get()));
        }
    })
}

/// Takes back what other threads have freed of this thread's memory. If `is_full`, it also returns
/// every free page to the system.
#[allow(unsafe_code)]
fn collect(is_full: bool) {
    // SAFETY: it has no precondition, and touches only memory that is free.
    unsafe { libmimalloc_sys::mi_collect(is_full) }
}
