//! The standalone server.

#[cfg(feature = "server")]
mod allocator;
mod listen;
mod log;
mod process;

use std::env;
use std::error::Error;
use std::fmt::Write as _;
use std::io::Write as _;
use std::process::ExitCode;
use std::time::Duration;

use tokio::signal::unix::{SignalKind, signal};
use tuttidb::unstable::{self, SystemHost};
use tuttidb::{Database, Settings};
use tuttidb_actors::platform;
use tuttidb_engine::settings::ALL;
use tuttidb_engine::{REDIS_VERSION, VERSION};

/// For this long, early connections wait for loading to finish instead of getting a LOADING error.
/// Shell scripts assume that an open port means a ready server, which holds for Redis when it has
/// little data.
const LOADING_GRACE: Duration = Duration::from_millis(500);

type Result<T = ()> = std::result::Result<T, Box<dyn Error>>;

fn main() -> ExitCode {
    let asks = |flags: [&str; 2]| {
        env::args_os().nth(1).is_some_and(|first| flags.iter().any(|flag| first == *flag))
    };
    let result = if asks(["-h", "--help"]) {
        print(&help())
    } else if asks(["-v", "--version"]) {
        print(&format!("tuttidb {VERSION} (Redis {REDIS_VERSION})\n"))
    } else {
        run()
    };
    let Err(error) = result else { return ExitCode::SUCCESS };
    let _ = writeln!(std::io::stderr(), "tuttidb: {error}");
    ExitCode::FAILURE
}

/// Unlike `print!`, this does not panic when the reader has gone.
fn print(text: &str) -> Result {
    let _ = std::io::stdout().write_all(text.as_bytes());
    Ok(())
}

fn help() -> String {
    let mut text = String::from(
        "Usage: tuttidb [FILE] [--NAME VALUE...]...\n\n\
         FILE is in redis.conf syntax, or TOML if its name ends in .toml. A variable such as\n\
         TUTTIDB_PORT overrides the file, and a flag overrides both.\n\n\
         Settings, with their defaults:\n",
    );
    let defaults = unstable::Values::for_server();
    for setting in ALL {
        let default = Some((setting.get)(&defaults)).filter(|value| !value.is_empty());
        let _ = writeln!(text, "  --{} {}", setting.name(), default.as_deref().unwrap_or("\"\""));
        let _ = writeln!(text, "        {}", setting.summary());
    }
    text
}

fn run() -> Result {
    let arguments = unstable::arguments::read();
    unstable::arguments::hide(&unstable::secret_arguments(&arguments));
    let settings = unstable::from_command_line(arguments, env::vars_os())?;
    if unstable::values(&settings).disable_thp {
        platform::disable_huge_pages();
    }
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(serve(settings))
}

async fn serve(settings: Settings) -> Result {
    let values = unstable::values(&settings).clone();
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    // With a handler, a write past the file size limit is an error instead of the end of the process.
    let _file_too_large = signal(SignalKind::from_raw(nix::libc::SIGXFSZ))?;
    // Ignore SIGHUP, as Redis does: scripts that rotate logs send it.
    let _hangup = signal(SignalKind::hangup())?;
    let listeners = listen::bind(&values)?;
    let set_log_level = Some(log::start(&values)?);
    if values.daemonize {
        tracing::warn!("daemonize is not supported, so the server stays in the foreground");
    }

    let host = SystemHost {
        set_log_level,
        owns_process: true,
        #[cfg(feature = "server")]
        release_memory: Some(allocator::releaser()),
        rewrite_settings: Some(unstable::rewrite_settings),
        ..SystemHost::default()
    };
    let database = unstable::start(settings, host)?;
    let _ = tokio::time::timeout(LOADING_GRACE, unstable::loaded(&database)).await;
    let (addresses, _socket_file) = listeners.serve(&database)?;
    let mut pid_file = None;
    let stopped = run_until_stopped(&database, || {
        pid_file = process::write_pid_file(&values.locate(&values.pidfile));
        tracing::info!("tuttidb {VERSION} on {addresses}. Ready to accept connections");
        process::notify("READY=1\n");
    });
    let pass_signals_on = async {
        loop {
            tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {} }
            process::notify("STOPPING=1\n");
            unstable::terminate(&database);
        }
    };
    let result = tokio::select! { result = stopped => result, never = pass_signals_on => never };
    match &result {
        Ok(()) => tracing::info!("stopped"),
        Err(error) if !values.logfile.is_empty() => tracing::error!("{error}"),
        Err(_) => {}
    }
    Ok(result?)
}

async fn run_until_stopped(
    database: &Database,
    on_ready: impl FnOnce(),
) -> std::result::Result<(), tuttidb::Error> {
    if unstable::loaded(database).await.is_ok() {
        on_ready();
    }
    database.stopped().await
}
