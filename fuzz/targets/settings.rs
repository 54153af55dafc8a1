//! A settings file is refused or read, and what CONFIG REWRITE makes of it reads back the same.

#![no_main]

use std::fs;
use std::sync::LazyLock;

use tempfile::TempDir;
use tuttidb::unstable::{from_command_line, rewrite_settings, values};
use tuttidb_engine::settings::{ALL, user_name};

static DIR: LazyLock<TempDir> = LazyLock::new(|| TempDir::new().unwrap());

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    // An include would read files outside the test's directory.
    let letters: Vec<u8> = data.iter().copied().filter(u8::is_ascii_alphabetic).collect();
    if letters.windows(4).any(|word| word.eq_ignore_ascii_case(b"clud")) {
        return;
    }
    for name in ["settings.conf", "settings.toml"] {
        let path = DIR.path().join(name);
        let read = || from_command_line([path.clone().into()], []);
        fs::write(&path, data).unwrap();
        let Ok(before) = read() else { continue };

        fs::write(&path, "").unwrap();
        rewrite_settings(values(&before)).unwrap();
        let after = read().unwrap();
        // CONFIG REWRITE does not write renames, and may turn `requirepass` into a `user` line.
        let is_moved =
            values(&before).requirepass.is_some() && values(&after).requirepass.is_none();
        if is_moved {
            assert!(values(&after).user.iter().any(|line| user_name(line) == "default"));
        }
        let is_kept = |name: &String| match name.as_str() {
            "requirepass" | "user" => !is_moved,
            name => name != "rename-command",
        };
        for name in ALL.iter().map(|it| it.name()).filter(is_kept) {
            assert_eq!(after.get(&name), before.get(&name), "{name}");
        }
    }
});
