//! Checks an AOF, an RDB file or a member's files, and truncates an AOF: where it is torn or damaged,
//! or at a point in time.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::error::ErrorKind;
use clap::{ArgAction, Parser};
use tuttidb_engine::command_table;
use tuttidb_engine::disk::FileSystem;
use tuttidb_engine::recovery::check::{self, FileReport};

const USAGE: &str = "Usage: tuttidb-check-aof [--fix [--yes] | --truncate-to-timestamp SECONDS] PATH

PATH is an AOF's manifest or one of its files, an RDB file, or a member's `group` directory or one of
its files. Exits with 0 if the files are sound or have been repaired. Only an AOF is ever changed.
  --fix                     cut the AOF back to its last whole transaction, keeping a backup
  --yes                     do not ask first
  --truncate-to-timestamp   drop the writes after this Unix time, keeping a backup; they must have
                            been logged with aof-timestamp-enabled";

/// Unlike `println!`, this does not panic when the reader has gone.
macro_rules! say {
    ($($text:tt)*) => {{ let _ = writeln!(io::stdout(), $($text)*); }};
}

/// The command line, which [`USAGE`] describes.
#[derive(Parser)]
#[command(version, disable_help_flag = true, disable_version_flag = true)]
struct Arguments {
    path: PathBuf,
    #[arg(long)]
    fix: bool,
    #[arg(long, overrides_with = "yes")]
    yes: bool,
    #[arg(long, conflicts_with = "fix", allow_negative_numbers = true)]
    truncate_to_timestamp: Option<i64>,
    #[arg(short, long, action = ArgAction::Help)]
    help: (),
    #[arg(short, long, action = ArgAction::Version)]
    version: (),
}

#[derive(Clone, Copy, PartialEq)]
enum Task {
    Check,
    Fix,
    /// In seconds since 1970.
    TruncateTo(i64),
}

fn main() -> ExitCode {
    match parse_and_run() {
        Ok(true) => return ExitCode::SUCCESS,
        Ok(false) => {}
        Err(error) => _ = writeln!(io::stderr(), "{error}"),
    }
    ExitCode::FAILURE
}

fn parse_and_run() -> Result<bool, String> {
    let Arguments { path, fix, yes, truncate_to_timestamp, .. } = match Arguments::try_parse() {
        Ok(arguments) => arguments,
        Err(error) => {
            match error.kind() {
                ErrorKind::DisplayHelp => say!("{USAGE}"),
                ErrorKind::DisplayVersion => say!("tuttidb-check-aof {}", tuttidb_engine::VERSION),
                _ => return Err(USAGE.into()),
            }
            return Ok(true);
        }
    };
    let task = match truncate_to_timestamp {
        Some(time) => Task::TruncateTo(time),
        None if fix => Task::Fix,
        None => Task::Check,
    };
    #[cfg(feature = "group")]
    if let Some(outcome) = check_member(&path, task) {
        return outcome;
    }
    run(&path, task, yes)
}

/// Returns `None` unless `path` is a member's `dir`, its `group` directory or a file of that.
#[cfg(feature = "group")]
fn check_member(path: &Path, task: Task) -> Option<Result<bool, String>> {
    use tuttidb_group::check::{check, is_members};

    let places = [path.to_path_buf(), path.join("group")];
    let path = places.iter().find(|path| is_members(&FileSystem, path))?;
    if let Task::TruncateTo(_) = task {
        return Some(Err(format!("{} is a member's, and is never truncated", path.display())));
    }
    let lines = check(&FileSystem, path);
    for line in &lines {
        say!("{}", line.as_ref().map_or_else(io::Error::to_string, String::clone));
    }
    let is_valid = lines.iter().all(Result::is_ok);
    if !is_valid {
        say!(
            "A member's files are never cut, because it would forget what it has promised. Start it: \
             its group sends it the data. A group of one is restored from a backup."
        );
    }
    Some(Ok(is_valid))
}

fn with_path(path: &Path) -> impl Fn(io::Error) -> String {
    move |error| format!("{}: {error}", path.display())
}

/// Returns true if the files are valid, or have been repaired.
fn run(path: &Path, task: Task, is_confirmed: bool) -> Result<bool, String> {
    let _locks = match task {
        Task::Check => Vec::new(),
        _ => check::lock(&FileSystem, path).map_err(with_path(path))?,
    };
    let until = if let Task::TruncateTo(time) = task { Some(time) } else { None };
    let mut reports = Vec::new();
    for file in check::files(&FileSystem, path).map_err(with_path(path))? {
        let report =
            check::check(&FileSystem, command_table(), &file, until).map_err(with_path(&file))?;
        describe(&report);
        reports.push(report);
    }
    match until {
        Some(time) => truncate_to(time, &reports),
        None => repair(&reports, task == Task::Fix, is_confirmed),
    }
}

fn repair(reports: &[FileReport], should_fix: bool, is_confirmed: bool) -> Result<bool, String> {
    let sound = reports.iter().take_while(|report| report.problem.is_none()).count();
    let [damaged @ FileReport { problem: Some(problem), .. }, later @ ..] = &reports[sound..]
    else {
        return Ok(true);
    };
    let Some(cut) = problem.cut else {
        say!("No cut can mend this.");
        return Ok(false);
    };
    let (name, dropped) = (damaged.path.display(), damaged.len - problem.offset);
    say!(
        "A fix would shrink {name} to {} bytes, and drop the {dropped} after them.",
        problem.offset
    );
    if !problem.is_torn {
        say!("Those may hold transactions that were acknowledged.");
    }
    for report in later.iter().filter(|report| report.len > 0) {
        say!("It would also empty {}, and drop {} bytes.", report.path.display(), report.len);
    }
    if !should_fix {
        say!("Run with --fix to do that.");
        return Ok(false);
    }
    if !is_confirmed && !confirm() {
        say!("Nothing was changed.");
        return Ok(false);
    }
    truncate(damaged, cut, later)
}

fn truncate_to(time: i64, reports: &[FileReport]) -> Result<bool, String> {
    if let Some(taken) =
        reports.iter().filter_map(|report| report.taken_at).find(|taken| *taken > time)
    {
        return Err(format!("The log was rewritten at {taken}, so it cannot go back to {time}."));
    }
    for (index, report) in reports.iter().enumerate() {
        match (report.first_late, &report.problem) {
            (Some(cut), _) => return truncate(report, cut, &reports[index + 1..]),
            (None, Some(_)) => return Err("The log cannot be read as far as that time.".into()),
            (None, None) => {}
        }
    }
    if !reports.iter().any(|report| report.has_times) {
        return Err("The log has no times. They are written with aof-timestamp-enabled yes.".into());
    }
    say!("The log has no write after {time}. Nothing was changed.");
    Ok(true)
}

fn truncate(file: &FileReport, cut: check::Cut, later: &[FileReport]) -> Result<bool, String> {
    for backup in check::truncate(&FileSystem, file, cut, later).map_err(with_path(&file.path))? {
        say!("Kept a backup in {}", backup.display());
    }
    say!("Successfully truncated {}", file.path.display());
    Ok(true)
}

fn describe(report: &FileReport) {
    let FileReport { path, len, keys, transactions, problem, .. } = report;
    let (name, contents) = (path.display(), format!("{keys} keys and {transactions} units"));
    match problem {
        None => say!("{name} is valid: {len} bytes with {contents}"),
        Some(problem) => {
            let state = if problem.is_torn { "has a torn tail" } else { "cannot be read on" };
            say!(
                "{name} {state} at offset {}, after {contents}: {}",
                problem.offset,
                problem.cause
            );
        }
    }
}

fn confirm() -> bool {
    let _ = write!(io::stdout(), "Continue? [y/N]: ").and_then(|()| io::stdout().flush());
    let mut answer = String::new();
    io::stdin().read_line(&mut answer).is_ok() && answer.trim_start().starts_with(['y', 'Y'])
}
