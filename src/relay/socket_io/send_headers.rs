//! Converts a batch into the headers that `sendmsg` takes.
//!
//! A run of several packets gets a control message for UDP segmentation. A run with its own traffic class gets a
//! control message for that class.

use std::mem::offset_of;

use nix::libc;
use socket2::SockAddr;

use crate::relay::batch::{Batch, OutgoingPacket};

/// The `sendmsg` headers of one batch, and the memory to which the headers point.
pub struct SendHeaders {
    headers: Vec<libc::mmsghdr>,
    iovecs: Vec<libc::iovec>,
    destinations: Vec<(SockAddr, ControlMessages)>,
}

/// Two adjacent control messages. A send uses one, both or neither.
#[repr(C)]
struct ControlMessages {
    segment_size: ControlMessage<u16>,
    class: ControlMessage<libc::c_int>,
}

/// One control message. The header's alignment gives it the same padding as `CMSG_SPACE` does.
#[repr(C)]
struct ControlMessage<T> {
    header: libc::cmsghdr,
    value: T,
}

impl SendHeaders {
    pub fn with_capacity(packets: usize) -> Self {
        let (headers, iovecs) = (Vec::with_capacity(packets), Vec::with_capacity(packets));
        Self { headers, iovecs, destinations: Vec::with_capacity(packets) }
    }

    /// Builds one header for each run. The headers point into `self` and `memory`, so neither may change until the
    /// kernel has read the headers.
    pub fn build(&mut self, batch: &Batch, memory: &[u8]) -> &mut [libc::mmsghdr] {
        self.iovecs.clear();
        self.iovecs.extend(batch.packets().iter().map(|packet| {
            let bytes = packet.span.of(memory);
            libc::iovec { iov_base: bytes.as_ptr().cast_mut().cast(), iov_len: bytes.len() }
        }));
        self.destinations.clear();
        self.destinations.extend(batch.runs().map(|run| (run[0].route.peer().into(), ControlMessages::of(&run[0]))));

        let mut iovecs = &self.iovecs[..];
        self.headers.clear();
        self.headers.extend(batch.runs().zip(&self.destinations).map(|(run, (address, controls))| {
            let run_iovecs;
            (run_iovecs, iovecs) = iovecs.split_at(run.len());
            let mut message = zeroed_header();
            let header = &mut message.msg_hdr;
            (header.msg_name, header.msg_namelen) = (address.as_ptr().cast_mut().cast(), address.len());
            (header.msg_iov, header.msg_iovlen) = (run_iovecs.as_ptr().cast_mut(), run_iovecs.len() as _);
            let (is_segmented, is_marked) = (run.len() > 1, run[0].class.is_some());
            let skipped = if is_segmented { 0 } else { offset_of!(ControlMessages, class) };
            let end = if is_marked { size_of::<ControlMessages>() } else { offset_of!(ControlMessages, class) };
            if skipped < end {
                header.msg_control = std::ptr::from_ref(controls).wrapping_byte_add(skipped).cast_mut().cast();
                header.msg_controllen = (end - skipped) as _;
            }
            message
        }));
        &mut self.headers
    }
}

impl ControlMessages {
    fn of(first: &OutgoingPacket) -> Self {
        let (level, option) = if first.route.peer_ip.is_ipv4() {
            (libc::IPPROTO_IP, libc::IP_TOS)
        } else {
            (libc::IPPROTO_IPV6, libc::IPV6_TCLASS)
        };
        Self {
            segment_size: ControlMessage::new(libc::SOL_UDP, libc::UDP_SEGMENT, first.span.len() as u16),
            class: ControlMessage::new(level, option, first.class.map_or(0, |class| class.0.into())),
        }
    }
}

impl<T> ControlMessage<T> {
    fn new(level: libc::c_int, option: libc::c_int, value: T) -> Self {
        // SAFETY: `cmsghdr` holds only integers, for which zero is a valid value.
        let mut header: libc::cmsghdr = unsafe { std::mem::zeroed() };
        header.cmsg_len = (size_of::<libc::cmsghdr>() + size_of::<T>()) as _;
        (header.cmsg_level, header.cmsg_type) = (level, option);
        Self { header, value }
    }
}

pub fn zeroed_header() -> libc::mmsghdr {
    // SAFETY: `mmsghdr` holds only integers and raw pointers, for which zero is a valid value.
    unsafe { std::mem::zeroed() }
}
