//! `dfs policy`.

use crate::Usage;
use crate::choices::{ClassChoice, Switch};
use crate::files::{FileCommand, Follow, Operand, shown, with_path};
use crate::output::{Format, count, table, warn};
use crate::progress::Progress;
use anyhow::ensure;
use dfs_client::paths::Filesystem;
use dfs_common::policy::{Compression, Policy, PolicyPatch, Storage};
use dfs_common::stripe::Code;
use dfs_common::wire::meta::MetaRequest;
use dfs_common::wire::report::Conversion;
use dfs_common::wire::status::Status;
use serde_json::json;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

const POLL_INTERVAL: Duration = Duration::from_millis(200);
const STUCK_LIMIT: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
#[command(after_help = "What a directory does not set, it inherits. A change applies to new writes once the command
returns, and converts what is stored in the background.

Examples:
  dfs policy set dfs:/projects --compress zstd --dedup on
  dfs policy set /mnt/shared/private --encrypt on --wait
  sudo dfs policy set dfs:/archive --ec 8+3 --class hdd
  dfs policy show dfs:/projects/notes.txt")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Change parts of a directory's policy
    Set {
        #[command(flatten)]
        target: Target,
        #[command(flatten)]
        choices: Choices,
    },
    /// Make a directory inherit all of its policy again
    Unset(Target),
    /// Show the policy of a file or a directory
    #[command(visible_alias = "get")]
    Show(Target),
}

#[derive(clap::Args)]
struct Target {
    /// dfs:/PATH, or a path on a dfs mount
    path: PathBuf,
    /// Return only once no file in the cluster is left to convert
    #[arg(long)]
    wait: bool,
    #[command(flatten)]
    format: Format,
}

#[derive(clap::Args)]
#[group(required = true)]
struct Choices {
    /// The erasure code, or `default` for the cluster's
    #[arg(long, value_name = "K+M", value_parser = parse_code)]
    ec: Option<CodeChoice>,
    /// zstd saves more, and lz4 is faster
    #[arg(long, ignore_case = true)]
    compress: Option<Method>,
    /// Store an owner's equal data once
    #[arg(long, ignore_case = true)]
    dedup: Option<Switch>,
    /// Encrypt data before it reaches a block server
    #[arg(long, ignore_case = true)]
    encrypt: Option<Switch>,
    /// Use only the disks that `dfs label` has given this class, or `any`
    #[arg(long, value_name = "NAME")]
    class: Option<ClassChoice>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Method {
    Zstd,
    Lz4,
    #[value(alias = "none")]
    Off,
}

#[derive(Clone, Copy)]
struct CodeChoice(Option<Code>);

fn parse_code(text: &str) -> Result<CodeChoice, String> {
    let code = (!text.trim().eq_ignore_ascii_case("default")).then(|| text.parse::<Code>());
    code.transpose().map(CodeChoice).map_err(|error| error.to_string())
}

impl Choices {
    fn patch(&self) -> PolicyPatch {
        let compression = self.compress.map(|method| match method {
            Method::Zstd => Compression::Zstd,
            Method::Lz4 => Compression::Lz4,
            Method::Off => Compression::Off,
        });
        let (encrypt, dedup) = (self.encrypt.map(Switch::is_on), self.dedup.map(Switch::is_on));
        PolicyPatch {
            code: self.ec.map(|code| code.0),
            class: self.class.map(|class| class.0),
            compression,
            encrypt,
            dedup,
        }
    }
}

/// Refuses what the disks cannot give, and warns of what they give in part.
fn check_disks(Storage { code, class }: Storage, status: &Status) -> anyhow::Result<()> {
    let disks = status.blocks.iter().filter(|block| !block.replaced && !block.written_off && !block.draining);
    let disks = disks.filter(|block| class.is_none() || block.class == class).count();
    let (code, kind) = (
        code.map_or_else(|| status.ec.parse(), Ok)?,
        class.map(|class| format!(" of the class {class}")).unwrap_or_default(),
    );
    let advice = if class.is_some() { "label more with `dfs label`" } else { "add disks" };
    ensure!(
        disks > code.parity(),
        "{code} needs at least {} disks{kind}, and there are {disks}: {advice}, or choose another code",
        code.parity() + 1
    );
    if let Some(narrow) = code.narrowed_to(disks).filter(|&narrow| narrow != code) {
        warn(&format!("with {disks} disks{kind}, stripes are {narrow} until there are {}", code.width()));
    } else if code.parity() == 0 {
        warn("files under 1+0 do not survive the loss of any disk");
    }
    Ok(())
}

async fn follow(fs: &Filesystem, is_done: impl Fn(Conversion) -> bool) -> anyhow::Result<Conversion> {
    let (progress, mut last_moved) = (Progress::new(""), Instant::now());
    loop {
        let left: Conversion = fs.client().call(&MetaRequest::Conversion).await?.into_report()?;
        if is_done(left) {
            return Ok(left);
        }
        if left.directories > 0 || !left.is_stuck {
            last_moved = Instant::now();
        }
        ensure!(
            last_moved.elapsed() < STUCK_LIMIT,
            "the cluster's conversion has got no further for {STUCK_LIMIT:?}, and goes on when it can; `dfs jobs` says why"
        );
        progress.show(
            0,
            0,
            &format!(
                "Left: {} folders to pass the policy on, and {} to convert",
                left.directories,
                count(left.files, "file")
            ),
        );
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}

fn report(
    path: &Path,
    (policy, own): (Policy, PolicyPatch),
    status: &Status,
    left: Conversion,
    format: &Format,
) -> anyhow::Result<()> {
    let Policy { storage, form, dedup } = policy;
    let ec = storage.code.map_or(status.ec.clone(), |code| code.to_string());
    let rows = [
        ("ec", ec.clone(), own.code.is_some()),
        ("compress", form.compression.label().into(), own.compression.is_some()),
        ("dedup", Switch::word(dedup).into(), own.dedup.is_some()),
        ("encrypt", Switch::word(form.encrypt).into(), own.encrypt.is_some()),
        ("class", storage.class.map_or("any".into(), String::from), own.class.is_some()),
    ];
    let object = json!({
        "ec": ec, "compress": form.compression.label(), "dedup": dedup, "encrypt": form.encrypt, "class": storage.class,
        "set_here": rows.iter().filter(|row| row.2).map(|row| row.0).collect::<Vec<_>>(), "converting": left,
    });
    format.print(&with_path(object, path), |_| {
        let rows = rows.map(|(name, value, is_own)| {
            vec![format!("  {name}"), value, if is_own { "set here" } else { "inherited" }.into()]
        });
        let rest = match left.files {
            0 => String::new(),
            files => format!("The cluster has {} to convert; `dfs jobs` shows the progress.", count(files, "file")),
        };
        format!("{}\n{}{rest}", shown(path), table(&rows))
    })
}

impl FileCommand for Args {
    const AFTERMATH: &str = "; a policy that was set stays, and is applied in the background";

    fn operands(&mut self) -> Result<Vec<Operand<'_>>, Usage> {
        let (Action::Set { target, .. } | Action::Unset(target) | Action::Show(target)) = &mut self.action;
        Ok(Operand::all([&mut target.path], Follow::Always))
    }

    async fn execute(self, fs: &Filesystem) -> anyhow::Result<()> {
        let (Target { path, wait, format }, change) = match self.action {
            Action::Set { target, choices } => (target, Some(Some(choices.patch()))),
            Action::Unset(target) => (target, Some(None)),
            Action::Show(target) => (target, None),
        };
        let status: Status = fs.client().call(&MetaRequest::Status).await?.into_report()?;
        if let Some(patch) = change {
            fs.directory(&path).await?;
            if let Some(patch) = patch.filter(|patch| patch.sets_storage()) {
                check_disks(patch.over(fs.policy(&path).await?.0).storage, &status)?;
            }
            fs.set_policy(&path, patch).await?;
        }
        let left = follow(fs, |left| {
            (left.directories == 0 || (change.is_none() && !wait)) && (left.files + left.stripes == 0 || !wait)
        })
        .await?;
        report(&path, fs.policy(&path).await?, &status, left, &format)
    }
}
