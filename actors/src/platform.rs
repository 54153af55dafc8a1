//! All that differs between Linux and other Unix systems, such as macOS.

pub use system::*;

/// The process's memory, in bytes.
#[derive(Default)]
pub struct Memory {
    pub resident: usize,
    /// The part of that which is mapped from files, or 0 if it is unknown.
    pub mapped: usize,
}

#[cfg(target_os = "linux")]
mod system {
    use std::os::linux::net::SocketAddrExt;
    use std::os::unix::net::SocketAddr;
    use std::{fs, io};

    use nix::unistd::{SysconfVar, sysconf};

    use crate::platform::Memory;

    pub fn process_memory() -> Option<Memory> {
        let statm = fs::read_to_string("/proc/self/statm").ok()?;
        let page = sysconf(SysconfVar::PAGE_SIZE).ok()?? as usize;
        let bytes = |field| Some(statm.split(' ').nth(field)?.parse::<usize>().ok()? * page);
        Some(Memory { resident: bytes(1)?, mapped: bytes(2)? })
    }

    pub fn machine_memory() -> Option<usize> {
        let meminfo = fs::read_to_string("/proc/meminfo").ok()?;
        let total = meminfo.lines().find_map(|line| line.strip_prefix("MemTotal:"))?;
        total.split_whitespace().next()?.parse::<usize>().ok()?.checked_mul(1024)
    }

    pub fn disable_huge_pages() {
        let _ = nix::sys::prctl::set_thp_disable(true);
    }

    pub fn abstract_socket(name: &[u8]) -> io::Result<SocketAddr> {
        SocketAddr::from_abstract_name(name)
    }

    /// Returns the error of setting an option on a socket as Linux would have named it.
    pub fn socket_option_error(error: io::Error) -> io::Error {
        error
    }
}

#[cfg(not(target_os = "linux"))]
mod system {
    use std::io::{self, ErrorKind};
    use std::os::unix::net::SocketAddr;

    use nix::sys::resource::{UsageWho, getrusage};

    use crate::platform::Memory;

    /// Gives the peak, because no portable call gives the present size.
    pub fn process_memory() -> Option<Memory> {
        let unit = if cfg!(target_vendor = "apple") { 1 } else { 1024 };
        let peak = getrusage(UsageWho::RUSAGE_SELF).ok()?.max_rss();
        Some(Memory { resident: peak as usize * unit, mapped: 0 })
    }

    pub fn machine_memory() -> Option<usize> {
        None
    }

    pub fn disable_huge_pages() {}

    pub fn abstract_socket(_: &[u8]) -> io::Result<SocketAddr> {
        Err(io::Error::new(ErrorKind::Unsupported, "only Linux has abstract sockets"))
    }

    /// macOS answers EINVAL if the peer has already reset the connection.
    pub fn socket_option_error(error: io::Error) -> io::Error {
        match error.kind() {
            ErrorKind::InvalidInput => ErrorKind::ConnectionReset.into(),
            _ => error,
        }
    }
}
