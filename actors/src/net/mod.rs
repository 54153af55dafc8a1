//! Sockets other than a client's own: listeners, TLS, metrics, a replica's link to its primary, and
//! those between the members of a group.

pub mod bind;
pub mod descriptors;
pub mod dial;
#[cfg_attr(not(feature = "group"), path = "no_group.rs")]
pub mod group;
pub mod listener;
#[cfg(feature = "metrics")]
mod metrics;
pub mod primary;
#[cfg_attr(not(feature = "tls"), path = "no_tls.rs")]
pub mod tls;
