//! WebTransport sessions. Anyone may connect, so a browser gets little room and time until it has shown a grant.

mod calls;

use crate::service::BlockService;
use anyhow::ensure;
use dfs_common::MIB;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use quinn::{Connection, RecvStream};
use std::time::Duration;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep_until, timeout};
use web_transport_proto::{ConnectRequest, ConnectResponse, Frame, Settings, VarInt};

const MAX_BROWSERS: usize = 256;
const MAX_STREAMS: u32 = 32;
/// Calls read what they are sent or end at once, so it need not cover every stream's own window.
const WINDOW_BYTES: u32 = 2 * MIB as u32;
const GREETING_LIMIT: Duration = Duration::from_secs(5);
/// A connection ends unless it has shown a good grant within this, or a call with one may still be running.
const IDLE_LIMIT: Duration = Duration::from_secs(10);
/// HTTP/3's code for an orderly end.
const NO_ERROR: u32 = 0x100;

pub struct Browsers {
    seats: Semaphore,
    load: calls::Load,
}

impl Default for Browsers {
    fn default() -> Self {
        Self { seats: Semaphore::new(MAX_BROWSERS), load: calls::Load::default() }
    }
}

pub async fn serve(service: &BlockService, connection: Connection) {
    if let Ok(_seat) = service.browsers.seats.try_acquire()
        && let Err(error) = converse(service, &connection).await
    {
        tracing::debug!("the browser at {} has gone: {error}", connection.remote_address());
    }
    connection.close(NO_ERROR.into(), b"");
}

/// The browser's own one-way streams stay unread: its settings change nothing, and there is no table of headers.
async fn converse(service: &BlockService, connection: &Connection) -> anyhow::Result<()> {
    connection.set_max_concurrent_bi_streams(MAX_STREAMS.into());
    let greeting = async {
        let (mut control, mut settings) = (connection.open_uni().await?, Settings::default());
        settings.enable_webtransport(1);
        settings.write(&mut control).await?;
        let (mut reply, mut request) = connection.accept_bi().await?;
        ConnectRequest::read(&mut request).await?;
        ConnectResponse::OK.write(&mut reply).await?;
        anyhow::Ok((control, reply, request))
    };
    // The session lasts as long as these streams do.
    let (_control, _reply, mut request) = timeout(GREETING_LIMIT, greeting).await??;
    let granted = parking_lot::Mutex::new(None);
    let (session, mut running, mut due) =
        (u64::from(request.id()), FuturesUnordered::new(), Instant::now() + IDLE_LIMIT);
    loop {
        tokio::select! {
            accepted = connection.accept_bi() => {
                let ((send, mut receive), granted) = (accepted?, &granted);
                running.push(timeout(calls::CALL_LIMIT, async move {
                    read_preamble(&mut receive, session).await?;
                    let trust = || {
                        connection.set_receive_window(WINDOW_BYTES.into());
                        *granted.lock() = Some(Instant::now());
                    };
                    calls::serve(service, send, receive, trust).await
                }));
            }
            Some(_) = running.next() => {}
            more = request.read_chunk(usize::MAX, true) => if more?.is_none() {
                return Ok(());
            },
            () = sleep_until(due) => {
                let patience = if running.is_empty() { IDLE_LIMIT } else { calls::CALL_LIMIT };
                ensure!(granted.lock().is_some_and(|last| last.elapsed() < patience), "it was idle");
                due = Instant::now() + IDLE_LIMIT;
            }
        }
    }
}

async fn read_preamble(stream: &mut RecvStream, session: u64) -> anyhow::Result<()> {
    let (kind, named) = (VarInt::read(stream).await?, VarInt::read(stream).await?);
    ensure!(Frame(kind) == Frame::WEBTRANSPORT && named.into_inner() == session, "the stream is not the session's");
    Ok(())
}
