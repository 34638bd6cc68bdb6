//! Finds the metadata leader, and follows it when it changes.

use super::{Frame, NetError, Network, SERVER_LAPSED, Stream, Target};
use crate::wire::meta::{MetaError, MetaReply, MetaRequest, MetaResult, Whois};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

const RETRY_PAUSE: Duration = Duration::from_millis(50);
/// Each try costs the server a handshake, and is unlikely to go better.
const DISTRUST_PAUSE: Duration = Duration::from_secs(1);
/// A leader this slow to answer may be gone, so the others are asked who leads.
const DOUBT_AFTER: Duration = Duration::from_millis(300);
/// A live leader that has not answered by now is asked again.
const CALL_LIMIT: Duration = Duration::from_secs(60);
const WHOIS_LIMIT: Duration = Duration::from_secs(3);

fn has_lapsed(problem: &Option<NetError>) -> bool {
    matches!(problem, Some(NetError::Unreachable(why)) if why == SERVER_LAPSED)
}

/// A leader: where it is, and its term.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Seat {
    pub target: Target,
    term: u64,
}

pub struct LeaderLink {
    network: Arc<dyn Network>,
    configured: Vec<String>,
    /// Each address that may be a member, with what went wrong there last.
    known: Mutex<BTreeMap<String, Option<NetError>>>,
    /// The members' addresses, as a leader last gave them.
    members: Mutex<Option<Vec<String>>>,
    /// Why the cluster will not deal with us, until it does again.
    refusal: Mutex<Option<String>>,
    seat: watch::Sender<Option<Seat>>,
    /// One search at a time serves all callers.
    searching: tokio::sync::Mutex<()>,
}

impl LeaderLink {
    pub fn new(network: Arc<dyn Network>, addresses: &[String]) -> Self {
        let known = Mutex::new(addresses.iter().map(|address| (address.clone(), None)).collect());
        Self {
            network,
            configured: addresses.into(),
            known,
            members: Mutex::default(),
            refusal: Mutex::default(),
            seat: watch::Sender::new(None),
            searching: Default::default(),
        }
    }

    pub fn network(&self) -> &Arc<dyn Network> {
        &self.network
    }

    /// The metadata servers' addresses, if a leader has named them.
    pub fn members(&self) -> Option<Vec<String>> {
        self.members.lock().clone()
    }

    /// Takes a leader's word for who the members are. Without it, a link that never had to search would not know
    /// whom to ask when that leader dies.
    pub fn learn(&self, members: &[String]) {
        let mut known = self.known.lock();
        known.retain(|old, _| self.configured.contains(old) || members.contains(old));
        members.iter().for_each(|member| _ = known.entry(member.clone()).or_default());
        *self.members.lock() = Some(members.into());
    }

    /// Every address that may be a metadata server's: the configured ones, and those learnt since.
    pub fn addresses(&self) -> Vec<String> {
        self.known.lock().keys().cloned().collect()
    }

    /// Why trying again is unlikely to help: our certificate was last refused as revoked or expired, or we and every
    /// known server distrust each other.
    pub fn refusal(&self) -> Option<String> {
        self.is_refused().then(|| self.explain_silence())
    }

    fn is_refused(&self) -> bool {
        let distrusted = |problem: &Option<NetError>| matches!(problem, Some(NetError::Untrusted(_)));
        let refused = self.refusal.lock().is_some();
        refused || self.known.lock().values().all(distrusted)
    }

    /// Learns the members anew. Waits until a leader answers. Safe to cancel.
    pub async fn refresh(&self) {
        loop {
            let seat = self.leader().await;
            if self.whois(&seat.target.address).await.is_some() {
                return;
            }
            self.doubt(&seat).await;
        }
    }

    /// Retries until a leader answers, so the caller sets the time limit and the request must be safe to repeat.
    /// Safe to cancel, though the request may still take effect.
    pub async fn call(&self, request: &MetaRequest) -> MetaResult {
        let request = Frame::new(request);
        loop {
            let seat = self.leader().await;
            let reply = tokio::select! {
                biased;
                reply = timeout(CALL_LIMIT, self.network.call(&seat.target, request.clone())) => reply,
                () = self.superseded(&seat) => continue,
            };
            match reply.map(|reply| reply?.message::<MetaResult>()) {
                Ok(Err(NetError::Malformed(problem))) => return Err(MetaError::Refused(problem)),
                Ok(Ok(Err(MetaError::NotLeader))) | Err(_) => self.doubt(&seat).await,
                Ok(Err(error)) => self.failed(&seat, error).await,
                Ok(Ok(reply)) => {
                    *self.refusal.lock() = None;
                    return reply;
                }
            }
        }
    }

    /// Sends a request whose answer is a run of frames, and returns the first of them with the stream. It asks again
    /// while that frame is an encoded `Err(NotLeader)`, and gives up as [`Self::call_within`] does.
    pub async fn open(&self, limit: Duration, request: &MetaRequest) -> Result<(Frame, Stream), MetaError> {
        let not_leader = Frame::new(&MetaResult::Err(MetaError::NotLeader)).head;
        let opening = async {
            loop {
                let seat = self.leader().await;
                let attempt = async {
                    let mut stream = self.network.open(&seat.target).await?;
                    stream.sink.send(Frame::new(request)).await?;
                    Ok((stream.source.receive().await?, stream))
                };
                let opened = tokio::select! {
                    biased;
                    opened = attempt => opened,
                    () = self.superseded(&seat) => continue,
                };
                match opened {
                    Ok((first, _)) if first.head == not_leader => self.doubt(&seat).await,
                    Ok(opened) => return Ok(opened),
                    Err(NetError::Malformed(problem)) => return Err(MetaError::Refused(problem)),
                    Err(error) => self.failed(&seat, error).await,
                }
            }
        };
        self.within(limit, opening).await
    }

    async fn failed(&self, seat: &Seat, error: NetError) {
        if let NetError::Untrusted(why) = error {
            *self.refusal.lock() = Some(why);
        }
        self.doubt(seat).await;
    }

    /// As [`Self::call`], but gives up with an explanation: after `limit`, or at once if no server trusts us.
    pub async fn call_within(&self, limit: Duration, request: &MetaRequest) -> MetaResult {
        self.within(limit, self.call(request)).await
    }

    async fn within<T>(
        &self,
        limit: Duration,
        work: impl Future<Output = Result<T, MetaError>>,
    ) -> Result<T, MetaError> {
        // An earlier refusal may have been mended by a renewal, and a server's certificate likewise.
        *self.refusal.lock() = None;
        for problem in self.known.lock().values_mut() {
            problem.take_if(|problem| matches!(problem, NetError::Untrusted(_)));
        }
        let distrusted = async {
            while !self.is_refused() {
                sleep(RETRY_PAUSE).await;
            }
        };
        tokio::select! {
            biased;
            reply = work => reply,
            _ = timeout(limit, distrusted) => Err(MetaError::Refused(self.explain_silence())),
        }
    }

    /// Why no leader answers, as far as is known.
    pub fn explain_silence(&self) -> String {
        if let Some(refusal) = self.refusal.lock().clone() {
            return refusal;
        }
        let known = self.known.lock();
        let tried = known.keys().map(|address| address.escape_debug().to_string()).collect::<Vec<_>>().join(", ");
        let distrust = known.iter().find(|(_, problem)| matches!(problem, Some(NetError::Untrusted(_))));
        if known.is_empty() {
            "no metadata server is named: list at least one under `metas` in the configuration".into()
        } else if let Some((address, Some(problem))) = distrust {
            format!(
                "cannot use the server at {address}: {problem}; is the configuration or the token from this cluster?"
            )
        } else if let Some((address, _)) = known.iter().find(|(_, problem)| has_lapsed(problem)) {
            format!("cannot use the server at {address}: {SERVER_LAPSED}; compare the two hosts' clocks")
        } else if let Some(NetError::Malformed(problem)) = known.values().flatten().next() {
            format!("cannot understand the metadata servers ({tried}): {problem}")
        } else if known.values().all(Option::is_some) {
            format!("cannot reach any metadata server (tried {tried}): is dfs running there, and that UDP port open?")
        } else {
            format!("the metadata servers ({tried}) have no leader: more than half of them must be running")
        }
    }

    /// Waits until a leader is known. Safe to cancel.
    pub async fn leader(&self) -> Seat {
        loop {
            if let Some(seat) = self.seat.borrow().clone() {
                return seat;
            }
            let mut seats = self.seat.subscribe();
            // A slow call may have the turn for as long as it lasts, and then finds the leader for everyone.
            let _turn = tokio::select! {
            biased;
            () = async { drop(seats.wait_for(Option::is_some).await) } => continue,
            turn = self.searching.lock() => turn,
            };
            if self.seat.borrow().is_none() {
                self.search(None).await;
            }
        }
    }

    /// Forgets a leader that failed a call, and pauses so that a retry does not spin.
    pub async fn doubt(&self, seat: &Seat) {
        if self.seat.send_if_modified(|current| current.take_if(|current| current == seat).is_some()) {
            sleep(RETRY_PAUSE).await;
        }
    }

    /// Returns once another call has found a later leader than `seat`.
    pub async fn replaced(&self, seat: &Seat) {
        let later = |current: &Option<Seat>| current.as_ref().is_some_and(|current| current.term > seat.term);
        let _ = self.seat.subscribe().wait_for(later).await;
    }

    /// Runs beside a wait for `seat`'s answer, and returns once a later leader is known. That is seconds sooner than
    /// the connection to a dead leader times out.
    pub async fn superseded(&self, seat: &Seat) {
        sleep(DOUBT_AFTER).await;
        let search = async {
            let _turn = self.searching.lock().await;
            self.search(Some(seat)).await;
        };
        tokio::select! {
            biased;
            () = self.replaced(seat) => {},
            () = search => {},
        }
    }

    /// Asks every server again and again, each at its own pace, until one leads in a later term than `past`.
    async fn search(&self, past: Option<&Seat>) {
        let ask = |address: String, pause: Duration| async move {
            if !pause.is_zero() {
                sleep(pause).await;
            }
            (self.whois(&address).await, address)
        };
        let mut asked = Vec::new();
        let mut asking = FuturesUnordered::new();
        loop {
            for address in self.known.lock().keys() {
                if !asked.contains(address) {
                    asked.push(address.clone());
                    asking.push(ask(address.clone(), Duration::ZERO));
                }
            }
            let Some((leading, address)) = asking.next().await else { return std::future::pending().await };
            if let Some(term) = leading {
                let is_sought = past.is_none_or(|past| term > past.term);
                if is_sought || self.seat.borrow().is_none() {
                    self.seat.send_replace(Some(Seat { target: Target::any_meta(&address), term }));
                }
                if is_sought {
                    return;
                }
            }
            let problem = self.known.lock().get(&address).cloned().flatten();
            let distrusted = has_lapsed(&problem) || matches!(problem, Some(NetError::Untrusted(_)));
            asking.push(ask(address, if distrusted { DISTRUST_PAUSE } else { RETRY_PAUSE }));
        }
    }

    async fn whois(&self, address: &str) -> Option<u64> {
        let target = Target::any_meta(address);
        let reply = timeout(WHOIS_LIMIT, self.network.call(&target, Frame::new(&MetaRequest::Whois))).await;
        let reply = reply.unwrap_or_else(|_| Err(NetError::Unreachable("no answer".into())));
        let reply = reply.and_then(|frame| frame.message::<MetaResult>());
        if let Err(error) = &reply
            && error.is_revocation()
        {
            *self.refusal.lock() = Some(error.to_string());
        }
        self.known.lock().insert(address.into(), reply.as_ref().err().cloned());
        let Ok(Ok(MetaReply::Whois(Whois { leading, members, .. }))) = reply else { return None };
        let members: Vec<_> = members.into_iter().map(|member| member.address).collect();
        match leading {
            Some(_) => self.learn(&members),
            None => members.into_iter().for_each(|member| _ = self.known.lock().entry(member).or_default()),
        }
        leading
    }
}
