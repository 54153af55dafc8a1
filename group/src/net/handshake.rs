//! How a link begins. Each side sends a nonce, and then its profile with an HMAC-SHA256 under
//! `group-secret` of both nonces, its side and that profile. The dialer goes first, so a stranger
//! who dials learns nothing.
//!
//! A member of another shard proves the secret in the same way, with no profile. Members of different
//! groups get no link: the acceptor sends its claim in place of its profile, and the dialer then its own.

use std::{fmt, io};

use hmac::{Hmac, Mac};
use serde::{Deserialize, Serialize};
use sha2::Sha256;
use tuttidb_engine::settings::split_address;

use super::link::Link;
use super::message::{printable, unexpected};
use crate::files::lineage::Claim;
use crate::format::schema::is_printable;
use crate::format::{MAX_BODY_LEN, invalid, write_record};
use crate::host::Opening;
use crate::member::{Member, Peer, Profile};
use crate::runtime::{random, timeout};

type Nonce = [u64; 4];

/// It is part of the format.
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
    Claim {
        claim: Claim,
        mac: [u8; 32],
    },
}

/// The error of a handshake with a member of another group.
#[derive(Debug)]
pub struct OtherGroup(pub Claim);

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
    /// With the id that it expects this member to have.
    Member(Profile, Option<u64>),
    Shard,
    Claim(Claim),
}

#[derive(Clone, Copy, Serialize)]
enum Side {
    Dialer,
    Acceptor,
}

pub enum Dialer {
    /// The dialer's id, if it is in our group and dialed our id.
    Member(Option<u64>),
    /// It is of some shard of a cluster. Each of its calls says which cluster.
    Shard,
}

struct Handshake<'a> {
    member: &'a Member,
    link: Link,
    /// The dialer's comes first.
    nonces: [Nonce; 2],
}

impl<'a> Handshake<'a> {
    async fn begin(member: &'a Member, opening: Opening, side: Side) -> io::Result<Self> {
        let (mut link, own) =
            (Link::new(opening.await?, member.host.patience()), [(); 4].map(|()| random()));
        link.send(&Greeting::Nonce(own)).await?;
        let Greeting::Nonce(other) = link.receive().await? else { return Err(unexpected()) };
        let nonces = if matches!(side, Side::Dialer) { [own, other] } else { [other, own] };
        Ok(Self { member, link, nonces })
    }

    fn mac(&self, side: Side, claim: impl Serialize) -> Hmac<Sha256> {
        let (secret, mut text) = (&self.member.host.settings.group_secret.0, Vec::new());
        write_record(&mut text, &(self.nonces, side, claim));
        let mac = Hmac::new_from_slice(secret.as_bytes()).expect("HMAC takes a key of any length");
        Mac::chain_update(mac, text)
    }

    async fn prove(&mut self, side: Side, expected: Option<u64>) -> io::Result<()> {
        let profile = self.member.profile();
        let mac = self.mac(side, (&profile, expected)).finalize().into_bytes().into();
        self.link.send(&Greeting::Proof { profile, expected, mac }).await
    }

    async fn prove_shard(&mut self, side: Side) -> io::Result<()> {
        let mac = self.mac(side, ()).finalize().into_bytes().into();
        self.link.send(&Greeting::ShardProof(mac)).await
    }

    /// Returns the claim that it has sent.
    async fn claim(&mut self, side: Side, lists_receiver: bool) -> io::Result<Claim> {
        let claim = self.member.claim(lists_receiver).ok_or_else(unexpected)?;
        let mac = self.mac(side, ("claim", &claim)).finalize().into_bytes().into();
        self.link.send(&Greeting::Claim { claim: claim.clone(), mac }).await.map(|()| claim)
    }

    /// Ends the handshake with a member of another group, once both have sent their claims.
    fn part(&self, own: &Claim, other: Claim) -> io::Error {
        self.member.weigh(own, &other);
        io::Error::new(io::ErrorKind::InvalidData, OtherGroup(other))
    }

    async fn check(&mut self, side: Side) -> io::Result<Proved> {
        let wrong_secret = |_| invalid("the two have different values of group-secret");
        let (profile, expected, mac) = match self.link.receive().await? {
            Greeting::Proof { profile, expected, mac } => (profile, expected, mac),
            Greeting::ShardProof(mac) => {
                self.mac(side, ()).verify_slice(&mac).map_err(wrong_secret)?;
                self.link.max_body_len = MAX_BODY_LEN;
                return Ok(Proved::Shard);
            }
            Greeting::Claim { claim, mac } => {
                self.mac(side, ("claim", &claim)).verify_slice(&mac).map_err(wrong_secret)?;
                let is_valid = split_address(&claim.address).is_some();
                return is_valid.then_some(Proved::Claim(claim)).ok_or_else(unexpected);
            }
            Greeting::Refusal(cause) => {
                return Err(invalid(format!("it refuses this member: {}", printable(&cause))));
            }
            Greeting::Nonce(_) => return Err(unexpected()),
        };
        self.mac(side, (&profile, expected)).verify_slice(&mac).map_err(wrong_secret)?;
        if split_address(&profile.address).is_none()
            || !is_printable(&profile.client_address.0)
            || self.member.host.settings.cluster_enabled && !profile.endpoint.is_valid()
        {
            return Err(invalid("its address is malformed"));
        }
        self.link.max_body_len = MAX_BODY_LEN;
        Ok(Proved::Member(profile, expected))
    }
}

fn is_of_other_group(member: &Member, profile: &Profile) -> bool {
    profile.group.zip(member.group()).is_some_and(|(theirs, own)| theirs != own)
}

/// Connects to the member at `address`. With `expected`, one that has no group joins this one's.
/// A member that has been removed must not cause that, so it makes no such call.
pub async fn dial(
    member: &Member,
    address: &str,
    expected: Option<u64>,
) -> io::Result<(Link, Profile)> {
    if expected.is_some() && member.is_unlisted() {
        return Err(io::ErrorKind::ConnectionAborted.into());
    }
    let steps = async {
        let mut handshake =
            Handshake::begin(member, member.network.dial(address), Side::Dialer).await?;
        handshake.prove(Side::Dialer, expected).await?;
        let profile = match handshake.check(Side::Acceptor).await? {
            Proved::Member(profile, _) if !is_of_other_group(member, &profile) => profile,
            Proved::Claim(other) => {
                let lists_receiver = expected.is_some() && other.address == address;
                let own = handshake.claim(Side::Dialer, lists_receiver).await?;
                return Err(handshake.part(&own, other));
            }
            Proved::Member(..) | Proved::Shard => return Err(unexpected()),
        };
        if profile.address != address {
            return Err(invalid(format!("its group-address is {}", profile.address)));
        }
        Ok((handshake.link, profile))
    };
    let (link, profile) = timeout(member.host.patience(), steps).await?;
    let peer = Peer { profile: profile.clone(), is_up: true };
    member.peers.send_if_modified(|peers| peers.insert(address.into(), peer.clone()) != Some(peer));
    Ok((link, profile))
}

/// Connects to a member of the cluster, whatever its group.
pub async fn dial_shard(member: &Member, address: &str) -> io::Result<Link> {
    let steps = async {
        let mut handshake =
            Handshake::begin(member, member.network.dial(address), Side::Dialer).await?;
        handshake.prove_shard(Side::Dialer).await?;
        match handshake.check(Side::Acceptor).await? {
            Proved::Shard => Ok(handshake.link),
            Proved::Member(..) | Proved::Claim(_) => Err(unexpected()),
        }
    };
    timeout(member.host.patience(), steps).await
}

pub async fn accept(member: &Member, opening: Opening) -> io::Result<(Link, Dialer)> {
    let patience = member.host.patience();
    let mut handshake =
        timeout(patience, Handshake::begin(member, opening, Side::Acceptor)).await?;
    let (profile, expected) = match timeout(patience, handshake.check(Side::Dialer)).await {
        Ok(Proved::Member(profile, _)) if is_of_other_group(member, &profile) => {
            let own = timeout(patience, handshake.claim(Side::Acceptor, false)).await?;
            return Err(match timeout(patience, handshake.check(Side::Dialer)).await? {
                Proved::Claim(other) => handshake.part(&own, other),
                Proved::Member(..) | Proved::Shard => unexpected(),
            });
        }
        Ok(Proved::Member(profile, expected)) => (profile, expected),
        Ok(Proved::Claim(_)) => return Err(unexpected()),
        Ok(Proved::Shard) => {
            timeout(patience, handshake.prove_shard(Side::Acceptor)).await?;
            return Ok((handshake.link, Dialer::Shard));
        }
        Err(error) => {
            let refusal = Greeting::Refusal(error.to_string());
            let _ = timeout(patience, handshake.link.send(&refusal)).await;
            return Err(error);
        }
    };
    // The dialer is about to add this member to its group.
    if profile.group.is_some()
        && member.group().is_none()
        && let Err(error) = member.check_disk().await
    {
        let _ = timeout(patience, handshake.link.send(&Greeting::Refusal(error.to_string()))).await;
        return Err(error);
    }
    if let Some((group, expected)) = profile.group.zip(expected)
        && member.join(group, true, |_| Ok(())).await?
    {
        if expected != member.id {
            tracing::error!(
                "this member's files are lost: the group knows it as {expected:016x}. It rejoins \
                 as the new member {:016x}, and has no vote until it has caught up",
                member.id
            );
        }
        tracing::info!("joined the group {group:016x}, by way of {}", profile.address);
    }
    timeout(patience, handshake.prove(Side::Acceptor, None)).await?;
    let is_fellow = expected == Some(member.id) && profile.group == member.group();
    let fellow = is_fellow.then_some(profile.id);
    // A new leader's address for clients is wanted at once, and may be known in no other way.
    if is_fellow {
        member.peers.send_if_modified(|peers| {
            let is_up = peers.get(&profile.address).is_some_and(|peer| peer.is_up);
            let peer = Peer { profile, is_up };
            peers.insert(peer.profile.address.clone(), peer.clone()) != Some(peer)
        });
    }
    Ok((handshake.link, Dialer::Member(fellow)))
}
