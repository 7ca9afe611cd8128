//! A batch in the form that `sendmsg` takes, with UDP segmentation for runs of several packets.

use socket2::SockAddr;

use super::blank_header;
use crate::relay::batch::Batch;

pub struct Messages {
    headers: Vec<libc::mmsghdr>,
    pieces: Vec<libc::iovec>,
    envelopes: Vec<(SockAddr, SegmentSize)>,
}

/// A `UDP_SEGMENT` control message.
#[repr(C)]
struct SegmentSize {
    header: libc::cmsghdr,
    size: u16,
}

impl Messages {
    pub fn with_capacity(packets: usize) -> Self {
        let (headers, pieces) = (Vec::with_capacity(packets), Vec::with_capacity(packets));
        Self { headers, pieces, envelopes: Vec::with_capacity(packets) }
    }

    /// One header for each run. They point into `self` and `memory`, so neither may change until the
    /// kernel has read them.
    pub fn build(&mut self, batch: &Batch, memory: &[u8]) -> &mut [libc::mmsghdr] {
        self.pieces.clear();
        self.pieces.extend(batch.packets().iter().map(|packet| {
            let bytes = packet.span.of(memory);
            libc::iovec { iov_base: bytes.as_ptr().cast_mut().cast(), iov_len: bytes.len() }
        }));
        self.envelopes.clear();
        self.envelopes
            .extend(batch.runs().map(|run| (run[0].route.peer().into(), SegmentSize::new(run[0].span.length))));

        let mut pieces = &self.pieces[..];
        self.headers.clear();
        self.headers.extend(batch.runs().zip(&self.envelopes).map(|(run, (address, segment_size))| {
            let own;
            (own, pieces) = pieces.split_at(run.len());
            let mut message = blank_header();
            let header = &mut message.msg_hdr;
            (header.msg_name, header.msg_namelen) = (address.as_ptr().cast_mut().cast(), address.len());
            (header.msg_iov, header.msg_iovlen) = (own.as_ptr().cast_mut(), own.len() as _);
            if run.len() > 1 {
                header.msg_control = std::ptr::from_ref(segment_size).cast_mut().cast();
                header.msg_controllen = size_of::<SegmentSize>() as _;
            }
            message
        }));
        &mut self.headers
    }
}

impl SegmentSize {
    fn new(size: u16) -> Self {
        // SAFETY: it holds only integers, for which zero is a valid value.
        let mut header: libc::cmsghdr = unsafe { std::mem::zeroed() };
        header.cmsg_len = (size_of::<libc::cmsghdr>() + size_of::<u16>()) as _;
        (header.cmsg_level, header.cmsg_type) = (libc::SOL_UDP, libc::UDP_SEGMENT);
        Self { header, size }
    }
}
