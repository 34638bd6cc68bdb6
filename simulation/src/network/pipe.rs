//! One direction of a stream. The receiver does the waiting, so a message needs no task of its own.

use super::{Connection, Net};
use crate::process::Process;
use crate::{dice, journal};
use async_trait::async_trait;
use dfs_common::net::{Frame, FrameSink, FrameSource, NetError, Stream};
use std::sync::Arc;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, sleep_until};

/// When it arrives, and a frame or the end of the stream.
type Packet = (Instant, Option<Frame>);

#[derive(Clone)]
struct Route {
    net: Arc<Net>,
    connection: Arc<Connection>,
    from: Arc<Process>,
    to: Arc<Process>,
}

/// The caller's end and the server's.
pub(super) fn streams(net: &Arc<Net>, connection: &Arc<Connection>) -> (Stream, Stream) {
    let pipe = |from: &Arc<Process>, to: &Arc<Process>| {
        let route = Route { net: net.clone(), connection: connection.clone(), from: from.clone(), to: to.clone() };
        let (sender, packets) = mpsc::unbounded_channel();
        (Box::new(Sink { route: route.clone(), sender: Some(sender) }), Box::new(Source { route, packets }))
    };
    let (up, down) = (pipe(&connection.caller, &connection.server), pipe(&connection.server, &connection.caller));
    (Stream { sink: up.0, source: down.1 }, Stream { sink: down.0, source: up.1 })
}

fn ended() -> NetError {
    NetError::Unreachable("the stream ended".into())
}

struct Sink {
    route: Route,
    /// `None` once a message has been lost.
    sender: Option<mpsc::UnboundedSender<Packet>>,
}

impl Sink {
    fn post(&self, frame: Option<Frame>) -> Result<(), NetError> {
        let (weather, mut delay) = (self.route.net.weather(), dice::millis(1..=2));
        if frame.is_some() && dice::percent(weather.delayed_percent) {
            journal::count("fault: delayed message");
            delay += dice::millis(0..=weather.max_delay_ms);
        }
        let sender = self.sender.as_ref().ok_or_else(ended)?;
        let unread = sender.send((Instant::now() + delay, frame)).is_err();
        if unread { Err(ended()) } else { Ok(()) }
    }

    fn end(&mut self) {
        if !self.route.from.is_dead() {
            let _ = self.post(None);
        }
        self.sender = None;
    }
}

#[async_trait]
impl FrameSink for Sink {
    async fn send(&mut self, frame: Frame) -> Result<(), NetError> {
        let Route { net, connection, from, to } = &self.route;
        from.running().await;
        if *connection.broken.borrow() {
            return Err(ended());
        }
        // Not the head: it may hold keys and signatures, which come from the crypto library's own entropy.
        journal::mix((&from.machine, &to.machine, frame.body.len()));
        if self.sender.is_some() && dice::percent(net.weather().lost_percent) {
            journal::count("fault: lost message");
            self.end();
            return Ok(());
        }
        // Nobody tells a sender that its peer has died.
        let is_unheard = to.is_dead() || !net.is_open(to, from);
        self.post(Some(frame)).or_else(|error| if is_unheard { Ok(()) } else { Err(error) })
    }
}

impl Drop for Sink {
    fn drop(&mut self) {
        self.end();
    }
}

struct Source {
    route: Route,
    packets: mpsc::UnboundedReceiver<Packet>,
}

#[async_trait]
impl FrameSource for Source {
    async fn receive(&mut self) -> Result<Frame, NetError> {
        let Route { net, connection, from, to } = &self.route;
        let arrival = async {
            let Some((due, frame)) = self.packets.recv().await else {
                if from.is_dead() {
                    std::future::pending::<()>().await;
                }
                return None;
            };
            if due > Instant::now() {
                sleep_until(due).await;
            }
            while !net.is_open(from, to) {
                sleep(dice::millis(50..=400)).await;
            }
            frame
        };
        let mut broken = connection.broken.subscribe();
        let frame = tokio::select! {
            biased;
            _ = broken.wait_for(|broken| *broken) => None,
            frame = arrival => frame,
        };
        to.running().await;
        frame.ok_or_else(ended)
    }
}
