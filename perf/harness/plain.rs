//! The baseline for fan-out: the simplest possible relay, with epoll, `recvfrom` and one `sendto` for each viewer. This
//! relay does no RTP processing and makes no checks.

use std::net::{Ipv4Addr, SocketAddr};

use callout::internals::transport::bind_udp;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};

use crate::error::Result;
use crate::servers::loopback;

/// Group `n` is the devices from `n * size` on, and the first of them sends.
#[derive(Clone, Copy, clap::Args)]
pub struct Groups {
    pub count: u32,
    pub size: u32,
}

impl Groups {
    pub fn devices(self) -> u32 {
        self.count * self.size
    }
}

pub fn device_address(device: u32) -> SocketAddr {
    (Ipv4Addr::from_bits(Ipv4Addr::new(127, 1, 0, 1).to_bits() + device), 4000).into()
}

/// The plain relay's port for a device. These ports are outside Callout's range, because io_uring releases Callout's
/// ports only some time after Callout has exited.
pub fn port_of(device: u32) -> SocketAddr {
    loopback(22_000 + device as u16)
}

pub fn run(groups: Groups) -> Result<()> {
    let sockets = (0..groups.devices()).map(|device| bind_udp(port_of(device))).collect::<std::io::Result<Vec<_>>>()?;
    let epoll = Epoll::new(EpollCreateFlags::empty())?;
    for sender in (0..groups.devices()).step_by(groups.size as usize) {
        epoll.add(&sockets[sender as usize], EpollEvent::new(EpollFlags::EPOLLIN, sender.into()))?;
    }
    let (mut ready, mut packet) = ([EpollEvent::empty(); 64], [0; 2048]);
    loop {
        let count = epoll.wait(&mut ready, EpollTimeout::NONE)?;
        for sender in ready[..count].iter().map(|event| event.data() as u32) {
            while let Ok((length, _)) = sockets[sender as usize].recv_from(&mut packet) {
                for viewer in sender + 1..sender + groups.size {
                    sockets[viewer as usize].send_to(&packet[..length], device_address(viewer))?;
                }
            }
        }
    }
}
