//! A member's Raft node. It is the product's, with openraft inside, on a simulated executor and network.

mod tasks;

use std::cell::RefCell;
use std::future::{poll_fn, ready};
use std::io::{self, ErrorKind};
use std::pin::Pin;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::task::{Context, Poll};

use send_wrapper::SendWrapper;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::{mpsc, watch};
use tuttidb_engine::{GroupEvent, GroupOrder, GroupStatus, Launch};
use tuttidb_group::runtime::Executor;
use tuttidb_group::{Environment, LogLimits, Network, Opening};

use crate::cluster::ledger;
use crate::network::{self, Interface, Stream};
use crate::process::Mailbox;
use crate::time::{Time, note, now, pick, wake_in};
use tasks::Tasks;

/// Each machine's `group-address`, and its place on the network.
pub type Addresses = Rc<RefCell<Vec<(String, Rc<Interface>)>>>;

/// The unit of the free space that a member keeps on its disk.
pub const SPARE: u64 = 2000;

pub struct RaftNode {
    tasks: Rc<Tasks>,
    orders: mpsc::UnboundedSender<GroupOrder>,
    pub status: watch::Receiver<GroupStatus>,
    interface: Rc<Interface>,
}

impl RaftNode {
    pub fn start(
        launch: Launch,
        entry_len: usize,
        addresses: &Addresses,
        mailbox: Mailbox,
    ) -> Self {
        let address = launch.settings.group_address.clone();
        let interface = find(addresses, &address).expect("the machine has an address");
        interface.backlog.replace(Some(Default::default()));
        let limits = LogLimits {
            entry: entry_len,
            segment: pick(&[1000, 10_000]),
            cache: pick(&[0, 1 << 20]),
            kept: pick(&[0, 2000]),
            backlog: pick(&[1000, 1 << 20]),
            spare: SPARE,
        };
        let mailbox = SendWrapper::new(mailbox);
        let tell = move |event| {
            count(&address, &event);
            if let GroupEvent::Status(status) = &event {
                check_memory(&address, status, &limits);
            }
            mailbox.call(|engine| engine.group_event(event));
        };
        let env = Arc::new(Environment { limits, ..Environment::new(launch, tell) });
        let tasks = Tasks::new();
        let sockets = Sockets {
            tasks: Rc::downgrade(&tasks),
            own: interface.clone(),
            all: addresses.clone(),
        };
        let ((orders, taken), (publisher, status)) =
            (mpsc::unbounded_channel(), watch::channel(Default::default()));
        let network = Arc::new(SimulatedNetwork(SendWrapper::new(sockets)));
        tasks.spawn(Box::pin(tuttidb_group::run(env, network, taken, publisher)));
        Self { tasks, orders, status, interface }
    }

    pub fn send(&self, order: GroupOrder) {
        let _ = self.orders.send(order);
    }

    pub fn suspend(&self, duration: Time) {
        self.tasks.suspend(duration);
    }

    pub fn step(&self, has_disk: bool) {
        self.tasks.step();
        if has_disk {
            self.tasks.run_due_jobs();
        }
    }
}

impl Drop for RaftNode {
    fn drop(&mut self) {
        self.tasks.clear();
        self.interface.backlog.take();
    }
}

/// Beside its cache, a member holds only what it has yet to write: as a leader its backlog, and as a
/// follower the appends that are in flight. One of those can take twice an entry's size.
fn check_memory(address: &str, status: &GroupStatus, limits: &LogLimits) {
    let in_flight = 17 * 2 * (limits.entry + 100);
    let (held, bound) =
        (status.cached_log_bytes, (limits.cache + in_flight) as u64 + limits.backlog);
    assert!(held <= bound, "{address} has {held} bytes of its log in memory, and may have {bound}");
}

fn count(address: &str, event: &GroupEvent) {
    match event {
        GroupEvent::Lead { leadership, .. } => {
            note("leadership", format_args!("{address} {leadership:?}"))
        }
        GroupEvent::Committed { entries, .. } => ledger::observe(address, entries),
        GroupEvent::StepDown => note("step down", address),
        GroupEvent::Restored(at, _) if at.index > 0 => {
            note("snapshot restored", format_args!("{address} {at:?}"))
        }
        GroupEvent::Stuck { cause, .. } => {
            note("read-only leader", format_args!("{address} {cause}"))
        }
        GroupEvent::TakeSnapshot(_) => note("compaction", address),
        _ => {}
    }
}

fn find(addresses: &Addresses, address: &str) -> Option<Rc<Interface>> {
    addresses.borrow().iter().find(|(own, _)| own == address).map(|(_, it)| it.clone())
}

struct Sockets {
    tasks: Weak<Tasks>,
    own: Rc<Interface>,
    all: Addresses,
}

impl Sockets {
    fn tasks(&self) -> Rc<Tasks> {
        self.tasks.upgrade().expect("only its own executor uses it")
    }

    fn open(&self, stream: Stream) -> Opening {
        let (tasks, ids) = (self.tasks.clone(), [(); 2].map(|()| self.tasks().next_id()));
        let socket = Socket(SendWrapper::new((Rc::new(stream), tasks)), ids);
        Box::pin(ready(Ok(Box::new(socket) as _)))
    }
}

struct SimulatedNetwork(SendWrapper<Sockets>);

impl Network for SimulatedNetwork {
    fn dial(&self, address: &str) -> Opening {
        let to = find(&self.0.all, address).filter(|to| to.backlog.borrow().is_some());
        let Some(to) = to else { return Box::pin(ready(Err(ErrorKind::ConnectionRefused.into()))) };
        let [near, far] = network::connect(&self.0.own, &to);
        to.backlog.borrow_mut().as_mut().unwrap().push_back(far);
        self.0.open(near)
    }

    fn accept(&self) -> Pin<Box<dyn Future<Output = (String, Opening)> + Send + '_>> {
        let id = self.0.tasks().next_id();
        Box::pin(poll_fn(move |task| {
            let own = self.0.own.clone();
            if let Some(stream) = own.backlog.borrow_mut().as_mut().and_then(|it| it.pop_front()) {
                return Poll::Ready(("a machine".into(), self.0.open(stream)));
            }
            let has_caller = move || own.backlog.borrow().as_ref().is_some_and(|it| !it.is_empty());
            self.0.tasks().wake_when(id, has_caller, task);
            Poll::Pending
        }))
    }
}

/// A stream that wakes its reader and its writer, with the ids under which it does.
struct Socket(SendWrapper<(Rc<Stream>, Weak<Tasks>)>, [u64; 2]);

impl AsyncRead for Socket {
    fn poll_read(
        self: Pin<&mut Self>,
        task: &mut Context,
        to: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        let (stream, tasks) = &*self.0;
        let received = stream.receive(to.remaining()).map_ok(|bytes| to.put_slice(&bytes));
        if let (Poll::Pending, Some(tasks)) = (&received, tasks.upgrade()) {
            let stream = Rc::downgrade(stream);
            tasks.wake_when(
                self.1[0],
                move || stream.upgrade().is_none_or(|it| it.is_readable()),
                task,
            );
        }
        received
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        self: Pin<&mut Self>,
        task: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let (stream, tasks) = &*self.0;
        let writable_at = stream.writable_at();
        if let Some(tasks) = tasks.upgrade().filter(|_| writable_at > now()) {
            wake_in(writable_at - now());
            tasks.wake_when(self.1[1], move || now() >= writable_at, task);
            return Poll::Pending;
        }
        Poll::Ready(Stream::write(stream, bytes))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
