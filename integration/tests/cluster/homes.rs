//! Block servers that sleep, or sit behind NAT, and planning for them.

use crate::people::run;
use crate::protocol::link;
use crate::trust::{HOUR, enrol, invite, says};
use dfs_common::trust::Role;
use dfs_common::wire::enrolment::Invited;
use dfs_integration::*;
use serde_json::Value;
use std::fs;
use std::process::Command;

#[test]
fn a_block_server_behind_nat_stores_and_serves() {
    succeed(Command::new(repository().join("scripts/check-nat")).env("DFS", binary()));
}

#[test]
fn a_file_arrives_though_enough_of_its_servers_are_never_up_together() {
    let cluster = Cluster::start(&[]);
    let script = r#"
        mkdir -p tree/in; head -c 9000000 /dev/urandom > tree/large; seq 300000 > tree/in/text; echo small > tree/in/small
        dfs mkdir dfs:/d; dfs policy set dfs:/d --compress lz4 --encrypt on; dfs put -r tree dfs:/d; dfs set repair-after off
        stripes=$(for file in large in/text; do dfs info dfs:/d/tree/$file; done | grep -o 'stripe [^ ]*' | sort -u | wc -l)
        has_of_each() { (($(ls .dfs-gathering-*/ | wc -l) == $1 * stripes)); }
        signal() { for n in "${@:2}"; do kill "$1" "$(<data/block-$n/pid)"; done; }
        get() { dfs get -r --when-available --give-up-after "$1" dfs:/d/tree copy; }
        signal -STOP 2 3 4 5; soon 'fails "out of reach" get 1s && has_of_each 2'; [[ ! -e copy ]]
        signal -STOP 1 6; get 3m & getting=$!
        signal -CONT 2; soon 'has_of_each 3'; signal -STOP 2; signal -CONT 5
        wait $getting; diff -r tree copy; is "$(echo .dfs-gathering-*)" '.dfs-gathering-\*'"#;
    run(&cluster, script);
}

/// `advance HOURS` sets the leader's clock so far ahead. `first EXPRESSION` is about `b`, the status of block-1.
const CLOCK: &str = r#"
    first() { dfs status --json | json "[($1) for b in it['blocks'] if b['name'] == 'block-1'][0]"; }
    advance() {
        echo "+$1h" > clock.new; mv clock.new clock
        soon "(( \$(dfs status --json | json \"max(-b['clock_skew_ms'] for b in it['blocks'] if b['up']) // 3599000\") >= $1 ))"
    }
"#;

/// Only the leader's wall clock is moved, through libfaketime.
fn with_a_movable_clock(flags: &[&str]) -> Cluster {
    let cluster = Cluster::start(flags);
    cluster.kill(&["meta-1"]);
    fs::write(cluster.root().join("clock"), "+0").unwrap();
    let script = r#"
        LD_PRELOAD=$(echo /usr/lib/*/faketime/libfaketimeMT.so.1) FAKETIME_TIMESTAMP_FILE=$PWD/clock FAKETIME_NO_CACHE=1 \
            FAKETIME_DONT_FAKE_MONOTONIC=1 FAKETIME_FORCE_MONOTONIC_FIX=0 "$DFS" meta-server --config data/config/meta-1.toml &>meta.log &
        has_heard_all() { is "$(dfs status --json | json "all(b['free_bytes'] for b in it['blocks'])")" True; }
        soon 'dfs set repair-after off'; soon has_heard_all"#;
    run(&cluster, script);
    cluster
}

#[test]
fn a_stripe_moves_off_servers_that_turn_out_to_sleep_while_its_owner_works() {
    let script = r#"
        homes() { dfs info dfs:/noise --json | json "*sorted({s['server'] for e in it['extents'] for s in e['shards']})"; }
        head -c 1M /dev/urandom > noise; dfs put noise dfs:/; before=$(homes)
        signal() { for name in $before; do kill "$1" "$(<data/$name/pid)"; done; }
        up() { dfs status --json | json "sum(b['up'] for b in it['blocks'])"; }
        signal -STOP; soon '[[ $(up) == 2 ]]'
        for hours in 24 48 72; do advance $hours; dfs mkdir dfs:/$hours; done
        advance 78; is "$(homes)" "$before"
        signal -CONT; soon '[[ $(up) == 4 ]]'; advance 84; soon '[[ $(homes) != "$before" ]]'
        signal -STOP; dfs cat dfs:/noise | cmp - noise; signal -CONT"#;
    run(&with_a_movable_clock(&["--blocks", "4", "--ec", "1+1"]), &format!("{CLOCK}{script}"));
}

#[tokio::test]
async fn a_servers_usual_sleep_is_learnt_starts_no_rebuild_and_keeps_its_name() {
    let cluster = with_a_movable_clock(&["--blocks", "7"]);
    let script = r#"
        head -c 30M /dev/urandom > noise; dfs put noise dfs:/
        shards=$(first "b['shards']"); ((shards > 0)); kill "$(<data/block-1/pid)"; soon '[[ $(first "b[\"up\"]") == False ]]'
        is "$(first "b['asleep']")" False
        hours=0; soon 'advance $((hours += 24)); [[ $(first "b[\"asleep\"]") == True ]]'; echo $hours > hours
        dfs set repair-after 1s; is "$(dfs status)" '*Asleep*block-1*'
        soon 'dfs jobs --json | json "[j[\"state\"] for j in it if j[\"name\"] == \"cover\"]" | grep -q waiting'
        is "$(first "b['written_off'], b['shards']" | tr -d '()')" "False, $shards""#;
    run(&cluster, &format!("{CLOCK}{script}"));
    let token = invite(&cluster, &link(&cluster), Invited::Storage, HOUR).await;
    says(enrol(&token, Role::Block, "block-1").await, "in use");
    let script = r#"
        advance $(($(<hours) + 12)); soon '[[ $(first "b[\"shards\"]") == 0 ]]'; dfs cat dfs:/noise | cmp - noise"#;
    run(&cluster, &format!("{CLOCK}{script}"));
}

#[test]
fn a_plan_gives_each_codes_odds_and_recommends_one() {
    let plan = |arguments: &str| -> Value {
        serde_json::from_str(&succeed(dfs().arg("plan").args(arguments.split(' ')).arg("--json"))).unwrap()
    };
    let wide = &plan("--servers 10 --ec 5+5 --failure 1%")["codes"][0];
    assert_eq!(
        (format!("{:.2e}", wide["loss"].as_f64().unwrap()), &wide["overhead"]),
        ("2.03e-10".into(), &2.0.into())
    );
    assert_eq!(plan("--servers 6")["recommended"], "4+2");
    let homes = plan("--servers 2 --servers 10@8-20 --ec 4+2 --ec 2+4 --hours 6-22");
    let at = |code: usize, hour: usize| homes["codes"][code]["availability"][hour].as_f64().unwrap();
    assert_eq!((at(0, 12), at(0, 3) < 0.01, &homes["recommended"]), (1.0, true, &"2+4".into()));
    refused(dfs().args(["plan", "--servers", "4", "--ec", "4+2"]), 1, &["needs 6 disks"]);
    for unclear in ["--failure=1", "--failure=0,5%", "--hours=9-9", "--servers=0"] {
        assert_eq!(dfs().args(["plan", "--servers=6", unclear]).output().unwrap().status.code(), Some(2));
    }
    let cluster = Cluster::start(&["--blocks", "3", "--ec", "2+1"]);
    assert!(succeed(&mut cluster.command(&["plan"])).contains("Recommended: 1+2"));
}
