//! CLIENT subcommands and the ACL log, where a golden case is not enough: client IDs, unanswered
//! commands and replies that vary.

use crate::support::Server;

#[test]
fn invalidations_are_redirected_until_their_reader_goes() {
    let server = Server::start();
    let [mut cache, mut reader, mut writer] = [(); 3].map(|()| server.client());
    let id = reader.int("CLIENT ID");
    reader.run("SUBSCRIBE __redis__:invalidate");
    cache.run(&format!("HELLO 3\nCLIENT TRACKING ON REDIRECT {id}\nMGET a b"));
    writer.run("SET a 1");
    assert_eq!(reader.read_text(), "*3 $7 message $20 __redis__:invalidate *1 $1 a");
    writer.run(&format!("CLIENT KILL ID {id}\nSET b 1"));
    assert_eq!(cache.read_text(), format!(">2 $21 tracking-redir-broken :{id}"));
}

#[test]
fn client_unblock_ends_a_wait_as_asked() {
    let server = Server::start();
    let [mut client, mut waiter] = [(); 2].map(|()| server.client());
    let id = waiter.int("CLIENT ID");
    let error = "-UNBLOCKED client unblocked via CLIENT UNBLOCK";
    for (reason, reply) in [("TIMEOUT", "*-1"), ("ERROR", error)] {
        waiter.send("BLPOP l 0");
        client.wait_for_info("blocked_clients", "1");
        assert_eq!(client.int(&format!("CLIENT UNBLOCK {id} {reason}")), 1);
        assert_eq!(waiter.read_text(), reply);
    }
}

#[test]
fn a_denial_at_exec_is_logged_as_that_of_exec() {
    let server = Server::start();
    let [mut admin, mut user] = [(); 2].map(|()| server.client());
    admin.run("ACL SETUSER u on nopass +@all ~k");
    user.run("AUTH u any\nMULTI\nINCR k");
    admin.run("ACL SETUSER u resetkeys");
    user.run("EXEC");
    let log = admin.run("ACL LOG");
    assert!(log.contains("context $5 multi $6 object $1 k") && log.contains(" cmd=exec "), "{log}");
}

#[test]
fn client_reply_silences_commands_but_runs_them() {
    let server = Server::start();
    let mut client = server.client();
    client.send("CLIENT REPLY SKIP\nINCR n\nINCR n\nCLIENT REPLY OFF\nINCR n\nCLIENT REPLY ON");
    assert_eq!([client.read_text(), client.read_text()], [":2", "+OK"]);
    assert_eq!(client.int("GET n"), 3);
}

#[test]
fn idle_time_starts_again_with_each_use() {
    let server = Server::start();
    let mut client = server.client();
    client.run("SET k v");
    server.advance(5000);
    assert_eq!(client.run("CLIENT NO-TOUCH ON\nGET k\nOBJECT IDLETIME k"), ":5");
    assert_eq!(client.run("CLIENT NO-TOUCH OFF\nGET k\nOBJECT IDLETIME k"), ":0");
}

#[test]
fn a_transaction_behind_a_blocking_command_is_admitted_after_the_wait() {
    for (blocks, wakes) in
        [("BLPOP k 0", "RPUSH k 1"), ("XREAD BLOCK 0 STREAMS k $", "XADD k * f v")]
    {
        let server = Server::start();
        let (mut waiter, mut admin) = (server.client(), server.client());
        admin.run("ACL SETUSER u on nopass ~* +@all");
        waiter.run("AUTH u any");
        waiter.send(&format!("{blocks}\nINCR before\nMULTI\nINCR a\nSET z 2\nEXEC"));
        admin.wait_for_info("blocked_clients", "1");
        admin.run(&format!("ACL SETUSER u -set\n{wakes}"));
        (0..5).for_each(|_| _ = waiter.read());
        assert!(waiter.read_text().starts_with("-EXECABORT"), "{blocks}");
        assert_eq!((admin.int("EXISTS before"), admin.int("EXISTS a")), (1, 0));
    }
}
