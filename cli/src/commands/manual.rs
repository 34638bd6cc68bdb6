//! `dfs manual`: man pages and shell completions, made from the definition of the command line.

use super::mount_helper;
use anyhow::Context;
use clap::{Command, CommandFactory};
use clap_complete::Shell;
use clap_mangen::Man;
use std::fs;
use std::path::{Path, PathBuf};

/// Where Debian's shells look, below `/usr/share`.
const COMPLETIONS: [(Shell, &str); 3] = [
    (Shell::Bash, "bash-completion/completions/dfs"),
    (Shell::Zsh, "zsh/vendor-completions/_dfs"),
    (Shell::Fish, "fish/vendor_completions.d/dfs.fish"),
];

#[derive(clap::Args)]
pub struct Args {
    /// A folder laid out like /usr/share
    directory: PathBuf,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let mut dfs = crate::command().disable_help_subcommand(true);
    dfs.build();
    for command in std::iter::once(&dfs).chain(dfs.get_subcommands().filter(|command| !command.is_hide_set())) {
        write_page(&args.directory, command.clone(), "1")?;
    }
    write_page(&args.directory, mount_helper::Args::command(), "8")?;
    for (shell, place) in COMPLETIONS {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut dfs, "dfs", &mut script);
        write(&args.directory.join(place), &script)?;
    }
    Ok(())
}

fn write_page(directory: &Path, command: Command, section: &str) -> anyhow::Result<()> {
    let page = Man::new(command).section(section).source(concat!("dfs ", env!("CARGO_PKG_VERSION")));
    let mut text = Vec::new();
    page.render(&mut text)?;
    write(&directory.join(format!("man/man{section}")).join(page.get_filename()), &text)
}

fn write(path: &Path, bytes: &[u8]) -> anyhow::Result<()> {
    let written = path.parent().map_or(Ok(()), fs::create_dir_all).and_then(|()| fs::write(path, bytes));
    written.with_context(|| format!("cannot write {}", path.display()))
}
