//! A tour of the path-based interface, in a directory `tour` that it makes and removes.
//!
//! `cargo run --release -p dfs-client --example tour -- ~/.local/share/dfs/local/client.toml`
//!
//! Given a cluster's address, a name and a password instead, it registers that user and tours their home.

use dfs_client::paths::{Cluster, ConnectOptions, Filesystem, Lock, OpenOptions, TransferOptions, escaped};
use std::error::Error;
use std::io::Write;
use std::path::Path;
use std::process::ExitCode;

#[tokio::main]
async fn main() -> ExitCode {
    let (arguments, out) = (std::env::args().skip(1).collect::<Vec<_>>(), &mut std::io::stdout());
    let toured = match &arguments[..] {
        [config] => tour(config.as_ref(), out).await,
        [address, name, password] => tour_as_newcomer(address, name, password, out).await,
        _ => {
            eprintln!("usage: tour CLIENT_CONFIGURATION | tour ADDRESS NAME PASSWORD");
            return ExitCode::from(2);
        }
    };
    match toured {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("tour: {error}");
            ExitCode::FAILURE
        }
    }
}

pub async fn tour(config: &Path, out: &mut impl Write) -> Result<(), Box<dyn Error>> {
    visit_and_close(Filesystem::connect(config).await?, "/tour".as_ref(), out).await
}

pub async fn tour_as_newcomer(
    address: &str,
    name: &str,
    password: &str,
    out: &mut impl Write,
) -> Result<(), Box<dyn Error>> {
    let cluster = Cluster::at(address)?;
    cluster.register(name, password).await?;
    let login = cluster.log_in(name, password).await?;
    writeln!(out, "{name} has uid {}", login.uid())?;
    visit_and_close(login.connect(ConnectOptions::new()).await?, &Path::new("/home").join(name).join("tour"), out).await
}

async fn visit_and_close(fs: Filesystem, dir: &Path, out: &mut impl Write) -> Result<(), Box<dyn Error>> {
    let toured = visit(&fs, dir, out).await;
    // Also after a failure, so that nobody has to wait for this session to expire.
    fs.close().await?;
    toured
}

async fn visit(fs: &Filesystem, dir: &Path, out: &mut impl Write) -> Result<(), Box<dyn Error>> {
    fs.mkdir(dir).await?;

    let file = fs.open(dir.join("draft"), OpenOptions::new().read(true).write(true).create_new(true)).await?;
    file.lock(Lock::Write).await?;
    file.write_at(0, b"hello, world").await?;
    file.write_at(7, b"there").await?;
    writeln!(out, "appended at {}", file.append(b"!").await?)?;
    writeln!(out, "read {:?}", file.read_at(0, 100).await?)?;
    file.close().await?;

    fs.rename(dir.join("draft"), dir.join("greeting")).await?;
    fs.symlink("greeting", dir.join("latest")).await?;
    writeln!(out, "latest has {} bytes", fs.stat(dir.join("latest")).await?.size)?;

    let local = std::env::temp_dir().join(format!("dfs-tour-{}", std::process::id()));
    let tree = TransferOptions::new().recursive(true);
    writeln!(out, "downloaded {} files", fs.download(dir, &local, tree.clone()).await?.files)?;
    writeln!(out, "uploaded {} files", fs.upload(&local, dir.join("copy"), tree).await?.files)?;
    std::fs::remove_dir_all(&local)?;

    let mut listing = fs.list(dir).await?;
    while let Some(entry) = listing.next().await? {
        writeln!(out, "{} is a {:?}", escaped(&entry.name), entry.metadata.kind)?;
    }

    fs.remove_all(dir).await?;
    if let Err(error) = fs.stat(dir).await {
        writeln!(out, "{error}")?;
    }
    Ok(())
}
