//! The clients: they send transactions in bursts, so that they race with each other and with faults.

use tuttidb_proto::Reply;

use crate::connection::Connection;
use crate::history::Observation;
use crate::time::{MILLISECOND, Time, below, note, now, one_in, random, sleep};
use crate::workload::{Data, Flaw, Transaction, Work, number, text};
use crate::world::World;

const BURST_INTERVAL: Time = 250 * MILLISECOND;

pub async fn next_burst() {
    sleep(BURST_INTERVAL - now() % BURST_INTERVAL + random(0..400)).await;
}

/// Works until the faults stop. It mostly finds the primary.
pub async fn run(world: &World) {
    let mut connection: Option<Connection> = None;
    while world.is_storm.get() {
        next_burst().await;
        if now() < world.rests_until.get() {
            continue;
        }
        // In a group, a client often stays with a leader that has been deposed.
        let has_moved =
            |it: &Connection| it.machine != world.primary.get() && (!world.is_group() || one_in(3));
        if connection.as_ref().is_none_or(has_moved) {
            let machine = if one_in(5) { below(world.machines.len()) } else { world.primary.get() };
            connection = Connection::open(world, machine);
        }
        for _ in 0..random(1..4) {
            let Some(open) = &mut connection else { break };
            if act(world, open).await.is_none() {
                connection = None;
            }
        }
    }
}

/// Returns `None` if the connection is to be dropped.
async fn act(world: &World, connection: &mut Connection) -> Option<()> {
    match below(10) {
        0 => take_job(world, connection).await,
        1 | 2 => read(world, connection).await.map(drop),
        3..=5 => {
            let seen = connection.call(&["WATCH counter", "GET counter"]).await;
            let seen = number(&seen.filter(|reply| !matches!(reply, Reply::Error(_)))?);
            let transaction = Transaction::choose(Some(seen), world.settings().appendonly);
            write(world, connection, transaction).await.map(drop)
        }
        _ => {
            let transaction = Transaction::choose(None, world.settings().appendonly);
            write(world, connection, transaction).await.map(drop)
        }
    }
}

/// A write outside MULTI, which often blocks until another client's transaction serves it.
async fn take_job(world: &World, connection: &mut Connection) -> Option<()> {
    let (sent, machine) = (now(), connection.machine);
    if let job @ Reply::Bulk(_) = connection.call(&["BLMOVE jobs done LEFT RIGHT 0.3"]).await? {
        note("job taken", text(&job));
        let seen = Observation { machine, sent, received: now(), ..Observation::default() };
        world.history.borrow_mut().taken_jobs.push((number(&job) as usize, seen));
    }
    Some(())
}

pub async fn read(world: &World, connection: &mut Connection) -> Option<Data> {
    let (sent, machine) = (now(), connection.machine);
    let sync = if world.settings().appendonly { "TX.DURABLE" } else { "SAVE" };
    let (is_synced, started_at) = (one_in(4), world.machines[machine].started_at.get());
    let (data, is_from_primary) = connection.read_data(is_synced.then_some(sync)).await?;
    let event = if is_from_primary { "read of a primary" } else { "read of a replica" };
    note(event, format_args!("m{machine} ends at {:?}", data.log.last()));
    world.history.borrow_mut().observations.push(Observation {
        data: data.clone(),
        machine,
        is_from_primary,
        sent,
        first_sent: sent,
        received: now(),
        is_synced,
        is_in_doubt: !is_synced
            && world.machines[machine].disk_faults().in_doubt_at >= Some(started_at),
        replicated_at: None,
    });
    Some(data)
}

/// What one sending of a transaction came to.
enum Answer {
    Committed(Box<Observation>),
    /// That sending changed nothing.
    Aborted,
    /// The server would not run it now, and has not looked for its receipt.
    Refused,
    Unknown,
}

/// Returns whether the transaction committed.
pub async fn write(
    world: &World,
    connection: &mut Connection,
    transaction: Transaction,
) -> Option<bool> {
    let id = world.history.borrow().transactions.len();
    world.history.borrow_mut().transactions.push(transaction);
    let mark_aborted = || world.history.borrow_mut().aborted.push(id);
    if let Some(Flaw::Abandoned | Flaw::Rollback) = transaction.flaw {
        mark_aborted();
    }
    if transaction.flaw == Some(Flaw::Abandoned) {
        note("client killed in MULTI", id);
        let requests = transaction.requests(id);
        return connection.call(&requests[..1 + below(requests.len())]).await.and(None);
    }
    let first_sent = now();
    let answer = match send(connection, id, transaction).await {
        Answer::Unknown if transaction.once.is_some() => {
            resend(world, connection, id, transaction).await
        }
        Answer::Aborted | Answer::Refused => {
            mark_aborted();
            Answer::Aborted
        }
        answer => answer,
    };
    match answer {
        Answer::Committed(seen) => {
            let seen = Observation { first_sent, ..*seen };
            record_commit(world, connection, seen).await.map(|()| true)
        }
        Answer::Aborted => Some(false),
        Answer::Refused | Answer::Unknown => None,
    }
}

/// Sends a transaction again, on new connections, until it has an answer. Even if that is an abort,
/// an earlier sending may still be on its way and commit.
async fn resend(
    world: &World,
    connection: &mut Connection,
    id: usize,
    transaction: Transaction,
) -> Answer {
    for _ in 0..20 {
        sleep(random(0..200 * MILLISECOND)).await;
        let Some(new) = Connection::open(world, world.primary.get()) else { continue };
        *connection = new;
        note("resend", id);
        if let answer @ (Answer::Committed(_) | Answer::Aborted) =
            send(connection, id, transaction).await
        {
            return answer;
        }
    }
    Answer::Unknown
}

async fn send(connection: &mut Connection, id: usize, transaction: Transaction) -> Answer {
    let mut requests = transaction.requests(id);
    requests.push(transaction.exec());
    // The pause lets the server change between the queueing of a command and EXEC.
    let early = if one_in(4) { 1 + below(requests.len() - 1) } else { 0 };
    if early > 0 && connection.call(&requests[..early]).await.is_none() {
        return Answer::Unknown;
    }
    let sent = now();
    let (event, answer) = match connection.call(&requests[early..]).await {
        None => ("lost reply", Answer::Unknown),
        // As in Redis, a script is refused only at its first write, and the transaction goes on.
        Some(Reply::Array(replies)) if transaction.is_script && replies.iter().any(is_refusal) => {
            ("refusal", Answer::Refused)
        }
        Some(Reply::Array(replies)) => {
            let (data, is_from_primary) = Data::parse(&replies);
            let has_lease = match transaction.work {
                Work::Lease => !data.lease.is_empty(),
                Work::Hold => data.holds.recent > 0 && data.holds.pair.is_some(),
                _ => true,
            };
            assert!(
                is_from_primary && has_lease && data.log.last() == Some(&id),
                "{id} got {data:?}"
            );
            let (machine, is_synced) = (connection.machine, transaction.is_durable);
            let seen = Observation { data, is_from_primary, sent, ..Observation::default() };
            let seen = Observation { machine, received: now(), is_synced, ..seen };
            let is_replay = replies.contains(&Reply::Status("REPLAYED".into()));
            (if is_replay { "replay" } else { "commit" }, Answer::Committed(seen.into()))
        }
        Some(Reply::NullArray) if matches!(transaction.work, Work::Increment { .. }) => {
            ("conflict", Answer::Aborted)
        }
        Some(reply) => match text(&reply) {
            error if error.contains("DUPLICATE") || error.contains("receipt") => {
                panic!("{id} got {error}")
            }
            error if error.starts_with("IOERR") => ("unknown outcome", Answer::Unknown),
            error if error.ends_with("CONDITION not met") => ("false condition", Answer::Aborted),
            error if error.starts_with("EXECABORT Transaction rolled") => {
                ("rollback", Answer::Aborted)
            }
            error if error.starts_with("EXECABORT") => ("refusal", Answer::Refused),
            error if error.starts_with("MISCONF") => ("write undone", Answer::Refused),
            error => panic!("{id} got {error}"),
        },
    };
    note(event, format_args!("{id} on m{} {transaction:?}", connection.machine));
    answer
}

fn is_refusal(reply: &Reply) -> bool {
    matches!(reply, Reply::Error(it) if it.starts_with(b"MISCONF") || it.starts_with(b"READONLY"))
}

/// Records a commit. Now and then it asks for a further promise, with WAIT or WAITAOF.
async fn record_commit(
    world: &World,
    connection: &mut Connection,
    seen: Observation,
) -> Option<()> {
    let index = world.history.borrow().observations.len();
    world.history.borrow_mut().observations.push(seen);
    let replicas = world.machines.len() as i64 - 1;
    if replicas > 0 && one_in(4) {
        let reply = connection.call(&[format!("WAIT {replicas} 100")]).await?;
        // A member that has synced an entry may not have applied it yet.
        world.history.borrow_mut().observations[index].replicated_at =
            (reply == Reply::Int(replicas) && !world.is_group()).then(now);
    } else if one_in(8) {
        let reply = connection.call(&["WAITAOF 1 0 100"]).await?;
        let is_synced = matches!(&reply, Reply::Array(counts) if counts[0] == Reply::Int(1));
        world.history.borrow_mut().observations[index].is_synced |= is_synced;
    }
    Some(())
}
