//! `dfs info`.

use crate::cluster;
use crate::output::{printable, say, size};
use anyhow::Context;
use dfs_client::{Client, Options, Stat, StripeInfo};
use dfs_common::ids::InodeId;
use dfs_common::namespace::Kind;
use dfs_common::policy::{Compression, Form};
use serde_json::{Value, json};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::Duration;

const CLOSE_LIMIT: Duration = Duration::from_secs(3);

#[derive(clap::Args)]
#[command(after_help = "Examples:
  dfs info /mnt/shared/film.mkv
  dfs info dfs:/film.mkv --json")]
pub struct Args {
    /// A file on a dfs mount, or dfs:/PATH
    path: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    cluster: cluster::Which,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let inside = args.path.as_os_str().as_bytes().strip_prefix(b"dfs:/");
    let mount = inside.is_none().then(|| cluster::mount_of(&args.path)).transpose()?;
    args.cluster.with_leader_of(mount.as_ref(), async |_| {
        let client = Client::connect(&args.cluster.load(mount.as_ref())?, Options::default()).await?;
        let stat = match &mount {
            Some(mount) => client.stat(InodeId(mount.inode)).await,
            None => client.resolve(inside.unwrap_or_default()).await,
        };
        let reported =
            async { report(&client, &args, &stat.with_context(|| args.path.display().to_string())?).await }.await;
        client.shut_down(CLOSE_LIMIT).await?;
        reported
    })
}

/// Prints as it goes, since a file may have millions of extents.
async fn report(client: &Client, args: &Args, Stat { id, inode, .. }: &Stat) -> anyhow::Result<()> {
    let (path, kind) = (args.path.to_string_lossy(), format!("{:?}", inode.kind).to_lowercase());
    if args.json {
        let (path, size, stored) = (json!(path), inode.size, inode.allocated);
        say(format!(
            r#"{{"path": {path}, "inode": {id}, "kind": "{kind}", "size": {size}, "stored": {stored}, "extents": ["#
        ))?;
    } else if inode.kind == Kind::File {
        say(format!(
            "{}: inode {id}, {}, of which {} is stored",
            printable(&path),
            size(inode.size),
            size(inode.allocated)
        ))?;
    } else {
        say(format!("{}: inode {id}, a {kind}, kept by the metadata servers", printable(&path)))?;
    }
    let mut offset = 0;
    loop {
        let extents = if inode.kind == Kind::File { client.extents(*id, offset).await? } else { Vec::new() };
        if extents.is_empty() {
            break;
        }
        for info in extents {
            say(if args.json {
                format!("{}{}", if offset == 0 { " " } else { "," }, as_json(&info))
            } else {
                as_line(&info)
            })?;
            offset = info.extent.end();
        }
    }
    Ok(if args.json { say("]}") } else { Ok(()) }?)
}

fn as_json(StripeInfo { extent, layout, servers }: &StripeInfo) -> Value {
    let shards = servers.iter().enumerate().map(|(index, server)| {
        json!({
            "index": index,
            "parity": layout.as_ref().is_some_and(|layout| index >= layout.code.data()),
            "server": server.as_ref().map(|server| &server.name),
            "address": server.as_ref().map(|server| &server.address),
            "up": server.as_ref().is_some_and(|server| server.up),
        })
    });
    json!({
        "offset": extent.offset,
        "length": extent.len,
        "inline": extent.stripe().is_none(),
        "stored_length": extent.place().map_or(extent.len as usize, |(_, range)| range.len()),
        "compress": extent.form().compression.label(),
        "encrypted": extent.form().encrypt,
        "stripe": extent.stripe().map(|stripe| stripe.to_string()),
        "ec": layout.as_ref().map(|layout| layout.code.to_string()),
        "shards": shards.collect::<Vec<_>>(),
    })
}

fn as_line(StripeInfo { extent, layout, servers }: &StripeInfo) -> String {
    let range = format!("{:>14} {:>10}", extent.offset, size(extent.len.into()));
    let Some(layout) = layout else { return format!("{range}  inline, on the metadata servers") };
    let names: Vec<_> = servers
        .iter()
        .map(|server| match server {
            Some(server) => format!("{}{}", printable(&server.name), if server.up { "" } else { "(silent)" }),
            None => "(gone)".into(),
        })
        .collect();
    let (data, parity) = names.split_at(layout.code.data().min(names.len()));
    let Form { compression, encrypt } = extent.form();
    let shrunk = (compression != Compression::Off)
        .then(|| format!(", {} to {}", compression.label(), size(extent.share().into())));
    let form = shrunk.unwrap_or_default() + if encrypt { ", encrypted" } else { "" };
    format!(
        "{range}  stripe {} {}{form}  data: {}  parity: {}",
        layout.stripe,
        layout.code,
        data.join(" "),
        parity.join(" ")
    )
}
