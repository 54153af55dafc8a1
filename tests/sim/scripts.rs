//! A script that waits for a pause to end, and then takes long. Other clients must get BUSY, and must be
//! able to kill it.

use tuttidb_engine::settings::Settings;
use tuttidb_proto::Reply;

use crate::connection::Connection;
use crate::time::{MILLISECOND, note, one_in, random, sleep};
use crate::workload::text;
use crate::world::{World, choose_settings};

/// It ends by itself, so that a server which cannot be reached meanwhile fails the test and does not hang.
const LONG_SCRIPT: &[u8] = b"for i = 1, 5e6 do end return 'ran to its end'";

pub fn simulate() {
    let settings = Settings { busy_reply_threshold: 1, ..choose_settings() };
    let world = World::new(1, |_| settings.clone());
    world.run(Box::pin(kill_a_resumed_script(&world)), Vec::new());
}

async fn kill_a_resumed_script(world: &World) {
    let (mut operator, mut client) = (connect(world).await, connect(world).await);
    let ends_by_itself = one_in(2);
    let millis = if ends_by_itself { random(100..200) } else { 60_000 };
    assert_eq!(ask(&mut operator, &format!("CLIENT PAUSE {millis} WRITE")).await, "OK");

    let interrupt = async {
        sleep(random(20..50) * MILLISECOND).await;
        world.machines[0].charge_for_clock_readings(100);
        if !ends_by_itself {
            assert_eq!(ask(&mut operator, "CLIENT UNPAUSE").await, "OK");
        }
        for _ in 0..100 {
            if ask(&mut operator, "PING").await.starts_with("BUSY") {
                return ask(&mut operator, "SCRIPT KILL").await;
            }
            sleep(5 * MILLISECOND).await;
        }
        panic!("nobody was told that the script was busy");
    };
    let eval = [b"EVAL", LONG_SCRIPT, b"0"];
    let (result, killed) = tokio::join!(client.call_words(&eval), interrupt);
    let result = text(result.as_ref().expect("the script's reply"));
    assert!(killed == "OK" && result.starts_with("ERR Script killed"), "{killed}, {result}");
    assert_eq!(ask(&mut operator, "PING").await, "PONG");
    note(if ends_by_itself { "pause ran out" } else { "pause lifted" }, "");
}

/// Waits until the server has loaded.
async fn connect(world: &World) -> Connection {
    loop {
        if let Some(mut connection) = Connection::open(world, 0)
            && let Some(Reply::Status(_)) = connection.call(&["PING"]).await
        {
            return connection;
        }
        sleep(10 * MILLISECOND).await;
    }
}

async fn ask(connection: &mut Connection, request: &str) -> String {
    text(&connection.call(&[request]).await.expect("a reply")).into()
}
