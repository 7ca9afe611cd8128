//! The admin listener, which accepts a limited number of HTTP connections.

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::{Extension, Router};
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::AbortHandle;
use tokio::time::sleep;

use super::{Admin, load, router};
use crate::transport;

/// At this limit the oldest connection is closed, so that idle connections cannot lock a health check out.
const MAX_CONNECTIONS: usize = 128;
/// How long to wait for the head of a request, including the pause between two requests.
const IDLE_TIMEOUT: Duration = Duration::from_secs(20);
const MAX_HEAD_SIZE: usize = 64 << 10;

pub fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    TcpListener::from_std(transport::listen(address)?)
}

pub async fn serve(listener: TcpListener, admin: Arc<Admin>) {
    const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);
    let samples = Arc::default();
    tokio::spawn(load::sample_forever(admin.clone(), Arc::clone(&samples)));
    let (router, mut open) = (router::router(admin).layer(Extension(samples)), VecDeque::<AbortHandle>::new());
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            sleep(PAUSE_AFTER_ERROR).await;
            continue;
        };
        open.retain(|connection| !connection.is_finished());
        if open.len() == MAX_CONNECTIONS
            && let Some(oldest) = open.pop_front()
        {
            oldest.abort();
        }
        open.push_back(tokio::spawn(handle_connection(stream, router.clone())).abort_handle());
    }
}

async fn handle_connection(stream: TcpStream, router: Router) {
    let _ = stream.set_nodelay(true);
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(IDLE_TIMEOUT).max_buf_size(MAX_HEAD_SIZE);
    if let Err(error) = builder.serve_connection(TokioIo::new(stream), TowerToHyperService::new(router)).await {
        tracing::trace!("a connection to admin.listen has ended: {error}");
    }
}
