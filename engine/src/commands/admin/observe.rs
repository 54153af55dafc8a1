//! MONITOR, SLOWLOG, COMMANDLOG and LATENCY.

mod graph;
mod logs;

use std::collections::BTreeMap;

use tuttidb_store::error::Result;

use crate::spec::Args;
use crate::transaction::help;
use crate::transaction::{Context, commands};

commands! { SERVER;
    "monitor" 1 monitor [ADMIN NOSCRIPT LOADING STALE NO_MULTI ENDS_BATCH] [] ""
        "Streams every command that runs.";
    "slowlog" -2 help [] [] "" "Commands on the log of slow commands.";
    "slowlog|get" -2 logs::slowlog_get [ADMIN LOADING STALE] [] "[count]" "Returns the latest slow commands.";
    "slowlog|len" 2 logs::slowlog_len [ADMIN LOADING STALE] [] "" "Counts the slow commands that are kept.";
    "slowlog|reset" 2 logs::slowlog_reset [ADMIN LOADING STALE] [] "" "Forgets the slow commands.";
    "slowlog|help" 2 help [LOADING STALE] [] "" "Lists the subcommands.";
    "commandlog" -2 help [] [] "" "Commands on the logs of slow commands, large requests and large replies.";
    "commandlog|get" 4 logs::commandlog_get [ADMIN LOADING STALE] []
        "count <SLOW | LARGE-REQUEST | LARGE-REPLY>" "Returns the latest commands of a log.";
    "commandlog|len" 3 logs::commandlog_len [ADMIN LOADING STALE] []
        "<SLOW | LARGE-REQUEST | LARGE-REPLY>" "Counts the commands that a log keeps.";
    "commandlog|reset" 3 logs::commandlog_reset [ADMIN LOADING STALE] []
        "<SLOW | LARGE-REQUEST | LARGE-REPLY>" "Empties a log.";
    "commandlog|help" 2 help [LOADING STALE] [] "" "Lists the subcommands.";
    "latency" -2 help [] [] "" "Commands on how long commands take.";
    "latency|latest" 2 latest [ADMIN NOSCRIPT LOADING STALE] [] "" "Returns each event's latest and worst spike.";
    "latency|history" 3 history [ADMIN NOSCRIPT LOADING STALE] [] "event" "Returns an event's spikes.";
    "latency|graph" 3 graph::graph [ADMIN NOSCRIPT LOADING STALE] [] "event" "Draws an event's spikes as text.";
    "latency|reset" -2 reset [ADMIN NOSCRIPT LOADING STALE] [] "[event [event ...]]" "Forgets spikes.";
    "latency|doctor" 2 doctor [ADMIN NOSCRIPT LOADING STALE] [] "" "Sums up the spikes in words.";
    "latency|histogram" -2 histogram [ADMIN NOSCRIPT LOADING STALE] [] "[command [command ...]]"
        "Counts the calls of commands by their duration.";
    "latency|help" 2 help [LOADING STALE] [] "" "Lists the subcommands.";
}

fn monitor(cx: &mut Context, args: Args) -> Result {
    cx.require_socket(args)?;
    cx.server.clients.monitors.insert(cx.session.id);
    cx.session.is_monitor = true;
    cx.out.ok();
    Ok(())
}

fn latest(cx: &mut Context, _: Args) -> Result {
    cx.out.array(cx.server.telemetry.latency.spikes.len());
    for (event, spikes) in &cx.server.telemetry.latency.spikes {
        let (time, millis) = spikes.samples.back().copied().unwrap_or_default();
        cx.out.array(4);
        cx.out.field(event).int(time);
        cx.out.int(millis);
        cx.out.int(spikes.worst);
    }
    Ok(())
}

fn history(cx: &mut Context, args: Args) -> Result {
    let spikes = cx.server.telemetry.latency.spikes.get(&*String::from_utf8_lossy(args[2]));
    cx.out.array(spikes.map_or(0, |spikes| spikes.samples.len()));
    for (time, millis) in spikes.iter().flat_map(|spikes| &spikes.samples) {
        cx.out.array(2);
        cx.out.int(*time);
        cx.out.int(*millis);
    }
    Ok(())
}

fn reset(cx: &mut Context, args: Args) -> Result {
    let (spikes, names) = (&mut cx.server.telemetry.latency.spikes, &args[2..]);
    let is_named = |event: &str| names.is_empty() || names.contains(&event.as_bytes());
    let (forgotten, kept): (BTreeMap<_, _>, _) =
        std::mem::take(spikes).into_iter().partition(|(event, _)| is_named(event));
    *spikes = kept;
    cx.out.int(forgotten.len());
    cx.on_rollback(|server| server.telemetry.latency.spikes.extend(forgotten));
    Ok(())
}

fn doctor(cx: &mut Context, _: Args) -> Result {
    let events = cx.server.telemetry.latency.spikes.iter().map(|(event, spikes)| {
        format!(
            "{event}: {} spikes, the worst of {} ms. See SLOWLOG GET.\n",
            spikes.samples.len(),
            spikes.worst
        )
    });
    match (events.collect::<String>().as_str(), cx.server.settings.latency_monitor_threshold) {
        ("", 0) => cx.out.verbatim("Spikes are not recorded. Set latency-monitor-threshold.\n"),
        ("", _) => cx.out.verbatim("No spike has been recorded.\n"),
        (report, _) => cx.out.verbatim(report),
    }
    Ok(())
}

fn histogram(cx: &mut Context, args: Args) -> Result {
    let mut is_named = vec![args.len() == 2; cx.server.commands().all().len()];
    for command in args[2..].iter().filter_map(|name| cx.server.commands().find(name)) {
        if !std::mem::replace(&mut is_named[command.id], true) {
            cx.server.commands().subcommands(command).for_each(|sub| is_named[sub.id] = true);
        }
    }
    let all = cx.server.commands().all().iter().zip(&cx.server.telemetry.stats.commands);
    let shown: Vec<_> =
        all.filter(|(command, stats)| is_named[command.id] && stats.durations.count > 0).collect();
    cx.out.map(shown.len());
    for (command, stats) in shown {
        cx.out.field(command.name).map(2);
        cx.out.field("calls").int(stats.durations.count);
        let filled = || stats.durations.buckets().filter(|(_, count)| *count > 0);
        cx.out.field("histogram_usec").map(filled().count());
        let mut so_far = 0;
        for (bound, count) in filled() {
            so_far += count;
            cx.out.int(bound);
            cx.out.int(so_far);
        }
    }
    Ok(())
}
