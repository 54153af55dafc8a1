use super::*;
use crate::value::stream::{ConsumerActivity, Pending, Progress, Retention};
use crate::value::{Blob, PackLimit};

fn written(stream: &Stream) -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut output = Output::new(&mut bytes, false);
    output.stream(stream);
    output.finish().unwrap();
    bytes.truncate(bytes.len() - size_of::<u64>());
    bytes
}

fn read_back(bytes: &[u8], tag: u8) -> Result<Stream> {
    read(&mut Input::new(bytes), tag, &Limits::default())
}

const TAGS: [u8; 3] = [tag::STREAM, tag::STREAM_WITH_IIDS, tag::STREAM_WITH_RELEASED];

/// Returns a stream that needs the type `tag`.
fn sample(tag: u8) -> Vec<u8> {
    let limits = Limits { stream: PackLimit { items: 3, bytes: 0 }, ..Limits::default() };
    written(&limits.build(|stream: &mut Editor<Stream>| {
        if tag >= tag::STREAM_WITH_IIDS {
            stream.set_retention(Retention { seconds: 9, max_iids: 2 });
        }
        let group = stream.create_group(b"g", Progress { last_id: Id::ZERO, entries_read: None });
        for (ms, name) in (1..).zip([b"a", b"a", b"b", b"c", b"a"]) {
            let (id, consumer) = (Id { ms, seq: 9 - ms }, Blob::from_int(ms as i64));
            stream.append(id, &[[name, b"value"], [b"n", b"-300"]]);
            stream.add_consumer(group, &consumer, ConsumerActivity { seen: 5, active: None });
            stream.set_pending(
                group,
                Pending { id, consumer: Some(consumer), delivery_time: 5, delivery_count: 1 },
            );
            if tag == tag::STREAM_WITH_RELEASED && ms % 2 == 0 {
                stream.set_pending(group, Pending::released(id, 3));
            }
            stream.remember_iid(name, &id.text(), id);
        }
    }))
}

#[test]
fn a_stream_that_is_cut_short_is_refused() {
    for tag in TAGS {
        let bytes = sample(tag);
        assert_eq!(written(&read_back(&bytes, tag).unwrap()), bytes);
        assert!((0..bytes.len()).all(|len| read_back(&bytes[..len], tag).is_err()));
    }
}

#[test]
fn a_damaged_stream_is_refused_or_sound() {
    let (samples, mut rng) = (TAGS.map(|tag| (tag, sample(tag))), fastrand::Rng::with_seed(7));
    for (tag, sample) in samples.iter().cycle().take(60_000) {
        let mut bytes = sample.clone();
        for _ in 0..rng.usize(1..3) {
            bytes[rng.usize(..sample.len())] = rng.u8(..) >> rng.u8(..8);
        }
        let Ok(stream) = read_back(&bytes, *tag) else { continue };
        let ids: Vec<Id> = stream.range(Id::ZERO, Id::MAX).map(|entry| entry.id).collect();
        assert_eq!(ids.len(), stream.len());
        assert!(ids.is_sorted_by(|a, b| a < b) && ids.iter().all(|id| stream.get(*id).is_some()));
        assert!(ids.last() <= Some(&stream.counters().last_id));
        let again = written(&stream);
        assert_eq!(written(&read_back(&again, tag_of(&stream)).unwrap()), again);
    }
}

#[test]
fn the_oldest_form_gets_its_counters_from_its_entries() {
    let id = Id { ms: 5, seq: 0 };
    let stream = Limits::default().build(|s: &mut Editor<Stream>| s.append(id, &[[b"f", b"v"]]));
    let mut bytes = written(&stream);
    // Replace the first ID, deleted ID, entries added and empty group list with one group at
    // 5-0.
    bytes.truncate(bytes.len() - 6);
    bytes.extend(b"\x01\x01g\x05\0\0\0");
    let stream = read_back(&bytes, tag::STREAM_OLD).unwrap();
    assert_eq!(stream.counters().entries_added, 1);
    assert_eq!(stream.groups()[0].progress.entries_read, Some(1));
}
