//! The exact commands that the AOF records.

use std::fs;
use std::sync::Arc;

use tempfile::TempDir;
use tuttidb_proto::write_request;

use crate::support::Server;

/// The commands that the AOF records for `lines`, apart from SELECT.
fn recorded(lines: &str) -> Vec<String> {
    let server = Server::with(&[("appendonly", "yes")]);
    server.client().run(lines);
    let dir = server.stop();
    let mut paths = fs::read_dir(dir.path().join("appendonlydir")).unwrap().flatten();
    let aof = paths.find(|file| file.path().to_string_lossy().ends_with("incr.aof")).unwrap();
    let aof = String::from_utf8_lossy(&fs::read(aof.path()).unwrap()).into_owned();
    let commands = aof.split("\r\n*").skip(1).map(|command| {
        let words = command.split("\r\n").filter(|line| !line.starts_with(['$', '#'])).skip(1);
        words.collect::<Vec<_>>().join(" ").trim_end().to_owned()
    });
    commands.filter(|command| !command.starts_with("SELECT")).collect()
}

#[test]
fn xreadgroup_is_recorded_as_one_xclaim_for_each_entry() {
    let aof = recorded(
        "XADD s 1 f v\nXADD s 2 f v\nXGROUP CREATE s g 0\nXREADGROUP GROUP g c STREAMS s >",
    );
    let [.., multi, first, second, exec] = &aof[..] else { panic!("{aof:?}") };
    assert_eq!([multi, exec], ["MULTI", "EXEC"]);
    for (claim, id) in [(first, "1-0"), (second, "2-0")] {
        assert!(claim.starts_with(&format!("XCLAIM s g c 0 {id} TIME ")), "{claim}");
        assert!(claim.ends_with(&format!("RETRYCOUNT 1 FORCE JUSTID LASTID {id}")), "{claim}");
    }
}

#[test]
fn commands_are_recorded_with_their_options_and_an_absolute_time() {
    let aof = recorded(concat!(
        "SET a v pxat 99999999999999\n",
        r#"RESTORE b 100000 "\x00\x01v\x0b\x00\xf8\xd7s\xc1\xe4\xa7cG" IDLETIME 7"#
    ));
    assert_eq!(aof[0], "SET a v pxat 99999999999999");
    assert!(aof[1].ends_with(" IDLETIME 7 ABSTTL") && !aof[1].contains(" 100000 "), "{aof:?}");
}

#[test]
fn what_redis_7_0_lacks_is_recorded_as_its_result() {
    let setup = "MSET a 3 b 1 d 1\nZADD z 5 m\nGEOADD g 1 1 m";
    for (command, expected) in [
        (
            "MSETEX 2 a 1 b 2 XX EXAT 4000000000",
            "MULTI, SET a 1 PXAT 4000000000000, SET b 2 PXAT 4000000000000, EXEC",
        ),
        ("INCREX a BYFLOAT 0.5", "SET a 3.5 KEEPTTL"),
        ("INCREX a EXAT 4000000000 ENX", "SET a 4 PXAT 4000000000000"),
        ("INCREX a PXAT 1", "DEL a"),
        ("INCREX a UBOUND 0", ""),
        ("SET a 1 IFDNE 0000000000000000", "SET a 1"),
        ("BITOP ANDOR d a b", "SET d 1"),
        ("BITOP ONE d none", "DEL d"),
        ("ZUNIONSTORE d 2 z z AGGREGATE COUNT", "MULTI, DEL d, ZADD d 2 m, EXEC"),
        ("ZUNIONSTORE d 1 z AGGREGATE COUNT AGGREGATE SUM", "MULTI, DEL d, ZADD d 5 m, EXEC"),
        ("ZINTERSTORE d 1 none AGGREGATE COUNT", "DEL d"),
        ("ZINTERSTORE none 1 none AGGREGATE COUNT", ""),
        (
            "GEOSEARCHSTORE d g BYPOLYGON 3 0 0 4 0 0 4",
            "MULTI, DEL d, ZADD d 3377822707026402 m, EXEC",
        ),
    ] {
        assert_eq!(recorded(&format!("{setup}\n{command}"))[3..].join(", "), expected, "{command}");
    }
}

/// Redis 8.8.0 wrote commands of these forms.
#[test]
fn the_odd_commands_that_redis_8_records_replay() {
    let (dir, mut aof) = (TempDir::new().unwrap(), Vec::new());
    for command in [
        "MSETEX 1 a 1 EX 100 PXAT 4000000000000",
        "SET b 1 IFDNE 1",
        "SET b 2 IFEQ 0 IFEQ 1",
        "PFADD p",
        "PFDEBUG TODENSE p",
    ] {
        write_request(&mut aof, &command.split(' ').collect::<Vec<_>>());
    }
    fs::write(dir.path().join("appendonly.aof"), aof).unwrap();
    let server = Server::open(Arc::new(dir), &[("appendonly", "yes")]).unwrap();
    let replies = server.client().run("MULTI\nEXPIRETIME a\nGET b\nPFDEBUG ENCODING p\nEXEC");
    assert_eq!(replies, "*3 :4000000000 $1 2 +dense");
}

#[test]
fn a_sort_that_reads_hash_fields_is_recorded_as_its_result() {
    let aof = recorded("RPUSH ids 1\nHSET w1 f one\nSORT ids GET w*->f STORE out");
    assert_eq!(aof[2..], ["MULTI", "DEL out", "RPUSH out one", "EXEC"]);
}
