//! The command line. Its flags for logging in and for TLS are those of `redis-cli`.

use std::env;
use std::error::Error;
use std::fmt::Display;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use clap::error::{ContextKind, ErrorKind};
use clap::{Parser, ValueEnum};
use tuttidb_engine::settings::{Settings, split_address};

use crate::Result;

pub const USAGE: &str = "\
Usage: tuttidb-cluster COMMAND [OPTION...]

An address is the host:port that clients use. ANY is any member of the cluster.

  create ADDRESS...   Makes a cluster of empty servers, one shard for each
  add ANY NEW...      Adds empty servers as shards, which have no slots until a rebalance
  rebalance ANY       Spreads the slots evenly over the shards
  remove ANY [NODE]   Moves the slots of the shard that NODE leads to the others, and removes that shard
  cancel ANY          Calls off a rebalance or a removal: every slot stays where it is
  accept-loss ANY     Serves the slots whose keys a recovered shard has lost, empty
  status ANY          Shows each shard, and fails if one does not serve its slots
  local               Runs a whole cluster on this machine, until Ctrl-C

A command that was interrupted can be run again.

  --replicas N        For create, add and local: each shard has N + 1 members. Use 2 or 4
  --lost              For remove: the shards of one or more NODEs are gone for good, keys and all
  --shards N          For local: how many. The default is one for each core, and at least 3
  --base-port N       For local: clients use the ports from N + 1. The default is 7000
  --dir PATH          For local: where the data is kept. The default is ./cluster
  --timeout SECONDS   Gives up after this long without progress. The default is 60
  -a, --password P    The password, which can also be in REDISCLI_AUTH
  --user NAME         The user
  --tls               Connects with TLS
  --cacert FILE       The CA certificates that verify the servers
  --cert FILE         The certificate to show them
  --key FILE          Its private key";

const PASSWORD_FLAGS: [&str; 3] = ["-a", "--password", "--pass"];
pub const BAD_COMMAND: &str = "the command or its addresses are missing or wrong";

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Command {
    Create,
    Add,
    Rebalance,
    Remove,
    Cancel,
    AcceptLoss,
    Status,
    Local,
}

/// The command line, which [`USAGE`] describes. Flags may stand anywhere, and the last of a repeated
/// flag counts.
#[derive(Parser)]
#[command(args_override_self = true, disable_help_flag = true)]
struct Arguments {
    command: Command,
    addresses: Vec<String>,
    #[arg(long, allow_hyphen_values = true, value_parser = number_up_to(u8::MAX))]
    replicas: Option<u8>,
    #[arg(long)]
    lost: bool,
    #[arg(long, allow_hyphen_values = true, value_parser = number_up_to(u16::MAX))]
    shards: Option<u16>,
    #[arg(long, allow_hyphen_values = true, value_parser = number_up_to(u16::MAX))]
    base_port: Option<u16>,
    #[arg(long, allow_hyphen_values = true)]
    dir: Option<String>,
    #[arg(long, allow_hyphen_values = true, value_parser = number_up_to(u32::MAX), default_value = "60")]
    timeout: u32,
    #[arg(short = 'a', long = "password", alias = "pass", allow_hyphen_values = true)]
    passwords: Vec<String>,
    #[arg(long, allow_hyphen_values = true)]
    user: Option<String>,
    #[arg(long)]
    tls: bool,
    #[arg(long, allow_hyphen_values = true)]
    cacert: Option<String>,
    #[arg(long, allow_hyphen_values = true)]
    cert: Option<String>,
    #[arg(long, allow_hyphen_values = true)]
    key: Option<String>,
}

impl Arguments {
    /// Refuses a flag that would have no effect.
    fn check_flags(&self) -> Result {
        use Command::{Add, Create, Local, Remove};
        let command = self.command;
        for (flag, is_given, applies) in [
            ("--replicas", self.replicas.is_some(), matches!(command, Create | Add | Local)),
            ("--lost", self.lost, command == Remove),
            ("--shards", self.shards.is_some(), command == Local),
            ("--base-port", self.base_port.is_some(), command == Local),
            ("--dir", self.dir.is_some(), command == Local),
            ("--tls", self.tls, command != Local),
            ("--user", self.user.is_some(), command != Local),
        ] {
            if is_given && !applies {
                let command = command.to_possible_value().unwrap_or_default();
                return Err(format!("{flag} is not for {}", command.get_name()));
            }
        }
        for (flag, file) in
            [("--cacert", &self.cacert), ("--cert", &self.cert), ("--key", &self.key)]
        {
            if file.is_some() && !self.tls {
                return Err(format!("{flag} needs --tls"));
            }
        }
        Ok(())
    }
}

/// Names the flag at fault. clap's own messages quote the value too, and after a slip such as
/// `--timeout --password=P` that value is the password.
fn describe(error: clap::Error) -> String {
    let argument = error.get(ContextKind::InvalidArg).map(ToString::to_string).unwrap_or_default();
    let flag = argument.split(' ').next().unwrap_or_default();
    match error.kind() {
        _ if !flag.starts_with('-') => BAD_COMMAND.into(),
        ErrorKind::UnknownArgument if flag.starts_with("--pass") => {
            "the password goes after --password and a space".into()
        }
        ErrorKind::UnknownArgument => format!("there is no option {flag}"),
        ErrorKind::TooManyValues => format!("{flag} takes no value"),
        _ => format!("{flag} needs {}", error.source().map_or("a value".into(), |e| e.to_string())),
    }
}

/// Parses the value of a flag. The error says what the flag needs.
fn number_up_to<T: FromStr + Display + Copy>(max: T) -> impl Fn(&str) -> Result<T> + Clone {
    move |text| text.parse().map_err(|_| format!("a whole number from 0 to {max}"))
}

/// Returns the positions of the arguments that may hold a password.
pub fn secret_positions(words: &[String]) -> Vec<usize> {
    let secret_at = |(position, word): (usize, &String)| match word.split_once('=') {
        Some((flag, _)) => PASSWORD_FLAGS.contains(&flag).then_some(position),
        None => PASSWORD_FLAGS.contains(&word.as_str()).then_some(position + 1),
    };
    words.iter().enumerate().filter_map(secret_at).collect()
}

pub struct Options {
    pub command: Command,
    pub addresses: Vec<String>,
    pub replicas: Option<usize>,
    pub is_lost: bool,
    pub shards: Option<usize>,
    pub base_port: Option<u16>,
    pub dir: PathBuf,
    pub timeout: Duration,
    pub user: Option<String>,
    pub password: Option<String>,
    /// A replica's settings for its link, which say whether and how to use TLS.
    pub link: Settings,
}

impl Options {
    /// `words` are the arguments after the program's name.
    pub fn parse(words: &[String]) -> Result<Self> {
        let line = ["tuttidb-cluster"].into_iter().chain(words.iter().map(String::as_str));
        let mut given = Arguments::try_parse_from(line).map_err(describe)?;
        // clap accepts `-aPASSWORD`, but `redis-cli` does not, and `ps` would show it.
        let is_joined =
            |password: &String| !password.is_empty() && words.contains(&format!("-a{password}"));
        if given.passwords.iter().any(is_joined) {
            return Err("-a needs a space after it".into());
        }
        given.check_flags()?;
        let options = Self {
            command: given.command,
            addresses: given.addresses,
            replicas: given.replicas.map(usize::from),
            is_lost: given.lost,
            shards: given.shards.map(usize::from),
            base_port: given.base_port,
            dir: given.dir.as_deref().unwrap_or("cluster").into(),
            timeout: Duration::from_secs(given.timeout.into()),
            user: given.user,
            password: given.passwords.pop().or_else(|| env::var("REDISCLI_AUTH").ok()),
            link: Settings {
                tls_replication: given.tls,
                tls_ca_cert_file: given.cacert.unwrap_or_default(),
                tls_client_cert_file: given.cert.unwrap_or_default(),
                tls_client_key_file: given.key.unwrap_or_default(),
                ..Settings::default()
            },
        };
        options.check_values()?;
        Ok(options)
    }

    fn check_values(&self) -> Result {
        let is_blank = self.password.as_ref().is_some_and(|password| password.trim().is_empty());
        if self.command == Command::Local && is_blank {
            return Err("--password or REDISCLI_AUTH is empty, so the servers would be open".into());
        }
        // This reads the certificates.
        tuttidb_actors::Acceptor::default()
            .configure(&self.link)
            .map_err(|error| error.to_string())?;
        if self.replicas > Some(6) {
            return Err("a shard has at most 7 members".into());
        }
        // The word is not quoted: after a slip such as `--user -a P`, it is the password.
        match self.addresses.iter().position(|address| split_address(address).is_none()) {
            Some(index) => Err(format!("address {} is not host:port", index + 1)),
            None => Ok(()),
        }
    }
}
