//! Keeps a process's certificate fresh, and remembers where the metadata servers are.
//!
//! Both go to a side file that is read at the next start. It holds no secret, and the configuration is never rewritten.

use super::{Authority, Certified, Credential, TrustError};
use crate::clock::{Clock, SystemClock};
use crate::config::{self, ClientConfig};
use crate::metrics::{self, Gauge};
use crate::net::{LeaderLink, Quic, QuicError};
use crate::wire::meta::{MetaError, MetaReply, MetaRequest};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use std::convert::Infallible;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

const SERVER_FILE: &str = "learned.toml";
const CALL_LIMIT: Duration = Duration::from_secs(5);
/// The wall clock may step, and members come and go, so no pause is longer than this.
const LONGEST_PAUSE: Duration = Duration::from_secs(10);
const SHORTEST_PAUSE: Duration = Duration::from_secs(1);

static EXPIRY: LazyLock<Gauge> = LazyLock::new(|| {
    metrics::register(
        "certificate_expiry_seconds",
        "Seconds until this process's certificate expires",
        Gauge::default(),
    )
});

#[derive(Debug, thiserror::Error)]
pub enum RenewalError {
    #[error("cannot renew the certificate: {0}")]
    Leader(#[from] MetaError),
    #[error("cannot renew the certificate: {0}")]
    Trust(#[from] TrustError),
    #[error("cannot renew the certificate: {0}")]
    Quic(#[from] QuicError),
    #[error("cannot renew the certificate: the leader gave an unexpected reply")]
    Unexpected,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Learned {
    metas: Vec<String>,
    certificate: String,
}

pub struct Upkeep {
    configured: ClientConfig,
    file: Option<PathBuf>,
    learned: Mutex<Learned>,
    /// What the file is known to say.
    saved: Mutex<Learned>,
    dialler: Mutex<Option<Arc<Quic>>>,
    endpoints: Mutex<Vec<Arc<Quic>>>,
}

impl Upkeep {
    pub fn for_server(credential: &Credential, metas: &[String], data: &Path) -> Self {
        Self::load(ClientConfig { metas: metas.into(), credential: credential.clone() }, Some(data.join(SERVER_FILE)))
    }

    /// `path` is that of the configuration. Without one, nothing is remembered.
    pub fn for_client(config: &ClientConfig, path: Option<&Path>) -> Self {
        Self::load(config.clone(), path.map(|path| path.with_added_extension("learned")))
    }

    /// A side file that is damaged, or was left by another credential, is ignored.
    fn load(configured: ClientConfig, file: Option<PathBuf>) -> Self {
        let mut learned = Learned { metas: Vec::new(), certificate: configured.credential.certificate.clone() };
        if let Some(found) = file.as_deref().and_then(|file| config::load::<Learned>(file).ok())
            && let Ok(ours) = configured.credential.certified()
            && let Some(theirs) = successor(&ours, &found.certificate)
        {
            learned.metas = found.metas;
            if theirs.issued >= ours.issued {
                learned.certificate = found.certificate;
            }
        }
        let (saved, learned) = (Mutex::new(learned.clone()), Mutex::new(learned));
        Self { configured, file, learned, saved, dialler: Mutex::default(), endpoints: Mutex::default() }
    }

    /// With the latest certificate.
    pub fn credential(&self) -> Credential {
        Credential { certificate: self.learned.lock().certificate.clone(), ..self.configured.credential.clone() }
    }

    /// The configured addresses, then the learnt ones.
    pub fn metas(&self) -> Vec<String> {
        let (configured, learned) = (&self.configured.metas, self.learned.lock());
        configured.iter().chain(learned.metas.iter().filter(|new| !configured.contains(new))).cloned().collect()
    }

    /// The process's endpoint for dialling out, which gets each new certificate. Needs a tokio runtime.
    pub fn client(&self) -> Result<Arc<Quic>, QuicError> {
        let mut dialler = self.dialler.lock();
        if let Some(quic) = &*dialler {
            return Ok(quic.clone());
        }
        Ok(dialler.insert(self.keep(Quic::client(&self.credential())?)).clone())
    }

    /// A listening endpoint, which gets each new certificate. Needs a tokio runtime.
    pub fn server(&self, listen: SocketAddr) -> Result<Arc<Quic>, QuicError> {
        Ok(self.keep(Quic::server(&self.credential(), listen)?))
    }

    fn keep(&self, quic: Quic) -> Arc<Quic> {
        let quic = Arc::new(quic);
        self.endpoints.lock().push(quic.clone());
        quic
    }

    /// Renews if that is due, and saves what `leader` has learnt so far. Otherwise it makes no call. It fails only if
    /// the certificate has expired and stays so.
    pub async fn once(&self, leader: &LeaderLink) -> Result<(), RenewalError> {
        let renewed = self.renew_if_due(leader, || None).await;
        self.remember(leader).await;
        let expired = self.credential().certified()?.has_expired(SystemClock.wall());
        renewed.or_else(|error| if expired { Err(error) } else { Ok(()) })
    }

    /// For as long as the process runs. It saves what the leader tells the process's own link as soon as it can.
    pub async fn run(&self, told: &LeaderLink) -> Infallible {
        self.keep_up(Some(told), || None).await
    }

    /// For a metadata server, which needs no leader once `own` gives it the authority and the life of a certificate.
    pub async fn run_with_authority(&self, own: impl Fn() -> Option<(Authority, Duration)>) -> Infallible {
        self.keep_up(None, own).await
    }

    async fn keep_up(&self, told: Option<&LeaderLink>, own: impl Fn() -> Option<(Authority, Duration)>) -> Infallible {
        let leader = loop {
            match self.client() {
                Ok(quic) => break LeaderLink::new(quic, &self.metas()),
                Err(error) => tracing::warn!("cannot keep the certificate fresh: {error}"),
            }
            tokio::time::sleep(LONGEST_PAUSE).await;
        };
        let mut complaint = None;
        loop {
            let problem = self.renew_if_due(&leader, &own).await.err().map(|error| error.to_string());
            if let Some(problem) = problem.as_ref().filter(|_| problem != complaint) {
                tracing::warn!("{problem}");
            }
            complaint = problem;
            let _ = tokio::time::timeout(self.pause().min(CALL_LIMIT), leader.refresh()).await;
            self.remember(&leader).await;
            for _ in 0..self.pause().as_secs() {
                tokio::time::sleep(SHORTEST_PAUSE).await;
                if let Some(members) = told.and_then(LeaderLink::members) {
                    leader.learn(&members);
                    self.remember(&leader).await;
                }
            }
        }
    }

    fn pause(&self) -> Duration {
        let due = self.credential().certified().map_or(i64::MAX, |certified| certified.renewal_due().seconds);
        let seconds = due.saturating_sub(SystemClock.wall().seconds).max(0);
        Duration::from_secs(seconds as u64).clamp(SHORTEST_PAUSE, LONGEST_PAUSE)
    }

    async fn renew_if_due(
        &self,
        leader: &LeaderLink,
        own: impl Fn() -> Option<(Authority, Duration)>,
    ) -> Result<(), RenewalError> {
        let (current, now) = (self.credential().certified()?, SystemClock.wall());
        EXPIRY.set(current.until.seconds - now.seconds);
        if now < current.renewal_due() {
            return Ok(());
        }
        let certificate = match own() {
            Some((authority, life)) => authority.certify_for(&current.identity, &current.public_key, now, life)?,
            // The process's other calls would get a shared connection closed before the answer came.
            None if current.has_expired(now) => {
                let apart = Arc::new(Quic::client(&self.credential())?);
                request_certificate(&LeaderLink::new(apart, &leader.addresses())).await?
            }
            None => request_certificate(leader).await?,
        };
        let renewed = successor(&current, &certificate).ok_or(RenewalError::Unexpected)?;
        self.endpoints.lock().iter().try_for_each(|quic| quic.set_certificate(&certificate))?;
        self.learned.lock().certificate = certificate;
        EXPIRY.set(renewed.until.seconds - now.seconds);
        self.remember(leader).await;
        Ok(())
    }

    /// Best effort: the folder of a client's configuration may well be read-only.
    async fn remember(&self, leader: &LeaderLink) {
        if let Some(members) = leader.members() {
            self.learned.lock().metas = members;
        }
        let learned = self.learned.lock().clone();
        let Some(file) = self.file.clone().filter(|_| learned != *self.saved.lock()) else { return };
        let saving = tokio::task::spawn_blocking(move || {
            config::save(&file, "What dfs has learnt since its configuration was written.", &learned).map(|()| learned)
        });
        match saving.await.unwrap_or_else(|error| Err(error.into())) {
            Ok(learned) => *self.saved.lock() = learned,
            Err(error) => tracing::debug!("cannot save the certificate and the metadata servers' addresses: {error}"),
        }
    }
}

async fn request_certificate(leader: &LeaderLink) -> Result<String, RenewalError> {
    match leader.call_within(CALL_LIMIT, &MetaRequest::Renew).await? {
        MetaReply::Certificate(certificate) => Ok(certificate),
        _ => Err(RenewalError::Unexpected),
    }
}

/// What `certificate` says, if it is for the same holder and key as `current`.
fn successor(current: &Certified, certificate: &str) -> Option<Certified> {
    let next = Certified::read(&super::certificate::der(certificate, "certificate").ok()?).ok()?;
    (next.identity == current.identity && next.public_key == current.public_key).then_some(next)
}
