//! ACL: managing users.

use std::sync::Arc;

use tuttidb_proto::ReplyWriter;
use tuttidb_store::error::{Error, Result};

use crate::access::acl::{CATEGORIES, DEFAULT_USER, Rules, Selector};
use crate::spec::{Args, args};
use crate::transaction::help;
use crate::transaction::{Context, commands};

commands! { SERVER;
    "acl" -2 help [] [] "" "Commands on users.";
    "acl|setuser" -3 setuser [ADMIN NOSCRIPT LOADING STALE NO_UNDO ENDS_BATCH] []
        "username [rule [rule ...]]" "Creates or changes a user. If one rule is invalid, none is applied.";
    "acl|getuser" 3 getuser [ADMIN NOSCRIPT LOADING STALE] [] "username" "Describes a user.";
    "acl|deluser" -3 deluser [ADMIN NOSCRIPT LOADING STALE NO_UNDO ENDS_BATCH] []
        "username [username ...]" "Deletes users, and ends their connections.";
    "acl|list" 2 list [ADMIN NOSCRIPT LOADING STALE] [] "" "Returns each user as a line of an ACL file.";
    "acl|users" 2 users [ADMIN NOSCRIPT LOADING STALE] [] "" "Returns the names of the users.";
    "acl|whoami" 2 whoami [NOSCRIPT LOADING STALE] [] "" "Returns the connection's user.";
    "acl|cat" -2 cat [NOSCRIPT LOADING STALE] [] "[category]"
        "Returns the categories, or the commands of one.";
    "acl|genpass" -2 genpass [NOSCRIPT LOADING STALE] [] "[bits]" "Returns a random password.";
    "acl|dryrun" -4 dryrun [ADMIN NOSCRIPT LOADING STALE] [] "username command [arg [arg ...]]"
        "Tells whether a user may run a command.";
    "acl|log" -2 log [ADMIN NOSCRIPT LOADING STALE] [] "[count | RESET]"
        "Returns or forgets the latest denials.";
    "acl|load" 2 load [ADMIN NOSCRIPT LOADING STALE NO_UNDO ENDS_BATCH] [] ""
        "Replaces the users with those of the ACL file.";
    "acl|save" 2 save [ADMIN NOSCRIPT LOADING STALE NO_UNDO] [] "" "Writes the users to the ACL file.";
    "acl|help" 2 help [LOADING STALE] [] "" "Lists the subcommands.";
}

fn setuser(cx: &mut Context, args: Args) -> Result {
    let name = str::from_utf8(args[2]).map_err(|_| Error::new("ERR Usernames must be UTF-8"))?;
    if name.is_empty() || name.contains(|c: char| c.is_whitespace() || c == '\0') {
        return Err(Error::new("ERR Usernames can't contain spaces or null characters"));
    }
    let all_channels = cx.server.settings.acl_pubsub_default;
    let user = cx.server.acl.users.get(name);
    let mut rules = user.map_or_else(
        || Rules::new(cx.server.commands(), all_channels),
        |user| user.rules().clone(),
    );
    rules.apply_all(&args[3..], all_channels).map_err(|cause| format!("ERR {cause}"))?;
    cx.server.acl.set(name, rules);
    close_revoked_clients(cx);
    cx.out.ok();
    Ok(())
}

/// Closes each connection whose user was deleted, or may no longer access a channel that the
/// connection subscribes to.
fn close_revoked_clients(cx: &mut Context) {
    let mut sessions = cx.sessions();
    sessions.retain(|session| {
        let (user, rules) = (&session.auth.user, session.auth.user.rules());
        let may_access = |(channel, is_pattern)| {
            rules.selectors().any(|s| s.allows_channel(channel, is_pattern))
        };
        let exists = cx.server.acl.users.get(&user.name).is_some_and(|own| Arc::ptr_eq(own, user));
        !session.is_replaying && (!exists || !session.subscriptions.all().all(may_access))
    });
    let victims: Vec<_> = sessions.iter().map(|session| session.id).collect();
    victims.into_iter().for_each(|victim| cx.kill(victim));
}

fn getuser(cx: &mut Context, args: Args) -> Result {
    let permissions = |out: &mut ReplyWriter, selector: &Selector| {
        out.field("commands").bulk(selector.describe_commands());
        out.field("keys").bulk(selector.describe_keys());
        out.field("channels").bulk(selector.describe_channels());
    };
    let Some(rules) = cx.server.acl.find(args[2]).map(|user| user.rules()) else {
        cx.out.null();
        return Ok(());
    };
    cx.out.map(6);
    cx.out.field("flags").set(rules.flags().len());
    rules.flags().iter().for_each(|flag| cx.out.bulk(flag));
    cx.out.field("passwords").bulks(rules.passwords.iter().map(|hash| hash.hex()));
    permissions(cx.out, &rules.root);
    cx.out.field("selectors").array(rules.others.len());
    for selector in &rules.others {
        cx.out.map(3);
        permissions(cx.out, selector);
    }
    Ok(())
}

fn deluser(cx: &mut Context, args: Args) -> Result {
    if args[2..].contains(&DEFAULT_USER.as_bytes()) {
        return Err(Error::new("ERR The 'default' user cannot be removed"));
    }
    let names = args[2..].iter().filter_map(|name| str::from_utf8(name).ok());
    cx.out.int(names.filter(|name| cx.server.acl.users.remove(*name).is_some()).count());
    close_revoked_clients(cx);
    Ok(())
}

fn list(cx: &mut Context, _: Args) -> Result {
    cx.out.bulks(cx.server.acl.users.values().map(|user| user.describe()));
    Ok(())
}

fn users(cx: &mut Context, _: Args) -> Result {
    cx.out.bulks(cx.server.acl.users.keys());
    Ok(())
}

fn whoami(cx: &mut Context, _: Args) -> Result {
    cx.out.bulk(&cx.session.auth.user.name);
    Ok(())
}

/// Returns the argument of a subcommand that takes at most one.
fn optional_argument<'a>(args: Args<'a>) -> Result<Option<&'a [u8]>> {
    if args.len() > 3 { Err(Error::subcommand(args)) } else { Ok(args.get(2).copied()) }
}

fn cat(cx: &mut Context, args: Args) -> Result {
    let Some(name) = optional_argument(args)? else {
        cx.out.bulks(CATEGORIES);
        return Ok(());
    };
    let category = CATEGORIES.iter().find(|known| name.eq_ignore_ascii_case(known.as_bytes()));
    let shown = &name[..name.len().min(128)];
    let category = category.ok_or_else(|| Error::quoting("ERR Unknown category '", shown, "'"))?;
    let members =
        cx.server.commands().all().iter().filter(|c| c.categories().any(|own| own == *category));
    cx.out.bulks(members.map(|command| command.name).collect::<Vec<_>>());
    Ok(())
}

fn genpass(cx: &mut Context, args: Args) -> Result {
    let bits @ 1..=4096 = optional_argument(args)?.map_or(Ok(256), args::int)? else {
        return Err(Error::new(
            "ERR ACL GENPASS argument must be the number of bits for the output password, a \
             positive number up to 4096",
        ));
    };
    let mut bytes = [0; 512];
    getrandom::fill(&mut bytes).map_err(|error| format!("ERR no randomness to be had: {error}"))?;
    cx.out.bulk(&hex::encode(bytes)[..(bits as usize).div_ceil(4)]);
    Ok(())
}

fn dryrun(cx: &mut Context, args: Args) -> Result {
    let user = cx.server.acl.find(args[2]);
    let user = user.ok_or_else(|| Error::quoting("ERR User '", args[2], "' not found"))?;
    let unknown = || Error::quoting("ERR Command '", args[3], "' not found");
    let words = cx.server.admission.renames.restore(args[3..].iter().copied());
    let words = words.map_err(|_| unknown())?;
    let command = cx
        .server
        .commands()
        .resolve(words.iter().copied())
        .map_err(|unresolved| unresolved.command.map_or_else(unknown, |_| unresolved.error))?;
    match user.check(command, &words) {
        Ok(()) => cx.out.ok(),
        Err(denial) => cx.out.bulk(denial.explain(user)),
    }
    Ok(())
}

fn log(cx: &mut Context, args: Args) -> Result {
    let entries = &mut cx.server.acl.log.entries;
    let count = match optional_argument(args)? {
        Some(word) if word.eq_ignore_ascii_case(b"reset") => {
            let forgotten = std::mem::take(entries);
            cx.on_rollback(|server| {
                server.acl.log.entries.extend(forgotten);
                server.acl.log.entries.truncate(server.settings.acllog_max_len);
            });
            cx.out.ok();
            return Ok(());
        }
        count => count.map_or(Ok(10), args::int)?.clamp(0, entries.len() as i64) as usize,
    };
    cx.out.array(count);
    for entry in entries.iter().take(count) {
        cx.out.map(10);
        cx.out.field("count").int(entry.count);
        cx.out.field("reason").bulk(entry.reason.name());
        cx.out.field("context").bulk(entry.context);
        cx.out.field("object").bulk(&entry.object);
        cx.out.field("username").bulk(&entry.user);
        cx.out.field("age-seconds").double((cx.store.now - entry.updated).max(0) as f64 / 1000.0);
        cx.out.field("client-info").bulk(entry.client.trim_end());
        cx.out.field("entry-id").int(entry.id);
        cx.out.field("timestamp-created").int(entry.created);
        cx.out.field("timestamp-last-updated").int(entry.updated);
    }
    Ok(())
}

fn require_file(cx: &Context) -> Result {
    const NO_FILE: Error = Error::new(
        "ERR This Redis instance is not configured to use an ACL file. Set 'aclfile', or keep the \
         users in the settings file with CONFIG REWRITE.",
    );
    if cx.server.settings.aclfile.is_empty() { Err(NO_FILE) } else { Ok(()) }
}

fn load(cx: &mut Context, _: Args) -> Result {
    require_file(cx)?;
    cx.server.load_users().map_err(|cause| format!("ERR {cause}. No user was changed."))?;
    close_revoked_clients(cx);
    cx.out.ok();
    Ok(())
}

fn save(cx: &mut Context, _: Args) -> Result {
    require_file(cx)?;
    let lines = cx.server.acl.users.values().flat_map(|user| [user.describe(), b"\n".into()]);
    let saved = crate::disk::replace_private_file(
        cx.server.settings.locate(&cx.server.settings.aclfile).as_ref(),
        &lines.collect::<Vec<_>>().concat(),
        true,
    );
    saved.map_err(|error| format!("ERR There was an error trying to save the ACLs: {error}"))?;
    cx.out.ok();
    Ok(())
}
