//! Transfers that are cut short.

use super::{mounted, run};
use dfs_client::paths::{Filesystem, Result, Tally, TransferOptions};
use dfs_integration::*;
use nix::sys::signal::Signal;
use std::fs;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use tokio::sync::watch;

const SIZE: usize = 20 * MIB;
/// Past the first bookmark.
const PART: u64 = 10 * MIB as u64;

/// One direction, with both ends as this machine sees them.
#[derive(Clone)]
struct Route {
    fs: Filesystem,
    uploads: bool,
    from: PathBuf,
    to: PathBuf,
}

impl Route {
    async fn copy(self, options: TransferOptions) -> Result<Tally> {
        match self.uploads {
            true => self.fs.upload(&self.from, "/file", options.replace(true)).await,
            false => self.fs.download("/file", &self.to, options.replace(true)).await,
        }
    }

    /// Returns a transfer that has come part of the way, and gets no further unless it is awaited.
    async fn begin(&self) -> impl Future<Output = Result<Tally>> + Send + use<> {
        let (report, mut bytes) = watch::channel(0);
        let options = TransferOptions::new().on_progress(move |tally| _ = report.send(tally.bytes));
        let mut copying = Box::pin(self.clone().copy(options));
        tokio::select! {
            biased;
            _ = bytes.wait_for(|&bytes| bytes >= PART) => {}
            done = &mut copying => panic!("it ended with {done:?}"),
        }
        copying
    }

    /// The lock of a dropped transfer goes once its last system call has ended.
    async fn finish(&self) -> Tally {
        for _ in 0..1000 {
            match self.clone().copy(TransferOptions::new()).await {
                Err(error) if error.errno() == libc::EBUSY => {
                    tokio::time::sleep(std::time::Duration::from_millis(10)).await
                }
                done => {
                    assert!(fs::read(&self.from).unwrap() == fs::read(&self.to).unwrap());
                    assert_eq!(partials(self.to.parent().unwrap()), [] as [PathBuf; 0]);
                    return done.unwrap();
                }
            }
        }
        panic!("the partial file stayed locked");
    }

    /// Changes the first byte, and neither the size nor the modification time.
    fn change_source(&self) {
        let (file, mut byte) = (fs::File::options().read(true).write(true).open(&self.from).unwrap(), [0]);
        let modified = file.metadata().unwrap().modified().unwrap();
        file.read_exact_at(&mut byte, 0).unwrap();
        file.write_all_at(&[byte[0].wrapping_add(1)], 0).unwrap();
        file.set_modified(modified).unwrap();
    }
}

fn partials(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).into_iter().flatten().map(|entry| entry.unwrap().path());
    paths.filter(|path| path.to_str().unwrap().contains("/.dfs-partial-")).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn an_interrupted_transfer_keeps_the_old_file_and_goes_on_unless_its_source_has_changed() {
    let (cluster, mount) = mounted();
    let fs = Filesystem::connect(cluster.config_path()).await.unwrap();
    let [source, remote, copy] = [cluster.root().join("source"), mount.join("file"), cluster.root().join("copy")];
    fs::write(&source, noise(1, SIZE)).unwrap();
    for (uploads, from, to) in [(true, source, remote.clone()), (false, remote, copy)] {
        let route = Route { fs: fs.clone(), uploads, from, to };
        fs::write(&route.to, "old").unwrap();
        let first = route.begin().await;
        assert_eq!(route.clone().copy(TransferOptions::new()).await.unwrap_err().errno(), libc::EBUSY);
        drop(first);
        assert_eq!(fs::read(&route.to).unwrap(), b"old");
        assert_eq!(route.finish().await.reused_bytes, 8 * MIB as u64);

        route.change_source();
        let overtaken = route.begin().await;
        route.change_source();
        assert_eq!(overtaken.await.unwrap_err().errno(), libc::EAGAIN);

        drop(route.begin().await);
        route.change_source();
        assert_eq!(route.finish().await.reused_bytes, 0);
    }
    fs.close().await.unwrap();
    a_stopped_put_of_a_tree_is_completed_by_the_same_command(&cluster, &mount);
}

fn a_stopped_put_of_a_tree_is_completed_by_the_same_command(cluster: &Cluster, mount: &Path) {
    run(cluster, "mkdir tree; mv source tree/large; echo small > tree/small");
    // Without its block servers, it cannot finish before the signal.
    let servers = ["block-1", "block-2", "block-3"].map(|server| cluster.pid(server));
    servers.iter().for_each(|&server| signal(server, Signal::SIGSTOP));
    let mut put = cluster.command(&["put", "-r", "tree", "dfs:/new"]);
    let put = put.current_dir(cluster.root()).stderr(Stdio::piped()).spawn().unwrap();

    // The mount cannot tell: a lookup would wait until `put` has stored what it holds.
    let open =
        || fs::read_dir(format!("/proc/{}/fd", put.id())).unwrap().flatten().flat_map(|fd| fd.path().read_link());
    eventually("the transfer has begun", || open().any(|file| file.ends_with("tree/large")));
    signal(put.id() as i32, Signal::SIGINT);
    servers.iter().for_each(|&server| signal(server, Signal::SIGCONT));
    let output = put.wait_with_output().unwrap();
    assert!(output.status.code() == Some(1) && String::from_utf8_lossy(&output.stderr).contains("again to go on"));
    assert!(!mount.join("new/large").exists());
    run(cluster, "dfs put -r tree dfs:/new; diff -r tree mnt/new");
    assert_eq!(partials(mount), [] as [PathBuf; 0]);
}
