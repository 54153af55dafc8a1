//! In a large database, the engine prefetches a batch's keys before it runs the batch. That must
//! not change any reply.

use crate::compare::{format_commands, normalize_all};
use crate::generator::{Dialect, Generator, Words, inner_command, pipeline, row, words};
use crate::sample::{self, DATABASES};
use tuttidb_engine::PREFETCH_FROM_BYTES;

use crate::scaled;
use crate::support::{Client, Server};

/// The random commands never remove these keys, so they alone keep prefetching on. Each takes
/// more than 32 bytes.
const CROWD: usize = PREFETCH_FROM_BYTES / 32;

/// Whether each database of the server is large enough for its keys to be prefetched.
fn prefetches(server: &Server) -> [bool; DATABASES] {
    let mut client = server.client();
    std::array::from_fn(|db| {
        client.run(&format!("SELECT {db}"));
        client.int("DBSIZE") as usize >= CROWD
    })
}

fn add_crowd(client: &mut Client) {
    let pairs: String = (0..CROWD).map(|n| format!(" crowd{n} {n}")).collect();
    for db in (0..DATABASES).rev() {
        assert_eq!(client.run(&format!("SELECT {db}\nMSET{pairs}")), "+OK");
    }
}

fn sees_all_keys(command: &Words) -> bool {
    let names = ["keys", "scan", "randomkey", "dbsize", "flushdb", "flushall"];
    row(inner_command(command)).is_some_and(|row| names.contains(&row.name))
}

#[test]
fn prefetching_changes_no_reply_of_a_pipeline() {
    let servers = [Server::start(), Server::start()];
    let mut random = Generator::new(Dialect::Repeatable);
    let mut clients = servers.each_ref().map(Server::client);
    servers[0].catch_up_with(&servers[1]);
    for _ in 0..scaled(8) {
        clients.iter_mut().for_each(sample::fill);
        add_crowd(&mut clients[0]);
        for _ in 0..15 {
            let mut commands = Vec::new();
            while commands.len() < 40 {
                let mut step = random.step();
                if step.len() > 1 && random.rng.bool() {
                    step.insert(1, words("TX.ATOMIC"));
                }
                if !step.iter().any(sees_all_keys) {
                    commands.extend(step);
                }
            }
            let [crowded, alone] = clients
                .each_mut()
                .map(|client| normalize_all(&commands, &pipeline(client, &commands)));
            // Unless just one of the servers prefetches, equal replies prove nothing.
            assert_eq!(servers.each_ref().map(prefetches), [[true; DATABASES], [false; DATABASES]]);
            assert_eq!(crowded.len(), alone.len(), "{}", format_commands(&commands));
            for ((_, crowded), (command, alone)) in crowded.iter().zip(&alone) {
                let command = format_commands(std::slice::from_ref(command));
                assert_eq!(crowded, alone, "{command} in\n{}", format_commands(&commands));
            }
        }
    }
}
