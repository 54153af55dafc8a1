//! Clients that count up under TX.ONCE on whichever member leads, while a test changes the group.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use crate::agreed_contents;
use crate::support::group::{Group, Probe};
use crate::support::{Reply, TIMEOUT, wait_until};

const CLIENTS: usize = 2;

#[derive(Default)]
struct Shared {
    counts: [AtomicI64; CLIENTS],
    stops: AtomicBool,
}

pub struct Load {
    shared: Arc<Shared>,
    threads: Vec<JoinHandle<()>>,
}

impl Load {
    pub fn on(group: &Group) -> Self {
        Self::at(group.members.iter().map(|member| member.address).collect())
    }

    pub fn at(addresses: Vec<SocketAddr>) -> Self {
        let shared = Arc::<Shared>::default();
        let spawn = |client| {
            let (shared, addresses) = (Arc::clone(&shared), addresses.clone());
            thread::spawn(move || count(&shared, client, &addresses))
        };
        let load = Self { threads: (0..CLIENTS).map(spawn).collect(), shared };
        load.wait_for_progress();
        load
    }

    pub fn acknowledged(&self, client: usize) -> i64 {
        self.shared.counts[client].load(SeqCst)
    }

    #[track_caller]
    pub fn wait_for_progress(&self) {
        for client in 0..CLIENTS {
            let goal = self.acknowledged(client) + 10;
            wait_until("writes go on", || {
                assert!(!self.threads[client].is_finished(), "a client has failed");
                self.acknowledged(client) >= goal
            });
        }
    }

    /// Stops the clients, and checks that every member has each acknowledged write.
    #[track_caller]
    pub fn finish(mut self, group: &Group) {
        self.wait_for_progress();
        self.shared.stops.store(true, SeqCst);
        self.threads.drain(..).for_each(|thread| thread.join().unwrap());
        agreed_contents(group);
        for client in 0..CLIENTS {
            // The last one may have lost its reply.
            let unanswered =
                group.client().int(&format!("GET count:{client}")) - self.acknowledged(client);
            assert!(matches!(unanswered, 0 | 1), "the count is off by {unanswered}");
        }
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.shared.stops.store(true, SeqCst);
    }
}

/// Each reply must be the next number, so a lost or doubled write shows at once.
fn count(shared: &Shared, client: usize, addresses: &[SocketAddr]) {
    let (mut addresses, mut probe) = (addresses.iter().cycle(), None);
    while !shared.stops.load(SeqCst) {
        thread::sleep(Duration::from_millis(1));
        probe = probe.or_else(|| Probe::connect(*addresses.next()?, TIMEOUT));
        let next = shared.counts[client].load(SeqCst) + 1;
        let lines = format!(
            "MULTI\nTX.ONCE receipt:{client}:{next} 3600\nINCR count:{client}\n\
             DEL receipt:{client}:{}\nEXEC",
            next - 1
        );
        match probe.as_mut().and_then(|probe| probe.run(&lines)) {
            Some(Reply::Array(replies)) => {
                assert_eq!(replies[1], Reply::Int(next));
                shared.counts[client].store(next, SeqCst);
            }
            _ => probe = None,
        }
    }
}
