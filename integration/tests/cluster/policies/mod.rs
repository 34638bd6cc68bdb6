//! Policies of directories: compression, encryption, deduplication, codes and classes.

mod dedup;

use crate::people::{mounted, run};
use dfs_integration::*;

/// `forms FILE` lists the distinct ways in which a file's stripes are stored. `sent` is what all disks have been sent.
const PRELUDE: &str = r#"
    forms() { dfs info "$1" --json | json "*sorted({'%s:%s:%s' % (e['ec'], e['compress'], e['encrypted']) for e in it['extents'] if e['ec']})"; }
    homes() { dfs info "$1" --json | json "*sorted({s['server'] for e in it['extents']${2-} for s in e['shards']})"; }
    total() { dfs status --json | json "it['$1']"; }
    sent() { for address in $(dfs status --json | json "*[b['address'] for b in it['blocks']]"); do
        curl -s "http://$address/metrics"; done | awk '/^dfs_block_written_bytes_total/ { sum += $2 } END { printf "%d", sum }'; }
    leaks() { grep -rlaF "$1" data/block-* || true; }
    for setting in pack-after delete-grace trash-keep; do dfs set $setting 0s >/dev/null; done
"#;

#[track_caller]
fn check(cluster: &Cluster, script: &str) {
    print!("{}", run(cluster, &format!("{PRELUDE}{script}\ndfs fsck --deep >/dev/null")));
}

crate::in_both_modes!(fsx_passes_under_each_policy, no_plaintext_reaches_a_block_server);

fn fsx_passes_under_each_policy(options: &str) {
    let script = r#"
        number=0
        for policy in '--compress zstd' '--compress lz4' '--encrypt on' '--dedup on' '--compress zstd --encrypt on --dedup on --ec 1+2'; do
            mkdir a/$((++number)); dfs policy set a/$number $policy >/dev/null
            "$REPOSITORY/scripts/check-mounts" fsx "$PWD"/{a,b}/$number ${FSX_OPERATIONS:-600} 2 >/dev/null
        done"#;
    check(&mounted(options), &format!("REPOSITORY='{}'{script}", repository().display()));
}

fn no_plaintext_reaches_a_block_server(options: &str) {
    let script = r#"
        seq -f 'SECRET %g' 600000 > text; mkdir -p a/safe/deep a/open; dfs policy set dfs:/safe --encrypt on >/dev/null
        cp text b/safe/deep/large; dfs put text dfs:/safe/put >/dev/null
        for size in {2..40}; do head -c ${size}000 text > a/safe/small-$size; done
        head -c 300000 text | dd of=a/safe/put bs=4k seek=9 conv=notrunc,fsync status=none
        soon '(($(total inline_bytes) < 131072))'
        is "$(forms a/safe/small-2)" 2+1:off:True; cmp text a/safe/deep/large; cmp -n 40000 text b/safe/small-40
        is "$(leaks SECRET)" ''

        # A copy out of it is plain, and one into it never shares plain bytes.
        cp b/safe/deep/large a/open/copy; truncate -s 1G a/open/copy; cp a/open/copy a/safe/back; sync a/safe/back
        is "$(forms a/open/copy)" 2+1:off:False; is "$(forms a/safe/back)" 2+1:off:True; is "$(leaks SECRET)" '?*'
        is "$(stat -c %s b/safe/back)" 1073741824; cmp -n "$(stat -c %s text)" text b/safe/back
        mv a/open a/safe/; soon '[[ $(forms b/safe/open/copy) == 2+1:off:True && -z $(leaks SECRET) ]]'
        cmp -n "$(stat -c %s text)" text b/safe/open/copy

        # Nor does it stay behind in a stripe that other files share, or in a file that came by a link.
        mkdir a/late a/other; dfs set pack-after off >/dev/null; head -c 9000 text > a/late/file; cp text a/other/mail
        for number in {1..9}; do head -c 50000 /dev/urandom > a/other/$number; done; sync a/other; dfs set pack-after 0s >/dev/null
        soon '[[ $(forms b/late/file) == 2+1* ]]'; ln a/other/mail a/safe/mail; rm a/other/mail
        dfs policy set a/late --encrypt on --wait >/dev/null; soon '[[ -z $(leaks SECRET) ]]'; cmp text b/safe/mail"#;
    check(&mounted(options), script);
}

#[test]
fn a_source_tree_under_zstd_takes_under_half_the_disk() {
    let script = r#"
        store() {
            local before=$(total used_bytes)
            mkdir a/$1; dfs policy set a/$1 --compress $1 >/dev/null
            tar -C "$REPOSITORY" -c common cli client meta-server block-server | tar -C a/$1 -x; sync a/$1
            soon '(($(total inline_bytes) < 200000))'; echo $(($(total used_bytes) - before))
        }
        plain=$(store off) small=$(store zstd) quick=$(store lz4); echo "off $plain, zstd $small, lz4 $quick"
        ((2 * small < plain && small < quick && quick < plain)); diff -r b/off b/zstd; diff -r b/off b/lz4
        head -c 3M /dev/urandom > a/zstd/noise
        is "$(dfs info b/zstd/noise --json | json "sum(e['stored_length'] for e in it['extents'])")" 3145728"#;
    check(&mounted("writeback"), &format!("REPOSITORY='{}'{script}", repository().display()));
}

#[test]
fn a_change_converts_a_tree_in_use_and_leaves_its_files_as_they_were() {
    let cluster = Cluster::start(&[]);
    cluster.mount("a", "");
    cluster.mount("b", "");
    let script = r#"
        seq 900000 > text; mkdir -p a/tree/{deep/er,own}; dfs policy set a/tree/own --compress lz4 >/dev/null
        for place in . deep/er own; do cp text a/tree/$place/large; head -c 150000 text > a/tree/$place/short; done
        fallocate -p -o 100001 -l 1000000 a/tree/large; dfs snapshot create a/tree before >/dev/null
        before=$(describe b/tree); exec 3< b/tree/deep/er/large
        dfs policy set a/tree --compress zstd --encrypt on --ec 2+2 --wait >/dev/null
        is "$(forms a/tree/deep/er/large) $(forms a/tree/own/short)" '2+2:zstd:True 2+2:lz4:True'
        is "$(dfs policy show b/tree/own --json | json "it['set_here'], it['encrypt']")" '*compress*] True'
        is "$(describe b/tree)" "$before"; cmp text - <&3; cmp text b/tree/.snapshots/before/own/large

        fails 'label more' dfs policy set a/tree --class ssd
        dfs label block-{2,4,5,6} --class SSD >/dev/null; dfs policy set a/tree --class ssd --wait >/dev/null
        cp text b/tree/new; is "$(homes a/tree/large) / $(homes a/tree/new)" 'block-2 block-4 block-5 block-6 / block-2 block-4 block-5 block-6'
        dfs label block-1 --class ssd >/dev/null; dfs label block-6 --class none >/dev/null
        soon '[[ $(homes a/tree/large) == "block-1 block-2 block-4 block-5" ]]'

        rm a/tree/new; dfs policy unset a/tree --wait >/dev/null
        is "$(forms a/tree/large) $(forms a/tree/own/large)" '4+2:off:False 4+2:lz4:False'
        is "$(describe b/tree | grep -v '^\. ')" "$(grep -v '^\. ' <<<"$before")"

        fails 'not a directory' dfs policy set a/tree/large --dedup on
        fails 'K+M' dfs policy set a/tree --ec 4; fails 'a class is' dfs policy set a/tree --class 'a b'
        fails 'at least 8 disks' dfs policy set a/tree --ec 2+7; fails 'no block server' dfs label nobody --always-on
        user alice; fails 'owner' as alice policy set dfs:/tree --dedup on
        fails 'administrator' as alice policy set dfs:/home/alice --ec 1+5
        as alice policy set dfs:/home/alice --compress zstd >/dev/null"#;
    check(&cluster, script);
}

#[test]
fn bytes_out_of_reach_hold_up_no_others_and_end_the_wait_for_a_conversion() {
    let cluster = Cluster::start(&["--blocks", "2", "--ec", "1+0"]);
    let script = r#"
        head -c 12M /dev/urandom > noise; dfs set repair-after off; dfs put noise dfs:/; first=$(homes dfs:/noise "[:1]")
        pid=$(<data/$first/pid); kill -STOP $pid
        fails 'no further' dfs policy set dfs:/ --encrypt on --wait
        is "$(dfs info dfs:/noise --json | json "{e['shards'][0]['server'] for e in it['extents'] if not e['encrypted']}")" "{'$first'}"
        kill -CONT $pid; dfs policy show dfs:/ --wait >/dev/null; is "$(forms dfs:/noise)" 1+0:off:True; dfs cat dfs:/noise | cmp - noise"#;
    check(&cluster, script);
}

#[test]
fn a_compressed_file_that_is_overwritten_in_small_pieces_settles() {
    let script = r#"
        mkdir a/db; dfs policy set a/db --compress zstd --encrypt on >/dev/null; seq 1000000 > text; cp text a/db/file
        whole=$(total used_bytes)
        python3 - <<'END'
import os, random
files, draw = [os.open(path, os.O_RDWR) for path in ("text", "a/db/file")], random.Random(1)
for _ in range(1500):
    offset, page = draw.randrange(1600) * 4096, os.pread(files[0], 4096, draw.randrange(1600) * 4096)
    for file in files:
        os.pwrite(file, page, offset)
os.fsync(files[1])
END
        soon '(($(total inline_bytes) < 131072 && $(total used_bytes) < 3 * whole))'; cmp text b/db/file"#;
    check(&mounted(""), script);
}
