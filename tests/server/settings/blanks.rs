//! A secret that is missing or empty opens nothing.

use std::sync::Arc;

use tempfile::TempDir;

use super::{gather, load, write};
use crate::support::{Server, assert_has, errors};

#[test]
fn an_empty_variable_or_flag_that_would_protect_is_refused() {
    let context = ["--group-address", "127.0.0.1:1", "--tls-port", "1"];
    for name in
        ["requirepass", "aclfile", "user", "group-secret", "rename-command", "tls-protocols"]
    {
        let variable = format!("TUTTIDB_{}", name.to_uppercase().replace('-', "_"));
        for value in ["", " "] {
            let error = gather(&context, &[(&variable, value)]).unwrap_err();
            assert!(error.starts_with(&format!("{variable}: '{name}' is empty, so ")), "{error}");
            let flag = format!("--{name}");
            let error = gather(&[&context[..], &[&flag, value]].concat(), &[]).unwrap_err();
            assert!(error.starts_with(&format!("{flag}: '{name}' is empty, so ")), "{error}");
        }
    }
}

#[test]
fn an_empty_password_is_refused_in_a_file_and_in_the_library() {
    let dir = TempDir::new().unwrap();
    for (name, text) in [
        ("a.conf", "requirepass \"\""),
        ("a.conf", "requirepass \"\"\nuser default on nopass ~* +@all"),
        ("a.toml", "requirepass = ''"),
    ] {
        let error = gather(&[&write(&dir, name, text)], &[]).unwrap_err();
        assert_has(&error, "line 1: 'requirepass' is empty, so anyone could log in");
    }
    let error = Server::open(Arc::new(dir), &[("requirepass", "")]).err().unwrap();
    assert_has(&error.to_string(), "'requirepass' is empty");
}

#[test]
fn what_surrounds_a_missing_password_does_not_become_the_password() {
    assert_has(&load("a.conf", b"user a on > +@all").unwrap_err(), "after '>' is missing");
    assert_has(&load("a.conf", b"requirepass sha256:").unwrap_err(), "the hash is missing");
    for next in ["--port=7000", "--tls_port", "--hz"] {
        let error = gather(&["--requirepass", next], &[]).unwrap_err();
        assert_eq!(error, "--requirepass: 'requirepass' needs a value");
    }
}

#[test]
fn an_include_may_give_nothing_only_if_a_login_is_required() {
    let dir = TempDir::new().unwrap();
    let file = write(&dir, "a.conf", &format!("include {}/secrets/*", dir.path().display()));
    assert_has(&gather(&[&file], &[]).unwrap_err(), "secrets/*', so anyone could log in");
    gather(&[&file, "--requirepass", "x"], &[]).unwrap();
    gather(&[&file, "--user", "default", "off"], &[]).unwrap();
    write(&dir, "secrets/password", "");
    assert_has(&gather(&[&file], &[]).unwrap_err(), "password is empty, so anyone could log in");
}

#[test]
fn an_acl_file_that_has_lost_its_protection_is_refused() {
    let dir = Arc::new(TempDir::new().unwrap());
    for (text, cause) in [("# none\n", "anyone could log in"), ("user default on >", "is missing")]
    {
        let file = write(&dir, "users.acl", text);
        let error = Server::open(Arc::clone(&dir), &[("aclfile", &file)]).err().unwrap();
        assert_has(&error.to_string(), cause);
    }
    let server =
        Server::with(&[("aclfile", &write(&dir, "users.acl", "user default on >x +@all"))]);
    for text in ["", "user other on"] {
        write(&dir, "users.acl", text);
        assert_has(&server.client().run("AUTH x\nACL LOAD"), "anyone could log in");
        assert_eq!(server.client().run("PING"), errors::NOAUTH);
    }
}

#[test]
fn a_variable_that_names_a_file_with_the_secret_is_refused() {
    let error = gather(&[], &[("TUTTIDB_REQUIREPASS_FILE", "/run/secrets/a")]).unwrap_err();
    assert_has(&error, "TUTTIDB_REQUIREPASS_FILE: no setting is read from a file of its own");
    gather(&[], &[("TUTTIDB_TLS_CERT_FILE", "a.crt"), ("TUTTIDB_SCRATCH_FILE", "a")]).unwrap();
}

#[test]
fn a_secret_in_a_table_of_a_toml_file_is_refused_with_its_line() {
    for text in ["port = 1\n[server]\nrequirepass = 'a'", "port = 1\nserver.requirepass = 'a'"] {
        assert_has(&load("a.toml", text.as_bytes()).unwrap_err(), "line 2: 'server'");
    }
}
