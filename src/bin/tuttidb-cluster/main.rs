//! Creates a cluster, changes its shards, and shows its status.
//!
//! It only sends each change to the shard that keeps the slot map, and waits.
//! The shards move the slots themselves, so the tool may be stopped at any moment, and run again.

mod client;
mod cluster;
mod join;
mod layout;
mod local;
mod loss;
mod options;
mod progress;
mod remove;
mod status;

use std::process::ExitCode;

use tuttidb::unstable::arguments;
use tuttidb_engine::cluster::MapChange;

use client::{Failure, retry};
use cluster::Cluster;
use options::{BAD_COMMAND, Command, Options, USAGE, secret_positions};

type Result<T = ()> = std::result::Result<T, String>;

/// Prints a line. A reader that has gone, such as `head`, must not stop the work half way.
macro_rules! say {
    ($($format:tt)*) => {{
        use std::io::Write;
        let _ = writeln!(std::io::stdout(), $($format)*);
    }};
}
pub(crate) use say;

async fn rebalance(options: &Options, any: &str) -> Result {
    let mut cluster = Cluster::find(options, any).await?;
    cluster.check_shards(&[]).await?;
    cluster.change(MapChange::Balance).await?;
    progress::wait_for_moves(&mut cluster).await?;
    say!("The slots are spread evenly over the shards.");
    Ok(())
}

/// A move that is under way runs to its end. Cancel again until then, so that a failed move is not
/// tried again.
async fn cancel(options: &Options, any: &str) -> Result {
    let mut cluster = Cluster::find(options, any).await?;
    let cancel_moves = async || {
        cluster.change(MapChange::Cancel).await.map_err(Failure::Final)?;
        match cluster.map.moves.is_empty() {
            true => Ok(()),
            false => Err(Failure::Transient("a move that is under way does not end".into())),
        }
    };
    retry(options.timeout, cancel_moves).await?;
    cluster.wait_for_members(&[]).await;
    say!(
        "No more slots will move, and no shard is leaving. Those that have moved stay where they are."
    );
    Ok(())
}

/// Returns `None` if the command has the wrong number of addresses.
async fn run(options: &Options) -> Option<Result> {
    let addresses = options.addresses.as_slice();
    Some(match (options.command, addresses) {
        (Command::Create, [_, ..]) => {
            join::create(options, addresses, options.replicas.unwrap_or(0)).await
        }
        (Command::Add, [any, new @ ..]) if !new.is_empty() => join::add(options, any, new).await,
        (Command::Rebalance, [any]) => rebalance(options, any).await,
        (Command::Remove, [any, lost @ ..]) if options.is_lost => {
            remove::forget(options, any, if lost.is_empty() { addresses } else { lost }).await
        }
        (Command::Remove, [any, node] | [any @ node]) => remove::drain(options, any, node).await,
        (Command::Cancel, [any]) => cancel(options, any).await,
        (Command::AcceptLoss, [any]) => loss::accept(options, any).await,
        (Command::Status, [any]) => status::show(options, any).await,
        (Command::Local, []) => local::run(options).await,
        _ => return None,
    })
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let arguments: Vec<String> =
        arguments::read().iter().map(|word| word.to_string_lossy().into()).collect();
    // A request for help wins over any mistake in the other arguments.
    if arguments.iter().any(|word| word == "--help" || word == "-h") || arguments == ["help"] {
        say!("{USAGE}");
        return ExitCode::SUCCESS;
    } else if arguments == ["--version"] {
        say!("tuttidb-cluster {}", tuttidb_engine::VERSION);
        return ExitCode::SUCCESS;
    }
    arguments::hide(&secret_positions(&arguments));
    let misuse = match Options::parse(&arguments) {
        Err(cause) => cause,
        Ok(options) => match run(&options).await {
            Some(Ok(())) => return ExitCode::SUCCESS,
            Some(Err(cause)) => {
                eprintln!("tuttidb-cluster: {cause}");
                return ExitCode::FAILURE;
            }
            None => BAD_COMMAND.into(),
        },
    };
    eprintln!("tuttidb-cluster: {misuse}\n\n{USAGE}");
    ExitCode::from(2)
}
