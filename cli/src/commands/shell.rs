//! `dfs shell`: where its lines come from. A terminal goes on after a failure; a pipe does not, since its next line
//! may rely on the last.

mod completion;
mod interpreter;

use crate::files::{Follow, Operand, QUESTION, Session};
use crate::output::warn;
use crate::{Usage, cluster, process};
use anyhow::Context;
use completion::Completion;
use interpreter::{Flow, Interpreter};
use rustyline::error::ReadlineError;
use rustyline::history::FileHistory;
use rustyline::{CompletionType, Config, Editor};
use std::io::{self, BufRead, IsTerminal, Read};
use std::path::{Path, PathBuf};
use std::pin::pin;

const MAX_LINE_BYTES: usize = 1 << 20;
const HISTORY_LINES: usize = 1000;
const HISTORY_FILE: &str = ".local/state/dfs/history";

#[derive(clap::Args)]
#[command(after_help = "Examples:
  dfs shell dfs:/projects
  printf '%s\\n' 'open --write /db' 'get /db copy' | dfs shell

`help` in the shell lists its commands. With piped input it stops at the first that fails.")]
pub struct Args {
    /// The directory to start in: dfs:/PATH, or a path on a dfs mount
    #[arg(value_name = "PATH", default_value = "dfs:/")]
    directory: PathBuf,
    #[command(flatten)]
    cluster: cluster::Which,
}

pub fn run(mut args: Args) -> anyhow::Result<()> {
    let session = Session::open(&args.cluster, Operand::all([&mut args.directory], Follow::Always))?;
    let done = serve(&session, &args.directory);
    session.close(done)
}

fn serve(session: &Session, directory: &Path) -> anyhow::Result<()> {
    let mut interpreter = Interpreter::new(session.fs.clone());
    session.runtime.block_on(interpreter.change_directory(directory))?;
    if io::stdin().is_terminal() { converse(session, interpreter) } else { session.runtime.block_on(obey(interpreter)) }
}

async fn obey(mut interpreter: Interpreter) -> anyhow::Result<()> {
    let read_line = || {
        let mut line = Vec::new();
        io::stdin().lock().take(MAX_LINE_BYTES as u64 + 1).read_until(b'\n', &mut line).map(|_| line)
    };
    let mut stop = pin!(process::stop_signal()?);
    for number in 1u64.. {
        let line = tokio::select! {
            line = tokio::task::spawn_blocking(read_line) => line?.context("cannot read the standard input")?,
            () = &mut stop => anyhow::bail!("interrupted"),
        };
        if line.len() > MAX_LINE_BYTES {
            return Err(
                Usage(format!("line {number} is over 1 MiB long: give the shell one command on each line")).into()
            );
        }
        let flow = interpreter.interpret(&line, &mut stop).await.with_context(|| format!("line {number}"))?;
        if line.is_empty() || flow == Flow::Exit {
            break;
        }
    }
    Ok(())
}

fn converse(session: &Session, mut interpreter: Interpreter) -> anyhow::Result<()> {
    let config = Config::builder().max_history_size(HISTORY_LINES)?.completion_type(CompletionType::List);
    let mut editor = Editor::<Completion, FileHistory>::with_config(config.auto_add_history(true).build())?;
    let mut history = std::env::home_dir().map(|home| home.join(HISTORY_FILE));
    // There is none the first time.
    let _ = history.as_ref().map(|file| editor.load_history(file));
    loop {
        editor.set_helper(Some(Completion::new(session, interpreter.directory())));
        let line = match editor.readline(&format!("{}> ", crate::files::shown(interpreter.directory()))) {
            Err(ReadlineError::Interrupted) => continue,
            Err(ReadlineError::Eof) => return Ok(()),
            line => line.context("cannot read the terminal")?,
        };
        if let Some(file) = &history {
            let _ = file.parent().map(std::fs::create_dir_all);
            if let Err(error) = editor.append_history(file) {
                warn(&format!("cannot keep the history in {}: {error}", file.display()));
                history = None;
            }
        }
        match session.runtime.block_on(async { interpreter.interpret(line.as_bytes(), process::stop_signal()?).await })
        {
            Ok(Flow::Exit) => return Ok(()),
            Ok(Flow::GoOn) => {}
            Err(error) => drop(crate::complain(&error)),
        }
        if QUESTION.try_lock().is_err() {
            eprintln!("Nothing was changed. Press Enter.");
            drop(QUESTION.blocking_lock());
        }
    }
}
