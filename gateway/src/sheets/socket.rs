//! One browser's WebSocket. `docs/sheets.md` lists the messages. Whatever goes wrong, it closes, and the browser asks
//! again what it may do.

use super::access::{Access, another_sheet};
use super::journal::By;
use super::presence::{MAX_CELL_BYTES, Visit};
use super::room::{Edit, News, Seat, closed};
use crate::Shared;
use crate::problem::{Answer, Problem};
use axum::extract::ws::{Message, WebSocket, WebSocketUpgrade};
use axum::extract::{FromRequestParts, Query, State};
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode, header};
use bytes::Bytes;
use dfs_common::{KIB, MIB};
use futures::stream::{SplitSink, SplitStream};
use futures::{SinkExt, StreamExt};
use serde::Deserialize;
use serde_json::json;
use std::time::Duration;
use tokio::sync::{broadcast, mpsc, oneshot};
use tokio::time::timeout;

const MAX_MESSAGE_BYTES: usize = 16 * MIB;
const BUFFER_BYTES: usize = 8 * KIB;
const MAX_UNSAVED_EDITS: usize = 32;
/// A large edit is saved before the next is read.
const LARGE_EDIT_BYTES: usize = 64 * KIB;
const RECHECK_EVERY: Duration = Duration::from_secs(1);
const HEARTBEAT: Duration = Duration::from_secs(5);
/// For any one message, in either direction. A browser answers each heartbeat by itself.
const SILENCE_LIMIT: Duration = Duration::from_secs(60);

type Sink = SplitSink<WebSocket, Message>;
type Receipt = oneshot::Receiver<Answer<()>>;

#[derive(Deserialize)]
pub struct Expected {
    sheet: String,
}

#[derive(Deserialize)]
struct Whereabouts {
    cell: Option<String>,
}

/// A WebSocket cannot carry the header that marks the app's own requests, but it always says which page opened it.
fn require_own_page(headers: &HeaderMap) -> Answer<()> {
    let Some(origin) = headers.get(header::ORIGIN) else { return Ok(()) };
    let site = origin.to_str().ok().and_then(|origin| Some(origin.split_once("://")?.1));
    let is_own = ["host", "x-forwarded-host"]
        .iter()
        .any(|name| headers.get(*name).zip(site).is_some_and(|(host, site)| host == site));
    is_own
        .then_some(())
        .ok_or_else(|| Problem::forbidden("another site may not open a sheet; a proxy must pass on the header Host"))
}

pub async fn connect(
    State(gateway): State<Shared>,
    access: Access,
    Query(Expected { sheet }): Query<Expected>,
    upgrade: WebSocketUpgrade,
    parts: Parts,
) -> Answer {
    require_own_page(&parts.headers)?;
    let permit = gateway.sheets.sockets.clone().try_acquire_owned();
    let permit = permit.map_err(|_| Problem::unavailable("too many people have sheets open: try again later"))?;
    let seat = access.seat(&gateway).await?;
    if seat.folder.id.to_string() != sheet {
        return Err(another_sheet());
    }
    let mut idle = parts.clone();
    idle.uri = format!("{}&background=true", parts.uri).parse().map_err(Problem::invalid)?;
    let (name, uid) = match gateway.caller(&idle).await {
        Ok(account) => (account.name, account.uid),
        Err(problem) if access.may_edit => return Err(problem),
        Err(_) => ("a guest".into(), u32::MAX),
    };
    let caller = Caller { gateway, seat, name, uid, may_edit: access.may_edit, active: parts, idle };
    let upgrade =
        upgrade.max_message_size(MAX_MESSAGE_BYTES).max_frame_size(MAX_MESSAGE_BYTES).read_buffer_size(BUFFER_BYTES);
    Ok(upgrade.on_upgrade(async move |socket| {
        let (_permit, (mut sink, stream)) = (permit, socket.split());
        if let Err(problem) = caller.converse(&mut sink, stream).await {
            let is_final = [StatusCode::BAD_REQUEST, StatusCode::INSUFFICIENT_STORAGE].contains(&problem.status);
            let farewell = json!({ "ended": problem.to_string(), "final": is_final });
            let _ = send(&mut sink, [text(farewell), Message::Close(None)]).await;
        }
    }))
}

fn text(value: serde_json::Value) -> Message {
    Message::Text(value.to_string().into())
}

async fn send(sink: &mut Sink, messages: impl IntoIterator<Item = Message>) -> Answer<()> {
    for message in messages.into_iter().collect::<Vec<_>>() {
        timeout(SILENCE_LIMIT, sink.feed(message))
            .await
            .map_err(Problem::unavailable)?
            .map_err(Problem::unavailable)?;
    }
    timeout(SILENCE_LIMIT, sink.flush()).await.map_err(Problem::unavailable)?.map_err(Problem::unavailable)
}

async fn receive(stream: &mut SplitStream<WebSocket>) -> Answer<Message> {
    timeout(SILENCE_LIMIT, stream.next())
        .await
        .map_err(Problem::unavailable)?
        .ok_or_else(closed)?
        .map_err(Problem::unavailable)
}

struct Caller {
    gateway: Shared,
    seat: Seat,
    name: String,
    uid: u32,
    may_edit: bool,
    /// The request, to be judged again. Only the first of these counts as a use of the login.
    active: Parts,
    idle: Parts,
}

impl Caller {
    async fn recheck(&self, request: &Parts) -> Answer<Access> {
        let access = Access::from_request_parts(&mut request.clone(), &self.gateway).await;
        let access = access.map_err(Problem::forbidden)?;
        let is_same = access.may_edit == self.may_edit && access.path == *self.seat.path.lock();
        is_same.then_some(access).ok_or_else(|| Problem::forbidden("the file's permissions or its place have changed"))
    }

    /// Due before sending anything that may have come from a file.
    async fn confirm(&self) -> Answer<()> {
        self.recheck(&self.idle).await?.confirm(&self.seat.folder).await
    }

    async fn converse(&self, sink: &mut Sink, mut stream: SplitStream<WebSocket>) -> Answer<()> {
        let visit = self.seat.presence.arrive(&self.name)?;
        let Message::Binary(state_vector) = receive(&mut stream).await? else {
            return Err(Problem::invalid("the first message must be a Yjs state vector"));
        };
        let news = self.greet(sink, &state_vector, visit.id).await?;
        let (receipts, awaited) = mpsc::channel(MAX_UNSAVED_EDITS);
        let watch = async {
            loop {
                tokio::time::sleep(RECHECK_EVERY).await;
                self.recheck(&self.idle).await?;
            }
        };
        tokio::select! {
            biased;
            ended = watch => ended,
            ended = self.speak(sink, news, awaited) => ended,
            ended = self.listen(stream, &visit, receipts) => ended,
            () = self.seat.ending() => Err(closed()),
        }
    }

    async fn greet(&self, sink: &mut Sink, state_vector: &[u8], id: u32) -> Answer<broadcast::Receiver<News>> {
        let job = self.gateway.sheets.large_job().await?;
        let live = self.seat.in_step_with_file().await?;
        let update = tokio::task::block_in_place(|| live.document.update_since(state_vector))?;
        let news = self.seat.news.subscribe();
        drop(live);
        let _job = (update.len() > MIB).then_some(job);
        self.confirm().await?;
        let hello = json!({ "hello": { "id": id, "name": self.name, "writable": self.may_edit } });
        send(sink, [Message::Binary(update.into()), text(hello)]).await?;
        Ok(news)
    }

    async fn listen(
        &self,
        mut stream: SplitStream<WebSocket>,
        visit: &Visit<'_>,
        receipts: mpsc::Sender<Receipt>,
    ) -> Answer<()> {
        loop {
            match receive(&mut stream).await? {
                Message::Binary(update) => self.submit(update, &receipts).await?,
                Message::Text(text) => {
                    let Whereabouts { cell } = serde_json::from_str(&text).map_err(Problem::invalid)?;
                    visit.move_to(cell.filter(|cell| cell.len() <= MAX_CELL_BYTES));
                }
                Message::Close(_) => return Ok(()),
                Message::Ping(_) | Message::Pong(_) => {}
            }
        }
    }

    async fn submit(&self, update: Bytes, receipts: &mpsc::Sender<Receipt>) -> Answer<()> {
        if !self.may_edit {
            return Err(Problem::forbidden("you may view this sheet, but not edit it"));
        }
        self.recheck(&self.active).await?;
        let ((saved, receipt), is_large) = (oneshot::channel(), update.len() > LARGE_EDIT_BYTES);
        let edit = Edit { update, by: By::Person { name: self.name.clone(), uid: self.uid }, saved };
        self.seat.edits.send(edit).await.map_err(|_| closed())?;
        receipts.send(receipt).await.map_err(|_| closed())?;
        if is_large {
            drop(receipts.reserve_many(MAX_UNSAVED_EDITS).await);
        }
        Ok(())
    }

    async fn speak(
        &self,
        sink: &mut Sink,
        mut news: broadcast::Receiver<News>,
        mut awaited: mpsc::Receiver<Receipt>,
    ) -> Answer<()> {
        let receipts =
            futures::stream::poll_fn(|context| awaited.poll_recv(context)).then(async |receipt| receipt.await);
        let (mut receipts, mut everyone) = (std::pin::pin!(receipts), self.seat.presence.message.subscribe());
        let mut heartbeat = tokio::time::interval(HEARTBEAT);
        everyone.mark_changed();
        loop {
            // An edit goes out before the word that it is saved, so its browser can see whether it has won.
            tokio::select! {
                biased;
                next = news.recv() => {
                    let News { updates, is_from_file } = next.map_err(Problem::unavailable)?;
                    if is_from_file {
                        self.confirm().await?;
                    }
                    send(sink, updates.iter().cloned().map(Message::Binary).collect::<Vec<_>>()).await?;
                }
                Some(receipt) = receipts.next() => {
                    receipt.map_err(|_| closed())??;
                    send(sink, [text(json!({ "saved": 1 }))]).await?;
                }
                Ok(()) = everyone.changed() => {
                    let message = everyone.borrow_and_update().clone();
                    send(sink, (!message.is_empty()).then_some(Message::Text(message))).await?;
                }
                _ = heartbeat.tick() => send(sink, [text(json!({})), Message::Ping(Bytes::new())]).await?,
            }
        }
    }
}
