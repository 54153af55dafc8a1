//! Keeps a command from a Redis or Valkey replica that does not know it.
//!
//! Such a replica would drop the whole transaction, and acknowledge it all the same. It does not say
//! which version it is, so the stream asks: before the first use of a [`Feature`] comes a *probe*, a
//! harmless transaction with a command of that feature and several `REPLCONF GETACK`. A replica that
//! knows the command acknowledges the same offset that many times. One that drops the probe does not.
//!
//! The rest of the stream is held back until the answer is in. A replica that fails is cut off with
//! every transaction before the probe, and none after it.

use std::collections::BTreeMap;

use tuttidb_proto::write_request;
use tuttidb_store::db::{ClientId, Feature};
use tuttidb_store::error::Error;

use crate::clients::Handshake;

/// A replica also acknowledges once a second by itself, which must not pass for an answer.
const ECHOES: usize = 5;
/// How many cut-off points are remembered.
const MAX_FAILED: usize = 64;

/// A probe in the stream. The numbers are offsets.
#[derive(Clone, Copy)]
struct Probe {
    feature: Feature,
    start: u64,
    /// Where a transaction with no new command starts, which every Redis and Valkey echoes.
    control: u64,
    /// Where the one with the new command starts.
    test: u64,
    /// A replica that has acknowledged this offset has answered.
    answered: u64,
    end: u64,
}

impl Probe {
    /// Returns the probe that starts at the offset `start`, and its bytes. `key` must not exist.
    fn new(feature: Feature, key: &str, start: u64) -> (Self, Vec<u8>) {
        const GETACK: &[&str] = &["REPLCONF", "GETACK", "*"];
        let commands: &[&[&str]] = match feature {
            Feature::FieldExpiry => &[&["HTTL", key, "FIELDS", "1", "f"]],
            Feature::AckedTrim => &[&["XDELEX", key, "IDS", "1", "0-1"]],
            Feature::Idempotency => &[
                &["XADD", key, "0-1", "f", "v"],
                &["XCFGSET", key, "IDMP-MAXSIZE", "1"],
                &["DEL", key],
            ],
            Feature::Release => &[
                &["XGROUP", "CREATE", key, "g", "0", "MKSTREAM"],
                &["XNACK", key, "g", "FAIL", "IDS", "1", "0-1"],
                &["DEL", key],
            ],
        };
        let mut bytes = Vec::new();
        let [control, test] = [&[], commands].map(|commands| {
            // After a PING, the offset is not one at which the replica may have been idle.
            write_request(&mut bytes, &["PING"]);
            let offset = start + bytes.len() as u64;
            write_request(&mut bytes, &["MULTI"]);
            for words in commands.iter().chain(&[GETACK; ECHOES]) {
                write_request(&mut bytes, words);
            }
            write_request(&mut bytes, &["EXEC"]);
            offset
        });
        let answered = start + bytes.len() as u64;
        write_request(&mut bytes, GETACK);
        (Self { feature, start, control, test, answered, end: start + bytes.len() as u64 }, bytes)
    }
}

/// A replica that has not said that it is a tuttidb.
struct Reader {
    knows: Vec<Feature>,
    /// It sent `REPLCONF version`, as Valkey and tuttidb 0.1 do.
    has_version: bool,
    /// The offsets at which it was attached, and through which it has been sent the stream.
    attached_at: u64,
    sent: u64,
    /// The stream from `sent` on.
    held: Vec<u8>,
    /// How often it has acknowledged the two transactions of its next probe.
    control_echoes: usize,
    test_echoes: usize,
    lacks: Option<Feature>,
}

impl Reader {
    fn next_probe<'a>(&self, probes: &'a [Probe]) -> Option<&'a Probe> {
        probes
            .iter()
            .find(|probe| probe.start >= self.attached_at && !self.knows.contains(&probe.feature))
    }
}

#[derive(Default)]
pub struct Probes {
    /// The features whose next use needs a probe, because a replica may not have had one.
    unasked: Vec<Feature>,
    /// The probes that a replica may still meet, in order.
    sent: Vec<Probe>,
    /// The replication ids and the probes at which replicas were cut off.
    failed: Vec<(String, Probe)>,
    /// Before this offset, the stream may use features with no probe, because it was another's.
    unprobed_until: u64,
    readers: BTreeMap<ClientId, Reader>,
    /// A replica has answered a probe since the last round.
    pub has_answers: bool,
}

impl Probes {
    /// Has the next use of each feature probed.
    pub fn ask_again(&mut self) {
        self.unasked = Feature::ALL.into();
    }

    /// The stream starts anew, so its offsets mean something else.
    pub fn forget_stream(&mut self) {
        self.sent.clear();
        self.unprobed_until = 0;
    }

    /// How many bytes [`Self::ask`] would return.
    pub fn len_of(&self, feature: Feature, id: &str) -> usize {
        if self.unasked.contains(&feature) {
            Probe::new(feature, &key_of(id), 0).1.len()
        } else {
            0
        }
    }

    /// Returns what must go into the stream `id` at `offset`, before a use of `feature`. No replica can
    /// resume before the offset `oldest`.
    pub fn ask(&mut self, feature: Feature, id: &str, offset: u64, oldest: u64) -> Vec<u8> {
        if !self.unasked.contains(&feature) {
            return Vec::new();
        }
        self.unasked.retain(|other| *other != feature);
        let oldest = self.readers.values().map(|reader| reader.sent).fold(oldest, u64::min);
        self.sent.retain(|probe| probe.end >= oldest);
        let (probe, bytes) = Probe::new(feature, &key_of(id), offset);
        self.sent.push(probe);
        bytes
    }

    /// Starts to watch over a replica that has the stream through `offset`, and knows these features.
    pub fn attach(
        &mut self,
        client: ClientId,
        handshake: &Handshake,
        offset: u64,
        mut knows: Vec<Feature>,
    ) {
        if handshake.major_version.is_some_and(|major| major >= 9) {
            knows.push(Feature::FieldExpiry);
        }
        let reader = Reader {
            knows,
            has_version: handshake.major_version.is_some(),
            attached_at: offset,
            sent: offset,
            held: Vec::new(),
            control_echoes: 0,
            test_echoes: 0,
            lacks: None,
        };
        self.readers.insert(client, reader);
    }

    pub fn detach(&mut self, client: ClientId) {
        self.readers.remove(&client);
    }

    pub fn watches(&self, client: ClientId) -> bool {
        self.readers.contains_key(&client)
    }

    /// Whether a replica that resumes at `offset` will meet a whole probe before each feature, unless it
    /// has passed one already.
    pub fn cover(&self, offset: u64) -> bool {
        offset >= self.unprobed_until
            && !self.sent.iter().any(|probe| probe.start < offset && offset <= probe.end)
    }

    /// Fails for a replica that was cut off at this offset. A full sync would not help it: Redis
    /// empties itself before it finds that it cannot read a snapshot.
    pub fn check_resume(&self, id: &[u8], offset: u64) -> Result<(), Error> {
        let is_there = |(stream, probe): &&(String, Probe)| {
            stream.as_bytes() == id && (probe.answered..=probe.end).contains(&offset)
        };
        let Some((_, probe)) = self.failed.iter().find(is_there) else { return Ok(()) };
        Err(format!(
            "NOMASTERLINK This replica cannot apply {}. Upgrade it or remove such data, and then send \
             it REPLICAOF NO ONE and REPLICAOF again",
            describe(probe.feature)
        )
        .into())
    }

    /// Takes the stream's next bytes for a replica, and gives `send` what it may have now.
    #[inline]
    pub fn pass(&mut self, client: ClientId, bytes: &[u8], send: impl FnOnce(&[u8])) {
        let Some(reader) = self.readers.get_mut(&client) else { return send(bytes) };
        let limit = reader.next_probe(&self.sent).map_or(u64::MAX, |probe| probe.end);
        let room = usize::try_from(limit.saturating_sub(reader.sent)).unwrap_or(usize::MAX);
        if reader.held.is_empty() && bytes.len() <= room {
            reader.sent += bytes.len() as u64;
            return send(bytes);
        }
        reader.held.extend(bytes);
        if room > 0 {
            let rest = reader.held.split_off(room.min(reader.held.len()));
            reader.sent += reader.held.len() as u64;
            send(&std::mem::replace(&mut reader.held, rest));
        }
    }

    /// How much of the stream is held back from a replica.
    pub fn held_len(&self, client: ClientId) -> usize {
        self.readers.get(&client).map_or(0, |reader| reader.held.len())
    }

    /// Takes a replica's acknowledgement of an offset of the stream `id`.
    pub fn acknowledge(&mut self, client: ClientId, id: &str, offset: u64) {
        let reader = self.readers.get_mut(&client).filter(|reader| reader.lacks.is_none());
        let Some(reader) = reader else { return };
        let Some(&probe) = reader.next_probe(&self.sent) else { return };
        reader.control_echoes += usize::from(offset == probe.control);
        reader.test_echoes += usize::from(offset == probe.test);
        if offset < probe.answered {
            return;
        }
        // tuttidb echoes nothing, and stops its link by itself at a command that it does not know.
        let is_tuttidb = reader.has_version && reader.control_echoes < ECHOES;
        if reader.test_echoes >= ECHOES || is_tuttidb {
            reader.knows.push(probe.feature);
        } else {
            reader.lacks = Some(probe.feature);
            self.failed.drain(..self.failed.len().saturating_sub(MAX_FAILED));
            self.failed.push((id.into(), probe));
        }
        reader.control_echoes = 0;
        reader.test_echoes = 0;
        self.has_answers = true;
    }

    /// The feature whose probe a replica has failed.
    pub fn lacked_by(&self, client: ClientId) -> Option<Feature> {
        self.readers.get(&client)?.lacks
    }

    /// A primary's stream uses `feature` before the offset `end`. A replica can add no probe to that
    /// stream, so this returns those of its own replicas that may not know the feature. They must take
    /// a full sync, and the version of the snapshot then shows what they know.
    pub fn relay(&mut self, feature: Feature, end: u64) -> Vec<ClientId> {
        self.unprobed_until = end;
        let unproven = self.readers.iter().filter(|(_, reader)| !reader.knows.contains(&feature));
        unproven.map(|(client, _)| *client).collect()
    }
}

/// A key that no client uses.
fn key_of(id: &str) -> String {
    format!("tuttidb-probe:{id}")
}

pub fn describe(feature: Feature) -> &'static str {
    match feature {
        Feature::FieldExpiry => "the expiry of hash fields, which needs Redis 7.4 or Valkey 9",
        Feature::AckedTrim => "a trim with ACKED, which needs Redis 8.2",
        Feature::Idempotency => "idempotent stream entries, which need Redis 8.6",
        Feature::Release => "XNACK, which needs Redis 8.8",
    }
}
