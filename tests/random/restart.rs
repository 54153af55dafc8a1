//! After random commands, a restart brings back the same data.

use crate::contents::{Contents, Detail};
use crate::generator::{Dialect, Generator};
use crate::support::Server;
use crate::{sample, scaled};

fn survives_restarts(settings: &[(&str, &str)], before_stop: &str) {
    let (mut server, mut random) = (Server::with(settings), Generator::new(Dialect::Own));
    for round in 0..scaled(12) {
        let mut client = server.client();
        if round % 2 == 0 {
            sample::fill(&mut client);
        }
        random.run(&mut client, 200);
        if round % 3 == 2 {
            client.run("BGREWRITEAOF");
        }
        random.run(&mut client, 200);
        client.wait_for_info("aof_rewrite_in_progress", "0");
        client.run(before_stop);
        let before = Contents::of(server.client(), Detail::Lasting);
        server = Server::open(server.stop(), settings).unwrap();
        before.assert_same(
            &Contents::of(server.client(), Detail::Lasting),
            &format!("round {round}"),
        );
    }
}

#[test]
fn the_log_brings_back_the_same_data() {
    survives_restarts(&[("appendonly", "yes"), ("appendfsync", "no")], "PING");
}

#[test]
fn a_snapshot_brings_back_the_same_data() {
    survives_restarts(&[("save", "3600 1")], "SAVE");
}
