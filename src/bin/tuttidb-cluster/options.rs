//! The command line. Its flags for logging in and for TLS are those of `redis-cli`.

use std::env;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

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

pub struct Options {
    /// The command and its addresses.
    pub words: Vec<String>,
    pub replicas: Option<usize>,
    pub is_lost: bool,
    pub shards: Option<usize>,
    pub base_port: Option<u16>,
    pub dir: PathBuf,
    pub timeout: Duration,
    pub user: Option<String>,
    pub password: Option<String>,
    /// The positions of the arguments that hold a password.
    pub secret_arguments: Vec<usize>,
    /// A replica's settings for its link, which say whether and how to use TLS.
    pub link: Settings,
}

fn number<T: FromStr>(flag: &str, text: String) -> Result<T> {
    text.parse().map_err(|_| format!("{flag} cannot be '{text}'"))
}

impl Options {
    pub fn parse(arguments: Vec<String>) -> Result<Self> {
        let mut options = Self {
            words: Vec::new(),
            replicas: None,
            is_lost: false,
            shards: None,
            base_port: None,
            dir: "cluster".into(),
            timeout: Duration::from_secs(60),
            user: None,
            password: env::var("REDISCLI_AUTH").ok(),
            secret_arguments: Vec::new(),
            link: Settings::default(),
        };
        let (mut arguments, mut flags) = (arguments.into_iter().enumerate(), Vec::new());
        while let Some((position, word)) = arguments.next() {
            if !word.starts_with('-') {
                options.words.push(word);
                continue;
            }
            let (flag, inline) = word.split_once('=').map_or((&*word, None), |(a, b)| (a, Some(b)));
            if PASSWORD_FLAGS.contains(&flag) {
                options.secret_arguments.push(position + usize::from(inline.is_none()));
            }
            let value = || inline.map(String::from).or_else(|| Some(arguments.next()?.1));
            options.set(flag, value)?;
            flags.push(flag.to_string());
        }
        options.check(&flags).map(|()| options)
    }

    fn set(&mut self, flag: &str, value: impl FnOnce() -> Option<String>) -> Result {
        let value = || value().ok_or(format!("{flag} needs a value"));
        match flag {
            "--replicas" => self.replicas = Some(number::<u8>(flag, value()?)?.into()),
            "--lost" => self.is_lost = true,
            "--shards" => self.shards = Some(number::<u16>(flag, value()?)?.into()),
            "--base-port" => self.base_port = Some(number(flag, value()?)?),
            "--dir" => self.dir = value()?.into(),
            "--timeout" => {
                self.timeout = Duration::from_secs(number::<u32>(flag, value()?)?.into())
            }
            _ if PASSWORD_FLAGS.contains(&flag) => self.password = Some(value()?),
            "--user" => self.user = Some(value()?),
            "--tls" => self.link.tls_replication = true,
            "--cacert" => self.link.tls_ca_cert_file = value()?,
            "--cert" => self.link.tls_client_cert_file = value()?,
            "--key" => self.link.tls_client_key_file = value()?,
            // `-aPASSWORD` is not repeated.
            _ if flag.starts_with("-a") => return Err("-a needs a space after it".into()),
            _ => return Err(format!("there is no option {flag}")),
        }
        Ok(())
    }

    fn check(&self, flags: &[String]) -> Result {
        let Some((command, addresses)) = self.words.split_first() else { return Ok(()) };
        for flag in flags {
            let applies = match flag.as_str() {
                "--replicas" => matches!(command.as_str(), "create" | "add" | "local"),
                "--lost" => command == "remove",
                "--shards" | "--base-port" | "--dir" => command == "local",
                "--tls" | "--user" => command != "local",
                "--cacert" | "--cert" | "--key" if !self.link.tls_replication => {
                    return Err(format!("{flag} needs --tls"));
                }
                _ => true,
            };
            if !applies {
                return Err(format!("{flag} is not for {command}"));
            }
        }
        if command == "local" && self.password.as_ref().is_some_and(|it| it.trim().is_empty()) {
            return Err("--password or REDISCLI_AUTH is empty, so the servers would be open".into());
        }
        // This reads the certificates.
        tuttidb_actors::Acceptor::default().configure(&self.link).map_err(|it| it.to_string())?;
        if self.replicas > Some(6) {
            return Err("a shard has at most 7 members".into());
        }
        match addresses.iter().find(|address| split_address(address).is_none()) {
            Some(address) => Err(format!("'{address}' is not host:port")),
            None => Ok(()),
        }
    }
}
