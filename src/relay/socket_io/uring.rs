//! The main backend: one io_uring, with a multishot receive on each socket into a ring of buffers.
//!
//! The ring defers its task work, so the kernel writes into the buffers only while this thread is in
//! `io_uring_enter`, which takes `&mut self`. That is what makes it sound to lend them out in between.

use std::io;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::Duration;

use io_uring::types::{BufRingEntry, CancelBuilder, Fd, Fixed, RecvMsgOut, SubmitArgs, Timespec};
use io_uring::{EnterFlags, IoUring, cqueue, opcode, squeue};
use nix::errno::Errno;
use nix::libc;
use nix::sys::eventfd::EventFd;

use super::backend::{ADDRESS_SIZE, BUFFER_SIZE, Backend, Received, SendFailure, WorkerSetup, route_from};
use super::send_headers::{SendHeaders, zeroed_header};
use crate::relay::batch::{Batch, Span};
use crate::relay::route::SocketId;
use crate::relay::{BackendChoice, Sockets};

const SUBMISSIONS: u32 = 512;
const MAX_BUFFERS: usize = 4096;
const BUFFER_GROUP: u16 = 0;
/// This many completions end the batching window early.
const FULL_BATCH: usize = 64;
/// The overall timeout of a wait. Without a longer timeout beside it, io_uring's minimum wait acts as a plain timeout.
const IDLE_WAIT: Duration = Duration::from_secs(5);

/// The user data of the poll on the wake-up eventfd. The user data of a receive contains the socket's port, which is
/// never zero.
const WAKE_TOKEN: u64 = 0;
/// The user data of a send is this value plus the index of the run.
const SEND: u64 = 1 << 32;

/// The entries of the buffer ring. The kernel requires them on a page boundary, and no host has pages larger than this
/// alignment.
#[repr(C, align(65536))]
struct BufferRing([BufRingEntry; MAX_BUFFERS]);

/// The [`Backend`] on io_uring.
pub struct UringBackend {
    ring: IoUring,
    sockets: Arc<Sockets>,
    wake_fd: Arc<EventFd>,
    window: Duration,
    memory: Vec<u8>,
    /// Has one element. A `Vec`, unlike a `Box`, may be moved while the kernel points into its contents.
    entries: Vec<BufferRing>,
    mask: u16,
    tail: u16,
    /// Has one element, which tells each receive how much room to leave for the source address.
    header_template: Vec<libc::msghdr>,
    /// The IDs of the buffers that the current batch uses.
    used_buffers: Vec<u16>,
    /// The user data of the multishot requests that have ended and must be submitted again.
    disarmed: Vec<u64>,
    /// The receives that completed during a send.
    early_receives: Vec<cqueue::Entry>,
    messages: SendHeaders,
    has_forwarded: bool,
}

impl UringBackend {
    pub fn new(setup: &WorkerSetup) -> io::Result<Self> {
        let WorkerSetup { sockets, receiving, wake_fd, settings } = setup;
        let buffers = settings.buffers.min(MAX_BUFFERS as u16);
        let ring = IoUring::builder()
            .setup_single_issuer()
            .setup_defer_taskrun()
            .setup_submit_all()
            .setup_cqsize(settings.completions)
            .build(SUBMISSIONS.min(settings.completions))?;
        let descriptors: Vec<_> = sockets.by_index().map(|socket| socket.map_or(-1, AsRawFd::as_raw_fd)).collect();
        ring.submitter().register_files(&descriptors)?;

        let mut header_template = zeroed_header().msg_hdr;
        header_template.msg_namelen = ADDRESS_SIZE as _;
        // SAFETY: an entry holds only integers, for which zero is a valid value.
        let entries = unsafe { Box::<[BufferRing]>::new_zeroed_slice(1).assume_init() }.into_vec();
        let mut disarmed = Vec::with_capacity(receiving.len() + 1);
        disarmed.extend(receiving.iter().map(|id| id.to_bits()).chain([WAKE_TOKEN]));
        let this = Self {
            ring,
            sockets: sockets.clone(),
            wake_fd: wake_fd.clone(),
            window: settings.batching_window,
            memory: vec![0; usize::from(buffers) * BUFFER_SIZE],
            entries,
            mask: buffers - 1,
            tail: 0,
            header_template: vec![header_template],
            used_buffers: (0..buffers).collect(),
            disarmed,
            early_receives: Vec::with_capacity(settings.completions as usize),
            messages: SendHeaders::with_capacity(buffers.into()),
            has_forwarded: false,
        };
        let entries_at = this.entries.as_ptr().addr() as u64;
        // SAFETY: the entries are aligned and large enough, and `drop` unregisters them before they are freed.
        unsafe { this.ring.submitter().register_buf_ring_with_flags(entries_at, buffers, BUFFER_GROUP, 0) }?;
        Ok(this)
    }

    /// Gives the buffers of the previous batch back to the kernel.
    fn return_buffers(&mut self) {
        let entries = self.entries.as_mut_ptr().cast::<BufRingEntry>();
        for id in self.used_buffers.drain(..) {
            // SAFETY: the index is within the ring. The kernel has consumed this entry, because the ring has as many
            // entries as there are buffers, and this buffer is not in the ring.
            let entry = unsafe { &mut *entries.add(usize::from(self.tail & self.mask)) };
            entry.set_addr((self.memory.as_mut_ptr().expose_provenance() + usize::from(id) * BUFFER_SIZE) as u64);
            entry.set_len(BUFFER_SIZE as u32);
            entry.set_bid(id);
            self.tail = self.tail.wrapping_add(1);
        }
        // SAFETY: this is the registered ring, and every entry up to the tail has just been written.
        unsafe { BufRingEntry::publish_tail(entries, self.tail) };
    }

    /// Submits the multishot requests that have ended. A multishot receive can end at any time, for instance when the
    /// buffers run out.
    fn rearm(&mut self) {
        for user_data in self.disarmed.drain(..) {
            let request = match user_data {
                WAKE_TOKEN => opcode::PollAdd::new(Fd(self.wake_fd.as_raw_fd()), libc::POLLIN as _).multi(true).build(),
                id => {
                    let socket = Fixed(self.sockets.index(SocketId::from_bits(id)) as u32);
                    opcode::RecvMsgMulti::new(socket, self.header_template.as_ptr(), BUFFER_GROUP).build()
                }
            };
            // SAFETY: the header template and the eventfd live as long as the ring.
            unsafe { push(&mut self.ring, &request.user_data(user_data)) };
        }
    }

    /// Waits for completions.
    ///
    /// While media flows, the wait ends when the batching window has passed and at least one packet has arrived, or
    /// when a full batch has arrived. Otherwise the first packet ends the wait, so no timer is needed.
    fn wait(&mut self) -> io::Result<()> {
        let (features, (idle_wait, window)) = (self.ring.params(), (IDLE_WAIT.into(), Timespec::from(self.window)));
        let is_batching =
            std::mem::take(&mut self.has_forwarded) && !self.window.is_zero() && self.early_receives.is_empty();
        let (wanted, arguments) = match (is_batching, features.is_feature_min_timeout()) {
            (false, _) => (usize::from(self.early_receives.is_empty()), SubmitArgs::new()),
            (true, true) => {
                (FULL_BATCH, SubmitArgs::new().min_wait_usec(self.window.as_micros() as u32).timespec(&idle_wait))
            }
            // Before Linux 6.12, the wait ends with the window even if no packet has arrived.
            (true, false) => (FULL_BATCH, SubmitArgs::new().timespec(&window)),
        };
        // Without this flag, the kernel counts an idle relay as iowait, as if the host were waiting for its disks.
        let flags = if features.is_feature_no_iowait() { EnterFlags::NO_IOWAIT } else { EnterFlags::empty() };
        match self.ring.submitter().submit_with_args_and_flags(wanted, &arguments, flags) {
            Err(error) if !is_transient(&error) && error.raw_os_error() != Some(libc::ETIME) => Err(error),
            _ => Ok(()),
        }
    }
}

impl Backend for UringBackend {
    fn kind(&self) -> BackendChoice {
        BackendChoice::IoUring
    }

    fn receive(&mut self, received: &mut Vec<Received>) -> io::Result<()> {
        self.return_buffers();
        self.rearm();
        self.wait()?;
        let completions = self.early_receives.drain(..).chain(self.ring.completion());
        for completion in completions.filter(|entry| entry.user_data() < SEND) {
            if !cqueue::more(completion.flags()) {
                self.disarmed.push(completion.user_data());
            }
            let Some(id) = cqueue::buffer_select(completion.flags()) else { continue };
            self.used_buffers.push(id);
            let buffer = &self.memory[usize::from(id) * BUFFER_SIZE..][..completion.result().max(0) as usize];
            let Ok(message) = RecvMsgOut::parse(buffer, &self.header_template[0]) else { continue };
            let start = message.payload_data().as_ptr().addr() - self.memory.as_ptr().addr();
            let span = Span::new(start, message.payload_data().len()).filter(|_| !message.is_payload_truncated());
            let route = route_from(completion.user_data() as u16, message.name_data());
            received.extend(route.map(|route| Received { route, span }));
        }
        Ok(())
    }

    fn bytes(&self, span: Span) -> &[u8] {
        span.of(&self.memory)
    }

    fn send(&mut self, batch: &Batch, failures: &mut Vec<SendFailure>) {
        self.has_forwarded = !batch.packets().is_empty();
        if !self.has_forwarded {
            return;
        }
        for ((run, header), packets) in (0..).zip(self.messages.build(batch, &self.memory)).zip(batch.runs()) {
            let socket = Fixed(self.sockets.index(packets[0].route.socket()) as u32);
            let request =
                opcode::SendMsg::new(socket, &raw const header.msg_hdr).flags(libc::MSG_DONTWAIT as _).build();
            let request = request.flags(squeue::Flags::SKIP_SUCCESS).user_data(SEND + run);
            // SAFETY: with MSG_DONTWAIT, a send has succeeded or failed by the time it has been submitted. `flush` does
            // not return before that, and until then the headers and buffers do not change.
            unsafe { push(&mut self.ring, &request) };
        }
        flush(&mut self.ring);
        for completion in self.ring.completion() {
            match completion.user_data().checked_sub(SEND).map(|run| run as usize) {
                Some(run) if run < batch.runs().len() => {
                    failures.push(SendFailure { run, errno: Errno::from_raw(-completion.result()) })
                }
                Some(_) => {}
                None => self.early_receives.push(completion),
            }
        }
    }
}

impl Drop for UringBackend {
    /// Closing the ring would also do all this, but later and on another thread.
    fn drop(&mut self) {
        let submitter = self.ring.submitter();
        let _ = submitter.register_sync_cancel(Some(Duration::from_secs(1).into()), CancelBuilder::any());
        let _ = submitter.unregister_buf_ring(BUFFER_GROUP);
        let _ = submitter.unregister_files();
    }
}

/// Queues a request, and flushes the submission queue first if it is full.
///
/// # Safety
///
/// The memory to which the request points must stay valid until the request completes.
unsafe fn push(ring: &mut IoUring, request: &squeue::Entry) {
    // SAFETY: the caller guarantees that the request's memory stays valid.
    while unsafe { ring.submission().push(request) }.is_err() {
        flush(ring);
    }
}

/// Returns only when the kernel has consumed every request, because the requests point at memory that is reused.
fn flush(ring: &mut IoUring) {
    while !ring.submission().is_empty() {
        match ring.submit() {
            Err(error) if is_transient(&error) => std::thread::yield_now(),
            // Any other error means that the ring has been closed or torn down.
            submitted => drop(submitted.expect("the ring is open")),
        }
    }
}

fn is_transient(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EINTR | libc::EAGAIN | libc::EBUSY | libc::ENOMEM))
}
