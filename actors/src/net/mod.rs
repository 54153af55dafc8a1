//! Sockets, without the actors: binding, accepting, dialing and TLS, a replica's link to its primary, and
//! the thread that has the links between the members of a group.

pub mod accept;
pub mod bind;
pub mod descriptors;
pub mod dial;
pub mod primary;
#[cfg_attr(not(feature = "group"), path = "no_raft_thread.rs")]
pub mod raft_thread;
pub mod stream;
#[cfg_attr(not(feature = "tls"), path = "no_tls.rs")]
pub mod tls;
