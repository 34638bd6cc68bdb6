//! Policies: each home changes its own as it works, so files are written, copied and converted under every kind.

use super::{Mount, Outcome, Worker};
use crate::{dice, journal};
use dfs_common::ids::InodeId;
use dfs_common::policy::{Compression, PolicyPatch};
use dfs_common::stripe::Code;

/// No code survives less than the default, on which the storm's limits are built.
pub async fn set_any(mount: &Mount, dir: InodeId) -> Outcome {
    let code = dice::one_of([None, None, Code::try_from((2, 2)).ok(), Code::try_from((1, 2)).ok()]);
    let patch = PolicyPatch {
        code: (!mount.client.rights().squash_root).then_some(code),
        class: None,
        compression: Some(dice::one_of([Compression::Off, Compression::Lz4, Compression::Zstd])),
        encrypt: Some(dice::percent(50)),
        dedup: Some(dice::percent(50)),
    };
    journal::event(format_args!("inode {dir} gets {patch:?}"));
    mount.call(mount.client.set_policy(dir, Some(patch))).await?;
    journal::count("policies set");
    Ok(())
}

impl Worker {
    pub(super) async fn change_policy(&self, mount: &Mount) -> Outcome {
        let home = mount.find(&format!("home{}", self.number)).await?;
        mount.may_change().await?;
        set_any(mount, home).await
    }
}
