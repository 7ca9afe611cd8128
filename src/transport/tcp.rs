//! SIP over TCP and TLS. Each connection has one task that owns it.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use bytes::{BufMut, Bytes};
use socket2::{Domain, SockRef, Socket, TcpKeepalive, Type};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::mpsc::Receiver;
use tokio::time::{Instant, sleep_until, timeout};
use tokio_rustls::TlsStream;

use super::connections::{Connections, NewConnection};
use super::inbox::{Inbox, SocketOperation, report_undeliverable};
use super::socket;
use super::tls::{CurrentTls, peer_has_name};
use crate::sip::{Endpoint, Hop, Inbound, Transport};
use crate::wire::TrafficClass;
use crate::wire::sip::{Framed, Framer, FramingError, Message, PING, PONG};

pub const READ_SIZE: usize = 4096;
/// A read that fills its buffer doubles the size of the next read, up to this size. A full read of this size shows that
/// messages arrive faster than they are read.
const MAX_READ_SIZE: usize = 256 << 10;
/// The most messages in one write.
const MAX_BATCH: usize = 256;
/// The timeout for connecting, including the TLS handshake.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// The timeout for receiving or sending one message, and for the first message on a new connection.
pub const MESSAGE_TIMEOUT: Duration = Duration::from_secs(32);
/// An idle connection is closed after this time, which is longer than the interval between session refreshes.
const IDLE_TIMEOUT: Duration = Duration::from_secs(2 * 3600);
const KEEPALIVE_TIME: Duration = Duration::from_secs(120);
/// How long a connection stays open after reading has stopped, so that the response to the last message can be sent.
const LINGER_TIMEOUT: Duration = Duration::from_secs(1);

/// A TCP stream, with or without TLS.
pub trait AsyncStream: AsyncRead + AsyncWrite + Unpin + Send {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send> AsyncStream for T {}

/// The state that all TCP and TLS connections share.
pub struct TcpTransport {
    /// Each advertised IP address, with the address that is actually bound.
    pub bound_addresses: Vec<(IpAddr, IpAddr)>,
    pub connections: Connections,
    pub tls: CurrentTls,
    pub class: TrafficClass,
    pub inbox: Arc<dyn Inbox>,
}

/// The state of one connection's task. Dropping it removes the connection from the table.
pub struct Connection {
    pub tcp: Arc<TcpTransport>,
    pub hop: Hop,
    pub queue: Receiver<Bytes>,
    pub is_over_limit: bool,
    /// Why the connection has ended.
    pub cause: String,
}

/// Whether a read has completed at least one message or keep-alive.
#[derive(Clone, Copy)]
enum ReadProgress {
    Partial,
    Complete,
}

pub fn listen(address: SocketAddr) -> io::Result<std::net::TcpListener> {
    const BACKLOG: i32 = 1024;
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    Ok(socket.into())
}

pub async fn accept(listener: std::net::TcpListener, own: Endpoint, tcp: Arc<TcpTransport>) -> io::Result<()> {
    const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);
    let listener = TcpListener::from_std(listener)?;
    loop {
        match listener.accept().await {
            Ok((stream, remote)) => {
                let new_connection = tcp.connections.accept(Hop::new(own.transport, own.address, remote));
                tokio::spawn(run(tcp.clone(), new_connection, Some(stream)));
                // An evicted connection is closed only when its task runs.
                tokio::task::yield_now().await;
            }
            Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
            Err(error) => {
                tcp.inbox.report_failure(SocketOperation::Accept, own.address, &error);
                // Out of descriptors, most likely. Trying again at once would spin.
                tokio::time::sleep(PAUSE_AFTER_ERROR).await;
            }
        }
    }
}

pub fn send(tcp: &Arc<TcpTransport>, hop: Hop, bytes: Bytes) -> Result<(), Bytes> {
    if let Some(new_connection) = tcp.connections.send(hop, bytes)? {
        tokio::spawn(run(tcp.clone(), new_connection, None));
    }
    Ok(())
}

/// The task of one connection. If `accepted` is `None`, the task connects to the peer.
async fn run(tcp: Arc<TcpTransport>, new_connection: NewConnection, accepted: Option<TcpStream>) {
    let NewConnection { hop, queue, evicted, is_over_limit } = new_connection;
    let mut connection = Connection { tcp, hop, queue, is_over_limit, cause: "it was closed".into() };
    let outcome = tokio::select! {
        outcome = connection.serve(accepted) => outcome,
        Ok(cause) = evicted => Err(io::Error::other(cause)),
    };
    if let Err(error) = outcome {
        tracing::debug!("the connection with {} has ended: {error}", hop.remote);
        connection.cause = error.to_string();
    }
}

impl Connection {
    async fn serve(&mut self, accepted: Option<TcpStream>) -> io::Result<()> {
        let mut stream = timeout(CONNECT_TIMEOUT, Box::pin(self.open(accepted))).await??;
        self.exchange(&mut *stream, IDLE_TIMEOUT).await?;
        timeout(LINGER_TIMEOUT, stream.shutdown()).await?
    }

    async fn open(&mut self, accepted: Option<TcpStream>) -> io::Result<Box<dyn AsyncStream>> {
        let Hop { transport, remote, .. } = self.hop;
        let is_accepted = accepted.is_some();
        let stream = match accepted {
            Some(stream) => stream,
            None => self.connect().await?,
        };
        stream.set_nodelay(true)?;
        socket::set_traffic_class(&stream, remote, self.tcp.class)?;
        SockRef::from(&stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE_TIME))?;
        let (tls, inbox) = (self.tcp.tls.get(), &self.tcp.inbox);
        let stream = match transport {
            Transport::Tls if is_accepted => TlsStream::from(tls.accept(stream).await?),
            Transport::Tls => {
                tls.connect(stream, inbox.host_name_at(remote).unwrap_or(remote.ip().to_string())).await?.into()
            }
            _ => return Ok(Box::new(stream)),
        };
        self.hop.server = inbox.identify_server(&|name| peer_has_name(&stream, name));
        Ok(Box::new(stream))
    }

    /// Connects from the listener's IP address, because the peer knows us by that address.
    async fn connect(&self) -> io::Result<TcpStream> {
        let socket = if self.hop.remote.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        let advertised = self.hop.local.ip();
        let known = self.tcp.bound_addresses.iter().find(|(known, _)| *known == advertised);
        socket.bind(SocketAddr::new(known.map_or(advertised, |(_, bound)| *bound), 0))?;
        socket.connect(self.hop.remote).await
    }

    /// Reads and writes messages until the connection ends.
    pub async fn exchange(&mut self, mut stream: &mut dyn AsyncStream, idle_timeout: Duration) -> io::Result<()> {
        let mut framer = Framer::default();
        let mut is_readable = true;
        let mut timer = std::pin::pin!(sleep_until(Instant::now() + MESSAGE_TIMEOUT));
        let (mut read_size, mut batch) = (READ_SIZE, Vec::new());
        loop {
            let was_within_message = framer.is_within_message();
            framer.buffer().reserve(read_size);
            let mut buffer = framer.buffer().limit(read_size);
            tokio::select! {
                // Each message that is read may need a response, so writing has priority over reading.
                biased;
                count = self.queue.recv_many(&mut batch, MAX_BATCH) => {
                    if count == 0 {
                        return Ok(());
                    }
                    batch.iter().filter(|bytes| **bytes == PING).for_each(|_| framer.record_ping_sent());
                    self.write(stream, std::mem::take(&mut batch)).await?;
                }
                length = (&mut stream).read_buf(&mut buffer), if is_readable => {
                    let length = length?;
                    let is_behind = length == MAX_READ_SIZE;
                    // A peer that has shut down only its sending side still gets its responses.
                    let progress = if length == 0 { None } else { self.deliver(&mut framer, stream, is_behind).await? };
                    if length == read_size {
                        tokio::task::yield_now().await;
                    }
                    read_size = (2 * length).clamp(READ_SIZE, MAX_READ_SIZE);
                    let next_timeout = match progress {
                        None => LINGER_TIMEOUT,
                        Some(ReadProgress::Partial) if was_within_message => continue,
                        Some(_) if framer.is_within_message() => MESSAGE_TIMEOUT,
                        Some(ReadProgress::Partial) => continue,
                        Some(ReadProgress::Complete) => idle_timeout,
                    };
                    if progress.is_none() {
                        is_readable = false;
                        self.tcp.connections.stop_reusing(self.hop);
                    }
                    timer.as_mut().reset(Instant::now() + next_timeout);
                }
                () = &mut timer => return if is_readable { Err(ErrorKind::TimedOut.into()) } else { Ok(()) },
            }
        }
    }

    /// Delivers the complete messages in the framer. Returns `None` if nothing more is to be read from the connection.
    async fn deliver(
        &mut self,
        framer: &mut Framer,
        stream: &mut dyn AsyncStream,
        is_behind: bool,
    ) -> io::Result<Option<ReadProgress>> {
        let (inbox, mut progress) = (&self.tcp.inbox, ReadProgress::Partial);
        loop {
            match framer.poll() {
                Ok(Some(Framed::Message(bytes))) if self.is_over_limit => {
                    let Ok(message) = Message::parse(bytes) else { return Ok(None) };
                    if !(inbox.may_be_urgent(&message, self.hop) && self.tcp.connections.has_urgent_reserve()) {
                        inbox.deliver_event(Inbound::OverConnectionLimit(message.into(), self.hop));
                        return Ok(None);
                    }
                    self.is_over_limit = false;
                    inbox.deliver_event(Inbound::Message(message.into(), self.hop));
                }
                Ok(Some(Framed::Message(bytes))) if is_behind && inbox.should_shed(&bytes, self.hop.transport) => {}
                // The message is copied, because a slice would keep the whole buffer alive.
                Ok(Some(Framed::Message(bytes))) => inbox.deliver(Bytes::copy_from_slice(&bytes), self.hop),
                Ok(Some(Framed::Ping)) => self.write(stream, vec![Bytes::from_static(PONG)]).await?,
                Ok(Some(Framed::Pong)) => inbox.deliver_event(Inbound::Pong(self.hop, None)),
                Ok(None) => return Ok(Some(progress)),
                Err(FramingError(malformed)) => {
                    inbox.deliver_event(Inbound::Malformed(malformed, self.hop));
                    return Ok(None);
                }
            }
            progress = ReadProgress::Complete;
        }
    }

    async fn write(&self, stream: &mut dyn AsyncStream, messages: Vec<Bytes>) -> io::Result<()> {
        let write = async {
            match &messages[..] {
                [only] => stream.write_all(only).await?,
                several => stream.write_all(&several.concat()).await?,
            }
            stream.flush().await
        };
        let written = timeout(MESSAGE_TIMEOUT, write).await.unwrap_or_else(|late| Err(late.into()));
        written.inspect_err(|_| messages.into_iter().for_each(|bytes| report_undeliverable(&*self.tcp.inbox, bytes)))
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        if self.tcp.connections.remove(self.hop) {
            self.tcp.inbox.deliver_event(Inbound::Closed(self.hop, std::mem::take(&mut self.cause)));
        }
        while let Ok(bytes) = self.queue.try_recv() {
            report_undeliverable(&*self.tcp.inbox, bytes);
        }
    }
}
