//! Replicated groups, with each member a process of its own.

#![cfg(feature = "group")]

#[path = "../support/mod.rs"]
mod support;

// The generator of random commands, and the reader of whole data sets.
#[allow(dead_code)]
#[path = "../random/arguments.rs"]
mod arguments;
#[allow(dead_code)]
#[path = "../random/compare.rs"]
mod compare;
#[allow(dead_code)]
#[path = "../random/contents.rs"]
mod contents;
#[allow(dead_code)]
#[path = "../random/generator.rs"]
mod generator;
#[allow(dead_code)]
#[path = "../random/sample.rs"]
mod sample;

mod catch_up;
mod commands;
mod copies;
mod damage;
#[cfg(feature = "metrics")]
mod disks;
mod faults;
mod fixtures;
mod founding;
mod histories;
mod load;
mod majority;
mod membership;
mod messages;
mod min_replicas;
mod odd_moments;
mod pauses;
mod priority;
mod reports;
mod saves;
mod scripts;
mod strangers;
mod transfer;

use contents::{Contents, Detail};
use support::assert_has;
use support::group::{Group, Member};

/// Quick elections, but not so quick that a busy machine causes one.
const QUICK: &[&str] = &["--group-election-timeout", "200"];
/// For a test that keeps an unoptimized member busy, or that needs a leader to outlive its majority.
const PATIENT: &[&str] = &["--group-election-timeout", "600"];

fn contents(member: &Member) -> Contents {
    Contents::of(member.client(), Detail::Persisted)
}

/// Waits for the group to settle, and returns the data that every started member must then have.
#[track_caller]
fn agreed_contents(group: &Group) -> Contents {
    let expected = contents(&group[group.settle()]);
    for member in group.started() {
        expected.assert_same(&contents(member), &format!("on {}", member.group_address));
    }
    expected
}
