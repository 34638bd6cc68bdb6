//! A whole cluster behind relays that have an MTU of 1280 bytes, add 20 ms each way, and lose 1% of the datagrams.

use dfs_common::config::{self, ClientConfig};
use dfs_integration::*;
use rand::{Rng, SeedableRng};
use serde_json::Value;
use std::collections::HashMap;
use std::fs;
use std::net::SocketAddr;
use std::process::Stdio;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;
use tokio::net::UdpSocket;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};

/// What IPv6 and UDP leave of 1280 bytes.
const MAX_DATAGRAM_BYTES: usize = 1232;
const DELAY: Duration = Duration::from_millis(20);
const LOSS: f64 = 0.01;

static CARRIED_BYTES: AtomicUsize = AtomicUsize::new(0);

/// One direction of a path. It keeps the order.
fn lane(socket: Arc<UdpSocket>, to: SocketAddr) -> impl FnMut(&[u8]) {
    let (sender, mut queue) = mpsc::channel::<(Instant, Vec<u8>)>(4096);
    tokio::spawn(async move {
        while let Some((due, datagram)) = queue.recv().await {
            sleep_until(due).await;
            CARRIED_BYTES.fetch_add(socket.send_to(&datagram, to).await.unwrap_or(0), Relaxed);
        }
    });
    let mut dice = rand::rngs::SmallRng::seed_from_u64(to.port().into());
    move |datagram| {
        if datagram.len() <= MAX_DATAGRAM_BYTES && !dice.random_bool(LOSS) {
            let _ = sender.try_send((Instant::now() + DELAY, datagram.into()));
        }
    }
}

async fn socket() -> Arc<UdpSocket> {
    Arc::new(UdpSocket::bind("127.0.0.1:0").await.unwrap())
}

/// Returns the address at which callers reach `server`.
async fn relay(server: SocketAddr) -> String {
    let front = socket().await;
    let address = front.local_addr().unwrap().to_string();
    tokio::spawn(async move {
        let (mut lanes, mut buffer) = (HashMap::new(), [0; MAX_DATAGRAM_BYTES + 1]);
        while let Ok((len, caller)) = front.recv_from(&mut buffer).await {
            if !lanes.contains_key(&caller) {
                let (back, mut homeward) = (socket().await, lane(front.clone(), caller));
                lanes.extend([(caller, lane(back.clone(), server))]);
                tokio::spawn(async move {
                    let mut buffer = [0; MAX_DATAGRAM_BYTES + 1];
                    while let Ok(len) = back.recv(&mut buffer).await {
                        homeward(&buffer[..len]);
                    }
                });
            }
            lanes.get_mut(&caller).unwrap()(&buffer[..len]);
        }
    });
    address
}

#[test]
fn a_cluster_moves_behind_narrow_slow_and_lossy_paths_and_keeps_working() {
    let (cluster, runtime) = (Cluster::start(&["--metas", "3"]), tokio::runtime::Runtime::new().unwrap());
    cluster.down();
    let names = (1..=3).map(|number| ("meta", number)).chain((1..=6).map(|number| ("block", number)));
    let mut servers: Vec<_> = names
        .map(|(role, number)| {
            let path = cluster.data().join(format!("config/{role}-{number}.toml"));
            let mut config: Value = config::load(&path).unwrap();
            config["advertise"] = runtime.block_on(relay(config["listen"].as_str().unwrap().parse().unwrap())).into();
            (role, path, config)
        })
        .collect();
    let metas: Vec<String> =
        servers[..3].iter().map(|(.., config)| config["advertise"].as_str().unwrap().into()).collect();
    shell("rm -f ./*/learned.toml ./*.learned", &cluster.data());
    let start = |(role, path, config): &mut (&str, std::path::PathBuf, Value)| {
        config["metas"] = metas.clone().into();
        config::save(path, "For a test.", config).unwrap();
        dfs().arg(format!("{role}-server")).arg("--config").arg(path).stderr(Stdio::null()).spawn().unwrap()
    };
    let children: Vec<_> = servers.iter_mut().map(start).collect();
    // One address must be enough.
    let client = ClientConfig { metas: metas[..1].into(), ..cluster.config() };
    config::save(&cluster.config_path(), "For a test.", &client).unwrap();
    eventually("every server is known at its new address", || {
        let status = cluster.status();
        let listed = ["metas", "blocks"].iter().flat_map(|kind| status[kind].as_array().into_iter().flatten());
        let moved = listed.filter(|server| servers.iter().any(|(.., config)| config["advertise"] == server["address"]));
        status["health"] == "ok" && moved.count() == servers.len()
    });

    let (a, b, data) = (cluster.mount("a", ""), cluster.mount("b", ""), noise(1, 4 * MIB));
    fs::write(a.join("large"), &data).unwrap();
    shell("mkdir d; for i in {1..10}; do echo $i > d/$i; done; sync large d/*", &a);
    assert!(fs::read(b.join("large")).unwrap() == data);
    assert_eq!(shell("cat d/* | sort -n | xargs; rm -r d", &b), "1 2 3 4 5 6 7 8 9 10\n");
    assert!(!a.join("d").exists());
    assert!(CARRIED_BYTES.load(Relaxed) > 2 * data.len());
    cluster.kill_everything();
    children.into_iter().for_each(|mut child| drop(child.wait()));
}
