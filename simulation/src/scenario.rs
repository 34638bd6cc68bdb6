//! One run, from an empty cluster to the verdict.

use crate::cluster::Cluster;
use crate::faults::{Severity, Storm};
use crate::journal::{self, Report};
use crate::workload::{Mount, Pace, Worker, keepsakes};
use crate::{audit, dice};
use dfs_common::namespace::Rights;
use dfs_common::trust::{Authority, Identity, Role};
use dfs_common::wire::meta::MetaRequest;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

/// In virtual time, as are the next two.
const RUN_LIMIT: Duration = Duration::from_secs(900);
const FINISH_LIMIT: Duration = Duration::from_secs(120);
const VERDICT_INTERVAL: Duration = Duration::from_secs(1);

/// A safeguard to switch off, which the simulation should then notice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Sabotage {
    /// An expired session's batches still apply.
    Fencing,
    /// A repeated batch applies again.
    Deduplication,
    /// The metadata servers' disks ignore syncs of the Raft log.
    LogSync,
    /// The block servers' disks ignore syncs.
    ShardSync,
}

/// Needs a thread that has not yet run one.
pub fn simulate(seed: u64, sabotage: Option<Sabotage>, authority: &Authority) -> std::io::Result<Report> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build()?;
    std::panic::set_hook(Box::new(|panic| journal::violation(panic)));
    let report = runtime.block_on(async {
        let failure = async {
            while !journal::has_failed() {
                sleep(VERDICT_INTERVAL).await;
            }
        };
        tokio::select! {
            () = failure => {},
            outcome = timeout(RUN_LIMIT, run(seed, sabotage, authority)) => {
                outcome.unwrap_or_else(|_| Err("the run does not end".into())).unwrap_or_else(journal::violation);
            }
        }
        journal::finish()
    });
    // Dropping its tasks would only cost time: the process is about to exit.
    std::mem::forget(runtime);
    Ok(report)
}

async fn run(seed: u64, sabotage: Option<Sabotage>, authority: &Authority) -> Result<(), String> {
    let severity = if seed.is_multiple_of(3) { Severity::WithinPromise } else { Severity::Beyond };
    let cluster = Cluster::start(sabotage, authority);
    audit::await_health(&cluster).await?;

    let (history, clients) = (Arc::default(), dice::one_of([2, 3, 4]));
    let worker = |number| Worker::new(number, severity == Severity::WithinPromise, &history);
    let mut auditor = Worker::new(clients, true, &history);
    let mount = cluster.mount("preparer", &auditor.options).await;
    auditor.prepare(&mount, clients).await.map_err(|trouble| format!("cannot make the first files: {trouble}"))?;
    for request in keepsakes::prepare(&mount).await.map_err(|trouble| trouble.to_string())? {
        let request = MetaRequest::Tree { request, acting_as: None };
        cluster
            .operator
            .call_within(FINISH_LIMIT, &request)
            .await
            .map_err(|error| format!("cannot set a quota: {error}"))?;
    }
    mount.client.shut_down(FINISH_LIMIT).await.map_err(|error| format!("cannot unmount: {error}"))?;
    drop(mount);

    let (pace, paced) = watch::channel(Pace::Work);
    let start = |number| tokio::spawn(run_client(cluster.clone(), number, worker(number), paced.clone()));
    let running: Vec<_> = (0..clients).map(start).collect();
    let mut storm = Storm::new(&cluster, severity, &pace);
    storm.rage().await;
    pace.send_replace(Pace::Finish);
    let finished = timeout(FINISH_LIMIT, futures::future::try_join_all(running)).await;
    let Ok(finished) = finished else {
        audit::await_clean_fsck(&cluster).await?;
        return Err("not available: a client is still stuck long after the last fault".into());
    };
    let mut workers = finished.map_err(|error| error.to_string())?;
    storm.last_blow();

    // Lost data is why health does not return, so it is reported first.
    let health = audit::await_health(&cluster).await;
    audit::await_clean_fsck(&cluster).await.and(health)?;
    let mount = cluster.mount("auditor", &auditor.options).await;
    audit::read_everything(&mount, &auditor, &mut workers)
        .await
        .map_err(|trouble| format!("the audit fails: {trouble}"))?;
    history.lock().check()?;
    // It may have to wait two minutes for the sessions of crashed clients, so few seeds do it.
    if seed % 20 < 2 {
        audit::empty_the_disks(&cluster, &mount).await?;
    }
    Ok(())
}

/// Restarts the client after each crash, and returns once it has unmounted.
async fn run_client(cluster: Arc<Cluster>, number: usize, mut worker: Worker, pace: watch::Receiver<Pace>) -> Worker {
    let name = format!("client{number}");
    // A squashed client needs a grant for each stripe that it reads, and leaves decoding to the block servers.
    let rights = Rights { squash_root: dice::percent(25), ..Rights::ALL };
    loop {
        let process = cluster.boot(&name, Identity { rights, ..Identity::new(Role::Host, &name) }, None);
        let life = async {
            let mount = Mount::connect(&cluster.net, &process, &cluster.metas, &worker.options).await;
            worker.work(&mount, &pace).await;
            if let Err(error) = mount.client.shut_down(FINISH_LIMIT).await {
                journal::violation(format_args!("{name} cannot unmount, with nothing left to send: {error}"));
            }
        };
        let sequel = tokio::select! {
            biased;
            sequel = process.ended() => sequel,
            () = life => return worker,
        };
        worker.note_crash();
        sequel.downtime().await;
    }
}
