//! Keeps connections from taking the file descriptors that the AOF and snapshots need.

use std::os::fd::AsRawFd;

use nix::sys::resource::{Resource, getrlimit, setrlimit};

/// How many descriptors `maxclients` leaves for listeners, runtimes and files, as in Redis.
const RESERVED: u64 = 32;
/// How many of those descriptors are reserved for files.
const RESERVED_FOR_FILES: u64 = 16;

/// Returns how many of `wanted` clients the limit on open files allows. With `raises_limit`, it
/// first tries to raise the soft limit. A program that embeds the database raises the limit itself,
/// perhaps later.
pub fn fit_clients(wanted: usize, raises_limit: bool) -> usize {
    /// Extra descriptors, because each I/O thread needs some of its own.
    const SPARE: u64 = 1024;
    let Ok((soft, mut limit)) = getrlimit(Resource::RLIMIT_NOFILE) else { return wanted };
    let needed = (wanted as u64 + SPARE).min(limit);
    if raises_limit && soft < needed {
        let set = |soft| setrlimit(Resource::RLIMIT_NOFILE, soft, limit).is_ok();
        let raised = raise(soft, needed, set);
        if raised < needed {
            limit = raised;
        }
    }
    (wanted as u64).min(limit.saturating_sub(RESERVED).max(1)) as usize
}

/// Raises a limit from `current` as near to `wanted` as `set` allows, and returns where it got to.
/// The hard limit does not tell: on macOS it is infinite, yet the kernel refuses more than a
/// maximum of its own.
fn raise(mut current: u64, wanted: u64, mut set: impl FnMut(u64) -> bool) -> u64 {
    let (mut attempt, mut refused) = (wanted, wanted + 1);
    while attempt > current {
        *(if set(attempt) { &mut current } else { &mut refused }) = attempt;
        attempt = current.midpoint(refused);
    }
    current
}

/// Whether a new connection has taken one of the descriptors that are kept for files.
///
/// The OS hands out the lowest free number, so a high number means that few are left. This works no
/// matter who holds the others: TLS handshakes, the metrics endpoint, another database or the host
/// program.
pub fn is_reserved(connection: &impl AsRawFd) -> bool {
    getrlimit(Resource::RLIMIT_NOFILE).is_ok_and(|(limit, _)| {
        connection.as_raw_fd() as u64 >= limit - RESERVED_FOR_FILES.min(limit / 4)
    })
}

#[cfg(test)]
mod tests {
    use super::raise;

    #[test]
    fn the_limit_rises_as_far_as_the_kernel_allows() {
        for (maximum, expected) in [(u64::MAX, 11_024), (10_240, 10_240), (257, 257), (0, 256)] {
            assert_eq!(raise(256, 11_024, |limit| limit <= maximum), expected);
        }
    }
}
