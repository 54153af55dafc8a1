//! How a link begins. Each side sends a nonce, and then its profile with an HMAC-SHA256 under
//! `group-secret` of both nonces, its side and that profile. The dialer goes first, so a stranger
//! who dials learns nothing.
//!
//! A member of another shard proves the secret in the same way, with no profile. Members of
//! different groups get no link: the acceptor sends its [`Standing`] in place of its profile, and
//! the dialer answers with its own.

use std::{fmt, io};

use hmac::{Hmac, Mac};
use serde::{Deserialize, Serialize};
use sha2::Sha256;
use tuttidb_engine::settings::split_address;

use super::link::Link;
use super::message::{printable, unexpected};
use crate::environment::Opening;
use crate::files::lineage::Standing;
use crate::format::schema::is_printable;
use crate::format::{MAX_BODY_LEN, invalid, write_record};
use crate::runtime::{random, timeout};
use crate::shared::{KnownMember, Profile, Shared};

type Nonce = [u64; 4];

/// A message of the handshake. Part of the wire format.
#[derive(Serialize, Deserialize)]
pub enum Greeting {
    Nonce(Nonce),
    /// `expected` is the id that the dialer's group has for the member at this address.
    Proof {
        profile: Profile,
        expected: Option<u64>,
        mac: [u8; 32],
    },
    Refusal(String),
    ShardProof([u8; 32]),
    Standing {
        standing: Standing,
        mac: [u8; 32],
    },
}

/// The error of a handshake with a member of another group.
#[derive(Debug)]
pub struct OtherGroup(pub Standing);

impl OtherGroup {
    pub fn of(error: &io::Error) -> Option<&Self> {
        error.get_ref()?.downcast_ref()
    }
}

impl fmt::Display for OtherGroup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the two belong to different groups")
    }
}

impl std::error::Error for OtherGroup {}

/// What the other side has proved.
enum Proved {
    /// The other member's profile, and the id that it expects this member to have.
    Member(Profile, Option<u64>),
    Shard,
    Standing(Standing),
}

#[derive(Clone, Copy, Serialize)]
enum Side {
    Dialer,
    Acceptor,
}

pub enum Dialer {
    /// The dialer's id, if it is in our group and dialed our id.
    Member(Option<u64>),
    /// The dialer belongs to some shard of a cluster. Each of its calls says which cluster.
    Shard,
}

struct LinkHandshake<'a> {
    shared: &'a Shared,
    link: Link,
    /// The dialer's nonce comes first.
    nonces: [Nonce; 2],
}

impl<'a> LinkHandshake<'a> {
    async fn begin(shared: &'a Shared, opening: Opening, side: Side) -> io::Result<Self> {
        let (mut link, own) =
            (Link::new(opening.await?, shared.env.peer_timeout()), [(); 4].map(|()| random()));
        link.send(&Greeting::Nonce(own)).await?;
        let Greeting::Nonce(other) = link.receive().await? else { return Err(unexpected()) };
        let nonces = if matches!(side, Side::Dialer) { [own, other] } else { [other, own] };
        Ok(Self { shared, link, nonces })
    }

    fn mac(&self, side: Side, payload: impl Serialize) -> Hmac<Sha256> {
        let (secret, mut text) = (&self.shared.env.settings.group_secret.0, Vec::new());
        write_record(&mut text, &(self.nonces, side, payload));
        let mac = Hmac::new_from_slice(secret.as_bytes()).expect("HMAC takes a key of any length");
        Mac::chain_update(mac, text)
    }

    async fn prove(&mut self, side: Side, expected: Option<u64>) -> io::Result<()> {
        let profile = self.shared.profile();
        let mac = self.mac(side, (&profile, expected)).finalize().into_bytes().into();
        self.link.send(&Greeting::Proof { profile, expected, mac }).await
    }

    async fn prove_shard(&mut self, side: Side) -> io::Result<()> {
        let mac = self.mac(side, ()).finalize().into_bytes().into();
        self.link.send(&Greeting::ShardProof(mac)).await
    }

    /// Sends this member's standing, and returns it.
    async fn send_standing(&mut self, side: Side, lists_receiver: bool) -> io::Result<Standing> {
        let standing = self.shared.standing(lists_receiver).ok_or_else(unexpected)?;
        let mac = self.mac(side, ("claim", &standing)).finalize().into_bytes().into();
        self.link
            .send(&Greeting::Standing { standing: standing.clone(), mac })
            .await
            .map(|()| standing)
    }

    /// Ends the handshake with a member of another group, once both have sent their standings.
    fn reject_other_group(&self, own: &Standing, other: Standing) -> io::Error {
        self.shared.yield_if_replaced(own, &other);
        io::Error::new(io::ErrorKind::InvalidData, OtherGroup(other))
    }

    /// Tries to tell the dialer why it is refused, and returns `error`.
    async fn refuse(&mut self, error: io::Error) -> io::Error {
        let refusal = Greeting::Refusal(error.to_string());
        let _ = timeout(self.shared.env.peer_timeout(), self.link.send(&refusal)).await;
        error
    }

    /// Receives the other side's proof, and verifies it.
    async fn check(&mut self, side: Side) -> io::Result<Proved> {
        let wrong_secret = |_| invalid("the two have different values of group-secret");
        let (profile, expected, mac) = match self.link.receive().await? {
            Greeting::Proof { profile, expected, mac } => (profile, expected, mac),
            Greeting::ShardProof(mac) => {
                self.mac(side, ()).verify_slice(&mac).map_err(wrong_secret)?;
                self.link.max_body_len = MAX_BODY_LEN;
                return Ok(Proved::Shard);
            }
            Greeting::Standing { standing, mac } => {
                self.mac(side, ("claim", &standing)).verify_slice(&mac).map_err(wrong_secret)?;
                let is_valid = split_address(&standing.address).is_some();
                return is_valid.then_some(Proved::Standing(standing)).ok_or_else(unexpected);
            }
            Greeting::Refusal(cause) => {
                return Err(invalid(format!("it refuses this member: {}", printable(&cause))));
            }
            Greeting::Nonce(_) => return Err(unexpected()),
        };
        self.mac(side, (&profile, expected)).verify_slice(&mac).map_err(wrong_secret)?;
        if split_address(&profile.address).is_none()
            || !is_printable(&profile.client_address.0)
            || self.shared.env.settings.cluster_enabled && !profile.endpoint.is_valid()
        {
            return Err(invalid("its address is malformed"));
        }
        self.link.max_body_len = MAX_BODY_LEN;
        Ok(Proved::Member(profile, expected))
    }
}

fn is_of_other_group(shared: &Shared, profile: &Profile) -> bool {
    profile.group.zip(shared.group()).is_some_and(|(theirs, own)| theirs != own)
}

/// Connects to the member at `address`. If `expected` is given and that member has no group, it
/// joins ours. A member that has been removed must not cause such a join, so it may not give
/// `expected`.
pub async fn dial(
    shared: &Shared,
    address: &str,
    expected: Option<u64>,
) -> io::Result<(Link, Profile)> {
    if expected.is_some() && shared.is_unlisted() {
        return Err(io::ErrorKind::ConnectionAborted.into());
    }
    let steps = async {
        let mut handshake =
            LinkHandshake::begin(shared, shared.network.dial(address), Side::Dialer).await?;
        handshake.prove(Side::Dialer, expected).await?;
        let profile = match handshake.check(Side::Acceptor).await? {
            Proved::Member(profile, _) if !is_of_other_group(shared, &profile) => profile,
            Proved::Standing(other) => {
                let lists_receiver = expected.is_some() && other.address == address;
                let own = handshake.send_standing(Side::Dialer, lists_receiver).await?;
                return Err(handshake.reject_other_group(&own, other));
            }
            Proved::Member(..) | Proved::Shard => return Err(unexpected()),
        };
        if profile.address != address {
            return Err(invalid(format!("its group-address is {}", profile.address)));
        }
        Ok((handshake.link, profile))
    };
    let (link, profile) = timeout(shared.env.peer_timeout(), steps).await?;
    let peer = KnownMember { profile: profile.clone(), is_up: true };
    shared.peers.send_if_modified(|peers| peers.insert(address.into(), peer.clone()) != Some(peer));
    Ok((link, profile))
}

/// Connects to a member of the cluster, whatever its group.
pub async fn dial_shard(shared: &Shared, address: &str) -> io::Result<Link> {
    let steps = async {
        let mut handshake =
            LinkHandshake::begin(shared, shared.network.dial(address), Side::Dialer).await?;
        handshake.prove_shard(Side::Dialer).await?;
        match handshake.check(Side::Acceptor).await? {
            Proved::Shard => Ok(handshake.link),
            Proved::Member(..) | Proved::Standing(_) => Err(unexpected()),
        }
    };
    timeout(shared.env.peer_timeout(), steps).await
}

pub async fn accept(shared: &Shared, opening: Opening) -> io::Result<(Link, Dialer)> {
    let peer_timeout = shared.env.peer_timeout();
    let mut handshake =
        timeout(peer_timeout, LinkHandshake::begin(shared, opening, Side::Acceptor)).await?;
    let (profile, expected) = match timeout(peer_timeout, handshake.check(Side::Dialer)).await {
        Ok(Proved::Member(profile, _)) if is_of_other_group(shared, &profile) => {
            let own = timeout(peer_timeout, handshake.send_standing(Side::Acceptor, false)).await?;
            return Err(match timeout(peer_timeout, handshake.check(Side::Dialer)).await? {
                Proved::Standing(other) => handshake.reject_other_group(&own, other),
                Proved::Member(..) | Proved::Shard => unexpected(),
            });
        }
        Ok(Proved::Member(profile, expected)) => (profile, expected),
        Ok(Proved::Standing(_)) => return Err(unexpected()),
        Ok(Proved::Shard) => {
            timeout(peer_timeout, handshake.prove_shard(Side::Acceptor)).await?;
            return Ok((handshake.link, Dialer::Shard));
        }
        Err(error) => return Err(handshake.refuse(error).await),
    };
    // The dialer is about to add this member to its group.
    if profile.group.is_some()
        && shared.group().is_none()
        && let Err(error) = shared.check_disk().await
    {
        return Err(handshake.refuse(error).await);
    }
    if let Some((group, expected)) = profile.group.zip(expected)
        && shared.join(group, true, |_| Ok(())).await?
    {
        if expected != shared.id {
            tracing::error!(
                "this member's files are lost: the group knows it as {expected:016x}. It rejoins \
                 as the new member {:016x}, and has no vote until it has caught up",
                shared.id
            );
        }
        tracing::info!("joined the group {group:016x}, by way of {}", profile.address);
    }
    timeout(peer_timeout, handshake.prove(Side::Acceptor, None)).await?;
    let is_in_group = expected == Some(shared.id) && profile.group == shared.group();
    let dialer_id = is_in_group.then_some(profile.id);
    // Keep the dialer's profile: clients need a new leader's address at once, and we may have no
    // other source for it.
    if is_in_group {
        shared.peers.send_if_modified(|peers| {
            let is_up = peers.get(&profile.address).is_some_and(|peer| peer.is_up);
            let peer = KnownMember { profile, is_up };
            peers.insert(peer.profile.address.clone(), peer.clone()) != Some(peer)
        });
    }
    Ok((handshake.link, Dialer::Member(dialer_id)))
}
