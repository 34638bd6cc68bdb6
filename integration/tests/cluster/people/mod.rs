//! Users, quotas, snapshots, the trash and the history.

mod history;
mod privacy;
mod quotas;
mod snapshots;
mod trash;
mod users;

use dfs_integration::{Cluster, bash, succeed_script};

/// `as NAME …` runs dfs with that user's login. `fails WORDS …` runs a command that must fail, saying so.
const PRELUDE: &str = r#"
    trap 'echo "failed at: $BASH_COMMAND" >&2' ERR; set -E
    dfs() { "$DFS" "$@"; }
    as() { DFS_CONFIG=$ROOT/$1.toml "$DFS" "${@:2}"; }
    fails() { local said; if said=$("${@:2}" 2>&1); then said="it succeeded"; fi; is "$said" "*$1*"; }
    is() { [[ $1 == $2 ]] || { echo "expected $2, but got: $1" >&2; return 1; }; }
    soon() { for _ in {1..600}; do eval "$1" 2>/dev/null && return; sleep 0.1; done; echo "never: $1" >&2; return 1; }
    json() { python3 -c "import json, sys; it = json.load(sys.stdin); print($1)"; }
    user() { echo "$1's password" | dfs user add "$@" >/dev/null; echo "$1's password" | dfs login $1 --file $ROOT/$1.toml >/dev/null; }
    describe() (cd "$1"; find . -printf '%p %y %m %U %G %n %T@ %l\n' | sort; find . -type f -exec cksum {} + | sort)
"#;

/// A small cluster with the mounts `a` and `b`.
pub fn mounted(options: &str) -> Cluster {
    let cluster = Cluster::start(&["--blocks", "3", "--ec", "2+1"]);
    cluster.mount("a", options);
    cluster.mount("b", options);
    cluster
}

#[track_caller]
pub fn run(cluster: &Cluster, script: &str) -> String {
    let mut command = bash(&format!("{PRELUDE}{script}"), cluster.root());
    succeed_script(
        command.env("DFS_CONFIG", cluster.config_path()).env("ROOT", cluster.root()).env("HOME", cluster.root()),
    )
}
