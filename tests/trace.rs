//! The trace events of the actors. They need a process of their own, for its global subscriber.

use std::sync::Arc;

use tuttidb::{Database, Settings};

#[tokio::test]
async fn the_trace_tells_how_an_exec_ended_and_shows_no_password() {
    let log = tempfile::NamedTempFile::new().unwrap();
    let writer = Arc::new(log.reopen().unwrap());
    tracing_subscriber::fmt().with_max_level(tracing::Level::TRACE).with_writer(writer).init();
    let db = Database::open(Settings::default()).await.unwrap();
    let mut conn = db.connect().await.unwrap();
    let script = "AUTH hunter2; HELLO 2 AUTH me hunter2; ACL SETUSER me >hunter2; \
        WATCH k; SET k 1; MULTI; EXEC; \
        MULTI; TX.REQUIRE EQ 1 AUTH hunter2; EXEC; \
        MULTI; ATUH hunter2; EXEC; \
        MULTI; MIGRATE 127.0.0.1 0 k 0 1 AUTH hunter2; DISCARD; \
        MULTI; CONFIG SET masterauth hunter2; INCR k; EXEC; \
        MULTI; AUTH hunter2";
    for command in script.split("; ") {
        let _ = conn.call::<()>(&command.split(' ').collect::<Vec<_>>()[..]).await;
    }
    db.shutdown().await.unwrap();

    let trace = std::fs::read_to_string(log).unwrap();
    assert!(!trace.contains("hunter2"), "{trace}");
    for fields in [r#"outcome="conflict" key=k"#, "queue-error", r#"outcome="committed""#] {
        assert!(trace.contains(fields), "no {fields} in {trace}");
    }
}
