//! Makes a new group of one from a backup or from a survivor. The new server has a new id, and every old one is
//! revoked, so an old server that comes back stops instead of forming a second cluster. All of this blocks.

use super::file::Reader;
use crate::process::Stores;
use crate::raft::{offline, snapshot, stores};
use crate::state::holders::HolderCommand;
use crate::state::{self, Command, Outcome, Txn, keys};
use crate::{Config, Safeguards};
use anyhow::{Context, bail, ensure};
use dfs_common::codec;
use dfs_common::data_folder::{self, DataFolder};
use dfs_common::ids::ServerId;
use dfs_common::kv::{Edit, Kv};
use dfs_common::trust::{Authority, Credential, Identity, Role};
use dfs_common::wire::meta::Member;
use std::fs;
use std::hash::{BuildHasher, RandomState};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

pub struct Revived {
    pub id: ServerId,
    /// For the new server's configuration.
    pub credential: Credential,
    pub authority: Authority,
}

/// Loads a backup into `data`, which must be absent or empty, as the folder of a server with this name and address.
pub fn restore(file: &Path, data: &Path, name: &str, address: &str) -> anyhow::Result<Revived> {
    let unusable = || format!("cannot use the backup {}", file.display());
    let mut reader = Reader::open(file).with_context(unusable)?;
    build(data, name, address, |state| {
        let mut flaw = None;
        let chunks = std::iter::from_fn(|| reader.next_chunk().map_err(|found| flaw = Some(found)).ok()?.map(Ok));
        snapshot::install(state, chunks).with_context(|| format!("cannot write to {}", data.display()))?;
        flaw.map_or(Ok(0), Err).with_context(unusable)
    })
}

/// Replaces a stopped server's data folder by that of a group of one, with all that the server had in its log. Returns
/// also where the old folder now is.
pub fn recover(config: &Config) -> anyhow::Result<(Revived, PathBuf)> {
    let _folder = DataFolder::claim(&config.data, &config.credential)?;
    let data = config.data.canonicalize()?;
    let draft = data.with_added_extension("recovering");
    if draft.try_exists()? {
        fs::remove_dir_all(&draft)?;
    }
    let address = config.advertise.clone().unwrap_or(config.listen.to_string());
    let revived = build(&draft, &config.name, &address, |copy| {
        let replayed = Stores::open(&data).and_then(|old| offline::replay(old.log, old.state, copy));
        replayed
            .map_err(|error| stores::explain(&error))
            .with_context(|| format!("cannot go on from {}", data.display()))
    })?;
    let mut places = (1..).map(|number| data.with_added_extension(format!("before-recover-{number}")));
    let aside = places.find(|place| place.symlink_metadata().is_err()).context("no name is free")?;
    let swapped = fs::rename(&data, &aside).and_then(|()| fs::rename(&draft, &data));
    swapped.with_context(|| format!("cannot put {} in the place of {}", draft.display(), data.display()))?;
    data_folder::sync_parent(&data)?;
    Ok((revived, aside))
}

/// `fill` gives the state its contents, and returns the latest term that it knows of. The folder is claimed last, so no
/// server starts on one that is half made.
fn build(
    data: &Path,
    name: &str,
    address: &str,
    fill: impl FnOnce(&dyn Kv) -> anyhow::Result<u64>,
) -> anyhow::Result<Revived> {
    let unwritable = || format!("cannot write to {}", data.display());
    let contents = || -> std::io::Result<Vec<PathBuf>> {
        let paths = fs::read_dir(data)?.map(|file| Ok(file?.path())).collect::<std::io::Result<Vec<_>>>()?;
        Ok(paths.into_iter().filter(|path| !path.ends_with("lost+found")).collect())
    };
    fs::create_dir_all(data).with_context(unwritable)?;
    ensure!(contents()?.is_empty(), "{} is not empty: move it aside, or choose another folder", data.display());
    fs::set_permissions(data, fs::Permissions::from_mode(0o700)).with_context(unwritable)?;
    let attempt = || {
        let Stores { log, state } = Stores::open(data).with_context(unwritable)?;
        let term = fill(&*state)?;
        let revived = begin_generation(&*state)?;
        let member = Member { id: revived.id, name: name.into(), address: address.into() };
        offline::found_group(&*log, &*state, &member, term).with_context(unwritable)?;
        data_folder::prepare(data, &revived.credential)?;
        Ok(revived)
    };
    attempt().inspect_err(|_| {
        for path in contents().unwrap_or_default() {
            let _ = fs::remove_dir_all(&path).or_else(|_| fs::remove_file(&path));
        }
    })
}

fn apply(state: &dyn Kv, command: &Command) -> anyhow::Result<()> {
    match state::apply(state, command, Safeguards::default())? {
        (Outcome::Refused(refusal), _) => bail!(refusal),
        (_, edits) => Ok(state.write(edits)?),
    }
}

fn begin_generation(state: &dyn Kv) -> anyhow::Result<Revived> {
    let past = Txn::new(state).totals()?;
    ensure!(past.next_inode > 0, "this server never received the filesystem: use another one, or `dfs restore`");
    let random = RandomState::new().hash_one(past.generation);
    let generation = past.generation.wrapping_add((random as u32).max(1));
    apply(state, &Command::Restored { generation })?;
    let old = offline::members(state)?.into_iter().map(|member| Identity::server(Role::Meta, member.id).to_string());
    apply(state, &Command::Holders(HolderCommand::Revoke(old.collect())))?;

    // Not the first free number: restoring the same backup again must not give the same server.
    let mut totals = Txn::new(state).totals()?;
    let id = ServerId(totals.next_holder + (random >> 48) as u32);
    totals.next_holder = id.0 + 1;
    state.write(vec![Edit::Put(keys::TOTALS.into(), codec::encode(&totals))])?;
    let authority = Txn::new(state).authority()?;
    Ok(Revived { id, credential: authority.issue(&Identity::server(Role::Meta, id))?, authority })
}
