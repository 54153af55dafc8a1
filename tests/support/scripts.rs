//! Scripts that never end, and the means to kill them.

use super::group::Member;
use super::{Client, assert_has, wait_until};

pub const KILLED: &str = "-ERR Script killed by user";

/// Each way to start an endless script, with the command that kills it. The last reply is the script's.
/// The script first sets `half` and publishes on `news`, if it is given an argument.
pub fn endless(args: &str) -> [(String, &'static str); 4] {
    [
        (format!("EVAL \"{SCRIPT}\" 0 {args}"), "SCRIPT KILL"),
        (format!("EVALSHA {DIGEST} 0 {args}"), "SCRIPT KILL"),
        (format!("FCALL spin 0 {args}"), "FUNCTION KILL"),
        (format!("MULTI\nEVAL \"{SCRIPT}\" 0 {args}\nEXEC"), "SCRIPT KILL"),
    ]
}

const SCRIPT: &str = "if ARGV[1] then redis.call('set', 'half', 1) redis.call('publish', 'news', 1) end while true do end";
const DIGEST: &str = "ec9ed16bea1cb604a292128fb41d65a882b4bde6";

pub fn load_endless(client: &mut Client) {
    let library =
        format!("#!lua name=lib\nredis.register_function('spin', function(_, ARGV) {SCRIPT} end)");
    client.send_words(&["FUNCTION", "LOAD", "REPLACE", &library]);
    assert_eq!(client.read_text(), "$3 lib");
    assert_eq!(client.text(&format!("SCRIPT LOAD \"{SCRIPT}\"")).unwrap(), DIGEST);
}

/// Reads the replies to `requests`, of which the last must tell of a kill.
#[track_caller]
pub fn assert_killed(runner: &mut Client, requests: &str) {
    let replies: Vec<_> = requests.lines().map(|_| runner.read_text()).collect();
    assert_has(replies.last().unwrap(), KILLED);
}

impl Member {
    /// Waits until a script is busy, and kills it with this command.
    #[track_caller]
    pub fn kill_script(&self, kill: &str) {
        let mut client = self.client();
        wait_until("the script is busy", || client.run("PING").starts_with("-BUSY"));
        assert_eq!(client.run(kill), "+OK");
    }
}
