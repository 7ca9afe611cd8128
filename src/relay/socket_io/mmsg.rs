//! The fallback backend: epoll, `recvmmsg` and `sendmmsg`.

use std::io;
use std::os::fd::AsRawFd;
use std::ptr::null_mut;

use nix::errno::Errno;
use nix::libc;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};

use super::backend::{ADDRESS_SIZE, BUFFER_SIZE, Backend, Received, SendFailure, WorkerSetup, route_from};
use super::send_headers::{SendHeaders, zeroed_header};
use crate::relay::BackendChoice;
use crate::relay::batch::{Batch, Span};
use crate::relay::route::SocketId;

/// The epoll token of the wake-up eventfd. A socket's token contains its port, which is never zero.
const WAKE_TOKEN: u64 = 0;
const MAX_READY: usize = 256;
/// The most datagrams that one round reads from one socket, so that a flood on one port leaves buffers for the other
/// ports.
const MAX_BURST: usize = 64;

/// The [`Backend`] for hosts that do not allow io_uring.
pub struct MmsgBackend {
    setup: WorkerSetup,
    epoll: Epoll,
    ready: Vec<EpollEvent>,
    memory: Vec<u8>,
    addresses: Vec<[u8; ADDRESS_SIZE]>,
    iovecs: Vec<libc::iovec>,
    headers: Vec<libc::mmsghdr>,
    messages: SendHeaders,
    /// Whether the next round starts with the batching window. True if the last round forwarded packets and found no
    /// backlog.
    should_batch: bool,
}

impl MmsgBackend {
    pub fn new(setup: WorkerSetup) -> io::Result<Self> {
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        epoll.add(&*setup.wake_fd, EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLET, WAKE_TOKEN))?;
        for (id, socket) in setup.receiving.iter().filter_map(|id| Some((*id, setup.sockets.get(*id)?))) {
            epoll.add(socket, EpollEvent::new(EpollFlags::EPOLLIN, id.to_bits()))?;
        }
        let buffers = usize::from(setup.settings.buffers);
        let mut memory = vec![0; buffers * BUFFER_SIZE];
        let mut addresses = vec![[0; ADDRESS_SIZE]; buffers];
        let (memory_at, addresses_at) = (memory.as_mut_ptr(), addresses.as_mut_ptr());
        let iovec =
            |n: usize| libc::iovec { iov_base: memory_at.wrapping_add(n * BUFFER_SIZE).cast(), iov_len: BUFFER_SIZE };
        let mut iovecs: Vec<_> = (0..buffers).map(iovec).collect();
        let iovecs_at = iovecs.as_mut_ptr();
        let header = |n| {
            let mut message = zeroed_header();
            let header = &mut message.msg_hdr;
            (header.msg_name, header.msg_namelen) = (addresses_at.wrapping_add(n).cast(), ADDRESS_SIZE as _);
            (header.msg_iov, header.msg_iovlen) = (iovecs_at.wrapping_add(n), 1);
            message
        };
        let (headers, ready) = ((0..buffers).map(header).collect(), vec![EpollEvent::empty(); MAX_READY]);
        let messages = SendHeaders::with_capacity(buffers);
        Ok(Self { setup, epoll, ready, memory, addresses, iovecs, headers, messages, should_batch: false })
    }
}

impl Backend for MmsgBackend {
    fn kind(&self) -> BackendChoice {
        BackendChoice::Mmsg
    }

    fn receive(&mut self, received: &mut Vec<Received>) -> io::Result<()> {
        if self.should_batch {
            std::thread::sleep(self.setup.settings.batching_window);
        }
        let ready = match self.epoll.wait(&mut self.ready, EpollTimeout::NONE) {
            Err(Errno::EINTR) => 0,
            ready => ready?,
        };
        let mut used = 0;
        for id in self.ready[..ready].iter().map(|event| SocketId::from_bits(event.data())) {
            let (Some(socket), free_buffers @ 1..) = (self.setup.sockets.get(id), self.iovecs.len() - used) else {
                continue;
            };
            let headers = &mut self.headers[used..][..free_buffers.min(MAX_BURST)];
            let (socket, capacity, flags) = (socket.as_raw_fd(), headers.len() as _, libc::MSG_DONTWAIT as _);
            // SAFETY: each header points at its own address, iovec and buffer, which have the sizes that the header
            // states. Those vectors never grow, and `&mut self` shows that nothing borrows them.
            let count = unsafe { libc::recvmmsg(socket, headers.as_mut_ptr(), capacity, flags, null_mut()) };
            for header in &mut headers[..count.max(0) as usize] {
                header.msg_hdr.msg_namelen = ADDRESS_SIZE as _;
                let span = Span::new(used * BUFFER_SIZE, header.msg_len as usize);
                received.extend(route_from(id.port, &self.addresses[used]).map(|route| Received { route, span }));
                used += 1;
            }
        }
        self.should_batch = (1..MAX_BURST).contains(&used);
        Ok(())
    }

    fn bytes(&self, span: Span) -> &[u8] {
        span.of(&self.memory)
    }

    fn send(&mut self, batch: &Batch, failures: &mut Vec<SendFailure>) {
        self.should_batch &= !batch.packets().is_empty();
        let headers = self.messages.build(batch, &self.memory);
        let mut run = 0;
        while run < headers.len() {
            let id = batch.run(run)[0].route.socket();
            let count = (run..headers.len()).take_while(|next| batch.run(*next)[0].route.socket() == id).count();
            let socket = self.setup.sockets.get(id).map_or(-1, AsRawFd::as_raw_fd);
            // SAFETY: the slice has at least `count` headers, and the memory to which they point has not changed since
            // `build`.
            let sent =
                unsafe { libc::sendmmsg(socket, headers[run..].as_mut_ptr(), count as _, libc::MSG_DONTWAIT as _) };
            if sent < 1 {
                failures.push(SendFailure { run, errno: Errno::last() });
            }
            run += sent.max(1) as usize;
        }
    }
}
