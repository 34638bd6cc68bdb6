//! Makes millions of empty files through the client library, which is many times faster than through a mount.
//!
//! File number N, from FIRST up to END, is `/TOP/(N / PER_DIRECTORY)/N`. `scripts/bench growth` runs it.

use dfs_client::{Client, Options};
use dfs_common::config::{self, ClientConfig};
use dfs_common::ids::InodeId;
use dfs_common::namespace::{Kind, Name, NewInode, Refusal};
use std::error::Error;
use std::num::NonZeroU64;
use std::ops::Range;
use std::path::Path;
use std::process::ExitCode;
use std::time::Duration;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const DRAIN_LIMIT: Duration = Duration::from_secs(300);

async fn directory(client: &Client, parent: InodeId, name: &str) -> Result<InodeId> {
    let name = Name::new(name.as_bytes())?;
    let found = match client.lookup(parent, &name).await {
        Err(dfs_client::Error::Refused(Refusal::NotFound)) => {
            client.make(parent, &name, &NewInode::new(Kind::Directory, 0o755, 0, 0)).await
        }
        found => found,
    };
    Ok(found?.stat.id)
}

async fn fill(config: &ClientConfig, top: &str, numbers: Range<u64>, per_directory: NonZeroU64) -> Result<()> {
    let client = Client::connect(config, Options { writeback: true, ..Options::default() }).await?;
    let top = directory(&client, client.rights().top, top).await?;
    let (file, size) = (NewInode::new(Kind::File, 0o644, 0, 0), per_directory.get());
    for group in numbers.start / size..numbers.end.div_ceil(size) {
        let parent = directory(&client, top, &group.to_string()).await?;
        for number in numbers.start.max(group * size)..numbers.end.min((group + 1).saturating_mul(size)) {
            let made = client.make(parent, &Name::new(number.to_string().as_bytes())?, &file).await?;
            client.forget(made.stat.id, 1);
        }
        client.forget(parent, 1);
    }
    Ok(client.shut_down(DRAIN_LIMIT).await?)
}

fn run(arguments: &[String]) -> Result<()> {
    let [config, top, first, end, per_directory] = arguments else {
        return Err("usage: fill-namespace CONFIG TOP FIRST END PER_DIRECTORY".into());
    };
    let (numbers, per_directory) = (first.parse()?..end.parse()?, per_directory.parse()?);
    let config = config::load(Path::new(config))?;
    // The client's background work has a thread of its own, since `fill` seldom yields.
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
    runtime.block_on(fill(&config, top, numbers, per_directory))
}

fn main() -> ExitCode {
    match run(&std::env::args().skip(1).collect::<Vec<_>>()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("fill-namespace: {error}");
            ExitCode::FAILURE
        }
    }
}
