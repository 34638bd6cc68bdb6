//! `dfs sheet`.

use crate::Usage;
use crate::files::{FileCommand, Follow, Operand, shown};
use anyhow::anyhow;
use dfs_client::paths::{Filesystem, OpenOptions};
use dfs_sheet::{Choice, Csv, DIALECT_XATTR, Delimiter, Encoding, Hints, MAX_BYTES, Unreadable};
use std::io::{self, BufWriter, Write};
use std::path::PathBuf;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  dfs sheet cat dfs:/team/stock.csv | jq -r '.[1:][] | .[0]'
  dfs sheet cat --delimiter semicolon --encoding windows-1252 prices.csv")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Print the table as a JSON array of rows, each an array of strings
    Cat {
        /// dfs:/PATH, or a path on a dfs mount
        path: PathBuf,
        /// comma, semicolon, tab or pipe [default: what the file clearly has]
        #[arg(long, value_name = "NAME")]
        delimiter: Option<Delimiter>,
        /// Such as utf-8, utf-16le, windows-1252 or gbk [default: what the file clearly has]
        #[arg(long, value_name = "NAME")]
        encoding: Option<Encoding>,
        /// Changes nothing: the output is always JSON
        #[arg(long)]
        json: bool,
    },
}

fn advice(problem: &Unreadable) -> String {
    match problem {
        Unreadable::Ambiguous(question) => format!("; say which with --{}", question.about),
        Unreadable::TooLarge(_) => "; `dfs get` downloads it".into(),
        _ => String::new(),
    }
}

/// A row to a line.
fn print(csv: &Csv, output: impl Write) -> io::Result<()> {
    let mut output = BufWriter::new(output);
    output.write_all(b"[")?;
    for (index, row) in csv.rows().enumerate() {
        output.write_all(if index == 0 { b"\n" } else { b",\n" })?;
        serde_json::to_writer(&mut output, &row)?;
    }
    output.write_all(if csv.is_empty() { b"]\n" } else { b"\n]\n" })?;
    output.flush()
}

impl FileCommand for Args {
    fn operands(&mut self) -> Result<Vec<Operand<'_>>, Usage> {
        let Action::Cat { path, .. } = &mut self.action;
        Ok(Operand::all([path], Follow::Always))
    }

    async fn execute(self, fs: &Filesystem) -> anyhow::Result<()> {
        let Action::Cat { path, delimiter, encoding, .. } = self.action;
        let refusal = |problem| anyhow!("{}: {problem}{}", shown(&path), advice(&problem));
        let file = fs.open(&path, OpenOptions::new().read(true)).await?;
        dfs_sheet::require_bytes(file.stat().await?.size).map_err(refusal)?;
        let (bytes, note) = (file.read_up_to(MAX_BYTES + 1).await?, file.user_xattr(DIALECT_XATTR).await?);
        let hints = Hints::new(&path, &bytes, note.as_deref(), Choice { encoding, delimiter });
        let csv = Csv::read(&bytes, &hints).map_err(refusal)?;
        // Not through the standard stream, whose lock a write to a stalled pipe would keep past an interruption.
        let output = std::fs::File::from(nix::unistd::dup(io::stdout())?);
        Ok(tokio::task::spawn_blocking(move || print(&csv, output)).await??)
    }
}
