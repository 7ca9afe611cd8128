//! SIP over TCP. Each connection has one task that owns it.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashMap;
use socket2::{Domain, SockRef, Socket, TcpKeepalive, Type};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::mpsc::{self, Receiver, Sender};
use tokio::time::{Instant, sleep_until, timeout};

use super::{Network, give_back};
use crate::sip::{ConnectionId, Hop, Inbound, Transport};
use crate::wire::sip::{Framed, Framer, FramingError};

/// Messages that wait to be written. A core may carry thousands of calls on one connection.
const QUEUE_LENGTH: usize = 1024;
const READ_SIZE: usize = 4096;
const CONNECT_TIME: Duration = Duration::from_secs(10);
/// For one message to arrive or leave, and for a new connection to say something.
const MESSAGE_TIME: Duration = Duration::from_secs(32);
/// Longer than the time between session refreshes.
const IDLE_TIME: Duration = Duration::from_secs(2 * 3600);
const KEEPALIVE_TIME: Duration = Duration::from_secs(120);
/// For the answer to a message that broke the framing.
const LAST_WORD_TIME: Duration = Duration::from_secs(1);

pub struct Connections(Mutex<Index>);

struct Index {
    limit: usize,
    queues: HashMap<ConnectionId, Sender<Bytes>>,
    by_remote: HashMap<SocketAddr, ConnectionId>,
    last_id: u32,
}

/// A connection's place in the index, which it leaves on drop.
struct Connection {
    network: Arc<Network>,
    hop: Hop,
    queue: Receiver<Bytes>,
}

impl Connections {
    pub fn new(limit: usize) -> Self {
        Self(Mutex::new(Index { limit, queues: HashMap::default(), by_remote: HashMap::default(), last_id: 0 }))
    }

    pub fn close_all(&self) {
        self.index().queues.clear();
    }

    fn index(&self) -> MutexGuard<'_, Index> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub fn listen(address: SocketAddr) -> io::Result<std::net::TcpListener> {
    const BACKLOG: i32 = 1024;
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    Ok(socket.into())
}

pub async fn accept(listener: std::net::TcpListener, network: Arc<Network>) -> io::Result<()> {
    const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);
    let (local, listener) = (listener.local_addr()?, TcpListener::from_std(listener)?);
    loop {
        match listener.accept().await {
            Ok((stream, remote)) => {
                let connection = network.connections.index().add(&network, local, remote);
                connection.map(|connection| tokio::spawn(connection.run(stream)));
            }
            // Out of descriptors, most likely. Trying again at once would spin.
            Err(_) => tokio::time::sleep(PAUSE_AFTER_ERROR).await,
        }
    }
}

/// On the hop's own connection while that is open, else on one to its address.
pub fn send(network: &Arc<Network>, hop: Hop, bytes: Bytes) -> Result<(), Bytes> {
    let mut index = network.connections.index();
    let known = [hop.connection, index.by_remote.get(&hop.remote).copied()];
    if let Some(queue) = known.into_iter().flatten().find_map(|id| index.queues.get(&id)) {
        return queue.try_send(bytes).map_err(|error| error.into_inner());
    }
    let Some(connection) = index.add(network, hop.local, hop.remote) else { return Err(bytes) };
    drop(index);
    let queued = send(network, connection.hop, bytes);
    tokio::spawn(async move {
        if let Ok(Ok(stream)) = timeout(CONNECT_TIME, connect(connection.hop)).await {
            connection.run(stream).await;
        }
    });
    queued
}

/// From the listener's address, which is the one that the peer knows us by.
async fn connect(hop: Hop) -> io::Result<TcpStream> {
    let socket = if hop.remote.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.bind(SocketAddr::new(hop.local.ip(), 0))?;
    socket.connect(hop.remote).await
}

impl Index {
    fn add(&mut self, network: &Arc<Network>, local: SocketAddr, remote: SocketAddr) -> Option<Connection> {
        if self.queues.len() >= self.limit {
            return None;
        }
        self.last_id = self.last_id.wrapping_add(1);
        let (id, (sender, queue)) = (ConnectionId(self.last_id), mpsc::channel(QUEUE_LENGTH));
        self.queues.insert(id, sender);
        self.by_remote.insert(remote, id);
        let hop = Hop { transport: Transport::Tcp, local, remote, connection: Some(id) };
        Some(Connection { network: network.clone(), hop, queue })
    }
}

impl Connection {
    async fn run(mut self, mut stream: TcpStream) {
        if let Err(error) = self.exchange(&mut stream).await {
            tracing::debug!("the connection with {} has ended: {error}", self.hop.remote);
        }
    }

    async fn exchange(&mut self, stream: &mut TcpStream) -> io::Result<()> {
        stream.set_nodelay(true)?;
        SockRef::from(&*stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE_TIME))?;
        let mut framer = Framer::default();
        let mut silence = std::pin::pin!(sleep_until(Instant::now() + MESSAGE_TIME));
        let mut is_readable = true;
        loop {
            let was_within_message = framer.is_within_message();
            framer.buffer().reserve(READ_SIZE);
            tokio::select! {
                bytes = self.queue.recv() => {
                    let Some(bytes) = bytes else { return Ok(()) };
                    self.write(stream, bytes).await?;
                }
                length = stream.read_buf(framer.buffer()), if is_readable => {
                    // A peer that has only shut its side down still gets its answers.
                    let progress = if length? == 0 { None } else { self.deliver(&mut framer, stream).await? };
                    let patience = match progress {
                        None => LAST_WORD_TIME,
                        Some(Progress::Partial) if was_within_message => continue,
                        Some(_) if framer.is_within_message() => MESSAGE_TIME,
                        Some(Progress::Partial) => continue,
                        Some(Progress::Whole) => IDLE_TIME,
                    };
                    if progress.is_none() {
                        is_readable = false;
                        self.unlist_address();
                    }
                    silence.as_mut().reset(Instant::now() + patience);
                }
                () = &mut silence => return Err(ErrorKind::TimedOut.into()),
            }
        }
    }

    /// `None` if the framing is lost.
    async fn deliver(&mut self, framer: &mut Framer, stream: &mut TcpStream) -> io::Result<Option<Progress>> {
        let mut progress = Progress::Partial;
        loop {
            match framer.poll() {
                // Copied, since a slice of the buffer would keep all of it alive.
                Ok(Some(Framed::Message(bytes))) => {
                    self.network.inbox.deliver(Bytes::copy_from_slice(&bytes), self.hop)
                }
                Ok(Some(Framed::Ping)) => self.write(stream, Bytes::from_static(b"\r\n")).await?,
                Ok(None) => return Ok(Some(progress)),
                Err(FramingError(malformed)) => {
                    self.network.inbox.report(Inbound::Malformed(malformed, self.hop));
                    return Ok(None);
                }
            }
            progress = Progress::Whole;
        }
    }

    async fn write(&self, stream: &mut TcpStream, bytes: Bytes) -> io::Result<()> {
        let written = timeout(MESSAGE_TIME, stream.write_all(&bytes)).await.unwrap_or_else(|late| Err(late.into()));
        written.inspect_err(|_| give_back(&*self.network.inbox, bytes))
    }

    /// New requests to the peer's address are to open another connection.
    fn unlist_address(&self) {
        let mut index = self.network.connections.index();
        if index.by_remote.get(&self.hop.remote).copied() == self.hop.connection {
            index.by_remote.remove(&self.hop.remote);
        }
    }
}

/// Whether a read has completed anything.
#[derive(Clone, Copy)]
enum Progress {
    Partial,
    Whole,
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.unlist_address();
        self.hop.connection.and_then(|id| self.network.connections.index().queues.remove(&id));
        while let Ok(bytes) = self.queue.try_recv() {
            give_back(&*self.network.inbox, bytes);
        }
    }
}
