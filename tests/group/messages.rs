//! A subscriber gets no message from before it subscribed, although the log still has it.

use crate::QUICK;
use crate::membership::add;
use crate::support::Client;
use crate::support::group::{Group, Member};

const EVENTS: &[&str] = &["--notify-keyspace-events", "KEA"];

fn subscribe(member: &Member) -> Client {
    let mut client = member.client();
    assert_eq!(client.run("PSUBSCRIBE *"), "*3 $10 psubscribe $1 * :1");
    client
}

fn write_and_publish(group: &Group) {
    group.client().run(&"PUBLISH news old\nINCR n\n".repeat(300));
    group.settle();
}

#[track_caller]
fn assert_next_is_new(group: &Group, mut subscribers: Vec<Client>) {
    group[group.settle()].client().run("PUBLISH news new");
    for subscriber in &mut subscribers {
        assert_eq!(subscriber.read_text(), "*4 $8 pmessage $1 * $4 news $3 new");
    }
}

#[test]
fn a_restarted_member_does_not_deliver_its_log_again() {
    let mut group = Group::start(3, &[QUICK, EVENTS].concat());
    write_and_publish(&group);
    group.members.iter_mut().for_each(Member::kill);
    // Without a majority it applies nothing, so the subscriber is there for all of its log.
    for first in 0..3 {
        group[first].start();
        let subscriber = subscribe(&group[first]);
        group.start_all();
        assert_next_is_new(&group, vec![subscriber]);
        group.members.iter_mut().for_each(Member::kill);
    }
}

#[test]
fn a_new_member_does_not_deliver_what_it_catches_up_on() {
    let mut group = Group::start(3, QUICK);
    write_and_publish(&group);
    let mut new = Member::new(&[QUICK, EVENTS].concat());
    new.start();
    let subscriber = subscribe(&new);
    add(&mut group, new);
    assert_next_is_new(&group, vec![subscriber]);
}
