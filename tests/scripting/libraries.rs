//! Function libraries that come from another server's files.

use std::fs;

use tempfile::TempDir;

use crate::support::Process;

#[test]
fn a_stored_library_that_does_not_load_keeps_its_source() {
    let (dir, source) = (TempDir::new().unwrap(), "#!lua name=foreign\nreturn missing.field");
    let library = [&[0xf5, source.len() as u8], source.as_bytes()].concat();
    fs::write(dir.path().join("dump.rdb"), [b"REDIS0010", &library[..], b"\xff", &[0; 8]].concat())
        .unwrap();
    let code = |name| {
        format!("#!lua name={name}\nredis.register_function('{name}', function() return 1 end)")
    };

    let server = Process::tuttidb(dir.path(), &[]);
    server.client().call(&["FUNCTION", "LOAD", &code("other")]);
    assert_eq!(server.client().run("FCALL other 0"), ":1");
    assert!(server.log().contains("'foreign' does not load"), "{}", server.log());
    drop(server);

    let server = Process::tuttidb(dir.path(), &[]);
    let mut client = server.client();
    assert!(client.run("FUNCTION LIST WITHCODE").contains("missing.field"));
    client.call(&["FUNCTION", "LOAD", "REPLACE", &code("foreign")]);
    assert_eq!(client.run("FCALL foreign 0"), ":1");
    assert!(!client.run("FUNCTION LIST WITHCODE").contains("missing.field"));
}
