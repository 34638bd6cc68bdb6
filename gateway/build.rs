//! Builds the web app and lists its files for embedding. Without Node the list is empty, and all else still works.

use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs, io};

/// Where the set-up scripts put Node if the system's is missing or too old.
const OWN_NODE: &str = "../target/tools/node/bin";

fn npm(arguments: &[&str]) -> io::Result<()> {
    let path = format!("{}:{}", std::path::absolute(OWN_NODE)?.display(), env::var("PATH").unwrap_or_default());
    let mut command = Command::new("npm");
    let status =
        command.args(arguments).current_dir("web").env("PATH", path).stdout(Stdio::from(io::stderr())).status()?;
    status.success().then_some(()).ok_or_else(|| io::Error::other(format!("`npm {}` failed", arguments.join(" "))))
}

fn build(into: &Path) -> io::Result<String> {
    let modified = |path| fs::metadata(path).and_then(|found| found.modified()).ok();
    if modified("web/node_modules/.package-lock.json") < modified("web/package-lock.json") {
        npm(&["ci", "--ignore-scripts", "--no-audit", "--no-fund"])?;
    }
    npm(&["run", "build", "--", "--emptyOutDir", "--outDir", &into.to_string_lossy()])?;
    let mut list = String::new();
    for entry in fs::read_dir(into)? {
        let entry = entry?;
        let _ = write!(list, "({:?}, include_bytes!({:?})),", entry.file_name(), entry.path());
    }
    Ok(list)
}

fn main() -> io::Result<()> {
    for source in ["src", "assembly", "index.html", "package-lock.json", "vite.config.ts"] {
        println!("cargo::rerun-if-changed=web/{source}");
    }
    let out = PathBuf::from(env::var_os("OUT_DIR").unwrap_or_default());
    let list = build(&out.join("web")).unwrap_or_else(|error| {
        println!("cargo::warning=dfs is built without its web app, which needs Node 20.19 or later and npm: {error}");
        // A file that does not exist makes the next build try again.
        println!("cargo::rerun-if-changed={}", out.join("never").display());
        String::new()
    });
    fs::write(out.join("files.rs"), format!("&[{list}]"))
}
