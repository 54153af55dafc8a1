//! How files, includes, variables and flags combine.

use serde::Deserialize;
use serde::de::value::{Error, MapDeserializer};
use tempfile::TempDir;
use tuttidb::Settings;

use super::{gather, load, write};

#[test]
fn users_of_every_source_add_up() {
    let dir = TempDir::new().unwrap();
    let included = write(&dir, "b.conf", "user b on");
    let file = write(&dir, "a.conf", &format!("user default off\ninclude {included}"));
    let settings =
        gather(&[&file, "--user", "d", "on", "--user", "e"], &[("TUTTIDB_USER", "c on")]);
    let settings = settings.unwrap().set("user", "f on").unwrap();
    assert_eq!(settings.get("user").unwrap(), "default off\nb on\nc on\nd on\ne\nf on");
}

#[test]
fn the_keys_of_a_toml_file_apply_in_their_order() {
    let text = b"user = 'z on'\nUSER = ['b on', 'a on']\nUser = 'm on'";
    assert_eq!(load("a.toml", text).unwrap().get("user").unwrap(), "z on\nb on\na on\nm on");
}

#[test]
fn a_variable_is_taken_as_it_is_written() {
    let variables =
        [("TUTTIDB_MASTERAUTH", "007"), ("TUTTIDB_MASTERUSER", "TRUE"), ("tuttidb_dir", "x")];
    let settings = gather(&[], &variables).unwrap();
    let values = ["masterauth", "masteruser", "dir"].map(|name| settings.get(name).unwrap());
    assert_eq!(values, ["007", "TRUE", "."]);
}

#[test]
fn a_server_with_only_a_tls_port_dials_with_tls_unless_told_otherwise() {
    for (flags, expected) in [
        ("--port 0 --tls-port 1", "yes"),
        ("--tls-port 1", "no"),
        ("--port 0 --unixsocket s", "no"),
        ("--tls-replication no --port 0 --tls-port 1", "no"),
    ] {
        let settings = gather(&Vec::from_iter(flags.split(' ')), &[]).unwrap();
        assert_eq!(settings.get("tls-replication").unwrap(), expected, "{flags}");
    }
}

#[test]
fn an_empty_user_leaves_the_users_of_earlier_sources() {
    let dir = TempDir::new().unwrap();
    let file = write(&dir, "a.conf", "user default off");
    let settings = gather(&[&file, "--user", ""], &[("TUTTIDB_USER", "")]).unwrap();
    assert_eq!(settings.set("user", "").unwrap().get("user").unwrap(), "default off");
}

#[test]
fn one_source_may_define_a_user_only_once() {
    assert_eq!(
        load("a.conf", b"user a off\nuser a on").unwrap_err(),
        "a.conf, line 2: 'user': Duplicate user 'a' found"
    );
    assert!(gather(&["--user", "a", "off", "--user", "a", "on"], &[]).is_err());
}

#[test]
fn a_map_keeps_every_entry_of_a_repeated_key() {
    let entries = [("user", "default off"), ("save", "10 1"), ("user", "a on"), ("SAVE", "20 2")];
    let settings = Settings::deserialize(MapDeserializer::<_, Error>::new(entries.into_iter()));
    let values = ["user", "save"].map(|name| settings.as_ref().unwrap().get(name).unwrap());
    assert_eq!(values, ["default off\na on", "10 1 20 2"]);
}

#[test]
fn save_rules_replace_the_defaults_and_then_add_up() {
    let dir = TempDir::new().unwrap();
    let file = write(&dir, "a.conf", "save 10 1");
    for (arguments, rules) in [
        (&["--save", "20", "2"][..], "20 2"),
        (&[&file, "--save", "20", "2"], "10 1 20 2"),
        (&[&file, "--save", "10 1"], "10 1"),
        (&[&file, "--save", "", "--save", "20 2"], "20 2"),
        (&[&file, "--save"], ""),
    ] {
        assert_eq!(gather(arguments, &[]).unwrap().get("save").unwrap(), rules, "{arguments:?}");
    }
}

#[test]
fn an_output_limit_for_one_class_leaves_those_of_the_others() {
    let dir = TempDir::new().unwrap();
    let file = write(&dir, "a.conf", "client-output-buffer-limit normal 1 1 1");
    let variables = [("TUTTIDB_CLIENT_OUTPUT_BUFFER_LIMIT", "replica 2 2 2")];
    let settings = gather(&[&file, "--client-output-buffer-limit", "pubsub 3 3 3"], &variables);
    assert_eq!(
        settings.unwrap().get("client-output-buffer-limit").unwrap(),
        "normal 1 1 1 slave 2 2 2 pubsub 3 3 3"
    );
}

#[test]
fn an_empty_variable_lifts_no_restriction() {
    let dir = TempDir::new().unwrap();
    let file = write(&dir, "a.conf", "requirepass a\naclfile b\ntls-protocols TLSv1.3");
    let variables = ["TUTTIDB_REQUIREPASS", "TUTTIDB_ACLFILE", "TUTTIDB_TLS_PROTOCOLS"];
    let settings = gather(&[&file], &variables.map(|name| (name, ""))).unwrap();
    for name in ["requirepass", "aclfile", "tls-protocols"] {
        assert_ne!(settings.get(name).unwrap(), "", "{name}");
    }
}

#[test]
fn the_variables_of_kubernetes_services_and_docker_links_are_no_settings() {
    let mut variables = Vec::new();
    for service in ["", "_TLS", "_METRICS", "_CLUSTER", "_REPLICA", "_REPLICA_ANNOUNCE", "_RDMA"] {
        for (suffix, value) in [
            ("PORT", "tcp://192.0.2.1:6379"),
            ("PORT_6379_TCP", "tcp://192.0.2.1:6379"),
            ("PORT_6379_TCP_ADDR", "192.0.2.1"),
            ("PORT_6379_TCP_PORT", "6379"),
            ("PORT_6379_TCP_PROTO", "tcp"),
            ("SERVICE_HOST", "192.0.2.1"),
            ("SERVICE_PORT", "6379"),
            ("SERVICE_PORT_TLS", "6380"),
            ("NAME", "/web/tuttidb"),
            ("ENV_DIR", "/data"),
        ] {
            variables.push((format!("TUTTIDB{service}_{suffix}"), value));
        }
    }
    let variables: Vec<_> = variables.iter().map(|(name, value)| (&**name, *value)).collect();
    let settings = gather(&[], &variables).unwrap();
    let ports = ["port", "tls-port", "metrics-port"].map(|name| settings.get(name).unwrap());
    assert_eq!(ports, ["6379", "0", "0"]);
    for mistake in [("TUTTIDB_PORT", "x"), ("TUTTIDB_PROT", "1"), ("TUTTIDB_REQUIRPASS", "x")] {
        assert!(gather(&[], &[mistake]).is_err(), "{mistake:?}");
    }
}

#[test]
fn an_include_reads_what_its_pattern_matches_in_order_and_under_dir() {
    let dir = TempDir::new().unwrap();
    for n in 100..200 {
        write(&dir, &format!("data[1]/conf.d/{n}.conf"), &format!("timeout {n}"));
    }
    write(&dir, "data[1]/conf.d/.draft.conf", "nonsense");
    write(&dir, "data[1]/conf.d/old.conf/a", "nonsense");
    write(&dir, "data[1]/more", "maxclients 7");
    let data = dir.path().join("data[1]").display().to_string();
    let file = write(&dir, "a.conf", &format!("dir {data}\ninclude conf.d/*.conf"));
    let settings = gather(&[&file, "--include", "more"], &[]).unwrap();
    assert_eq!(["timeout", "maxclients"].map(|name| settings.get(name).unwrap()), ["199", "7"]);
    assert!(gather(&[&file, "--include", "missing"], &[]).unwrap_err().contains("missing"));
}

#[test]
fn an_include_that_is_not_under_dir_is_found_from_the_working_directory() {
    let dir = TempDir::new().unwrap();
    let data = dir.path().to_str().unwrap();
    let settings = gather(&["--dir", data, "--include", "packaging/tuttidb.conf"], &[]).unwrap();
    assert_eq!(settings.get("bind").unwrap(), "127.0.0.1 -::1");
}

#[test]
fn a_file_that_includes_itself_is_refused() {
    let dir = TempDir::new().unwrap();
    let file = write(&dir, "a.conf", &format!("include {}/*.conf", dir.path().display()));
    assert!(gather(&[&file], &[]).unwrap_err().ends_with("too many includes"));
}
