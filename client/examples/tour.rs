//! A tour of the path-based interface, in a directory `/tour` that it makes and removes.
//!
//! `cargo run --release -p dfs-client --example tour -- ~/.local/share/dfs/local/client.toml`

use dfs_client::paths::{Filesystem, Lock, OpenOptions, TransferOptions, escaped};
use std::error::Error;
use std::io::Write;
use std::path::Path;
use std::process::ExitCode;

#[tokio::main]
async fn main() -> ExitCode {
    let Some(config) = std::env::args_os().nth(1) else {
        eprintln!("usage: tour CLIENT_CONFIGURATION");
        return ExitCode::from(2);
    };
    match tour(config.as_ref(), &mut std::io::stdout()).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("tour: {error}");
            ExitCode::FAILURE
        }
    }
}

pub async fn tour(config: &Path, out: &mut impl Write) -> Result<(), Box<dyn Error>> {
    let fs = Filesystem::connect(config).await?;
    let toured = visit(&fs, out).await;
    // Also after a failure, so that nobody has to wait for this session to expire.
    fs.close().await?;
    toured
}

async fn visit(fs: &Filesystem, out: &mut impl Write) -> Result<(), Box<dyn Error>> {
    fs.mkdir("/tour").await?;

    let file = fs.open("/tour/draft", OpenOptions::new().read(true).write(true).create_new(true)).await?;
    file.lock(Lock::Write).await?;
    file.write_at(0, b"hello, world").await?;
    file.write_at(7, b"there").await?;
    writeln!(out, "appended at {}", file.append(b"!").await?)?;
    writeln!(out, "read {:?}", file.read_at(0, 100).await?)?;
    file.close().await?;

    fs.rename("/tour/draft", "/tour/greeting").await?;
    fs.symlink("greeting", "/tour/latest").await?;
    writeln!(out, "latest has {} bytes", fs.stat("/tour/latest").await?.size)?;

    let local = std::env::temp_dir().join(format!("dfs-tour-{}", std::process::id()));
    let tree = TransferOptions::new().recursive(true);
    writeln!(out, "downloaded {} files", fs.download("/tour", &local, tree.clone()).await?.files)?;
    writeln!(out, "uploaded {} files", fs.upload(&local, "/tour/copy", tree).await?.files)?;
    std::fs::remove_dir_all(&local)?;

    let mut listing = fs.list("/tour").await?;
    while let Some(entry) = listing.next().await? {
        writeln!(out, "{} is a {:?}", escaped(&entry.name), entry.metadata.kind)?;
    }

    fs.remove_all("/tour").await?;
    if let Err(error) = fs.stat("/tour").await {
        writeln!(out, "{error}")?;
    }
    Ok(())
}
