//! What Tab offers: commands, and paths on whichever side the word is for.

use super::interpreter::{grammar, resolve};
use crate::files::Session;
use dfs_client::paths::{Filesystem, Kind, escaped};
use rustyline::completion::{Completer, FilenameCompleter, Pair, Quote, escape, extract_word, unescape};
use rustyline::{Context, Helper, highlight::Highlighter, hint::Hinter, validate::Validator};
use std::path::{Path, PathBuf};
use std::time::Duration;
use tokio::runtime::Handle;

/// Past either, nothing is offered: a part of the names could complete the word wrongly.
const MAX_CANDIDATES: usize = 10_000;
const TIME_LIMIT: Duration = Duration::from_secs(2);
const BACKSLASH: Option<char> = Some('\\');

pub struct Completion {
    runtime: Handle,
    fs: Filesystem,
    directory: PathBuf,
}

impl Completion {
    pub fn new(session: &Session, directory: &Path) -> Self {
        Self { runtime: session.runtime.handle().clone(), fs: session.fs.clone(), directory: directory.into() }
    }

    async fn paths(&self, word: &str) -> Option<Vec<Pair>> {
        let (parent, start) = word.split_at(word.rfind('/').map_or(0, |slash| slash + 1));
        let mut listing = self.fs.list(resolve(&self.directory, parent.as_ref())).await.ok()?;
        let mut pairs = Vec::new();
        while let Some(entry) = listing.next().await.ok()? {
            // A name that is unsafe to print is unsafe on the line too.
            let fits = |name: &&str| name.starts_with(start) && escaped(name) == name.replace('\\', r"\\");
            let Some(name) = entry.name.to_str().filter(fits) else { continue };
            let display = format!("{name}{}", if entry.metadata.kind == Kind::Directory { "/" } else { "" });
            let is_special = |letter: char| letter.is_whitespace() || matches!(letter, '\\' | '\'' | '"' | '#');
            let replacement = escape(format!("{parent}{display}"), BACKSLASH, is_special, Quote::None);
            pairs.push(Pair { display, replacement });
            if pairs.len() > MAX_CANDIDATES {
                return None;
            }
        }
        pairs.sort_by(|one, other| one.display.cmp(&other.display));
        Some(pairs)
    }
}

impl Completer for Completion {
    type Candidate = Pair;

    fn complete(&self, line: &str, position: usize, _: &Context<'_>) -> rustyline::Result<(usize, Vec<Pair>)> {
        let (start, word) = extract_word(line, position, BACKSLASH, |letter| letter == ' ');
        let mut before = shlex::split(&line[..start]).unwrap_or_default();
        before.retain(|word| !word.starts_with('-'));
        let pairs = match &before.iter().map(String::as_str).collect::<Vec<_>>()[..] {
            [] | ["help"] => {
                let grammar = grammar();
                let names = grammar.get_subcommands().map(clap::Command::get_name).chain(["help"]);
                let pair = |name: &str| Pair { display: name.into(), replacement: format!("{name} ") };
                names.filter(|name| name.starts_with(word)).map(pair).collect()
            }
            ["put"] | ["get", _, ..] if !word.starts_with("dfs:") => {
                return FilenameCompleter::new().complete_path(line, position);
            }
            _ => {
                let word = unescape(word, BACKSLASH);
                let found = self.runtime.block_on(async { tokio::time::timeout(TIME_LIMIT, self.paths(&word)).await });
                found.ok().flatten().unwrap_or_default()
            }
        };
        Ok((start, pairs))
    }
}

impl Hinter for Completion {
    type Hint = String;
}

impl Highlighter for Completion {}
impl Validator for Completion {}
impl Helper for Completion {}
