//! Limits on trees and users, and `dfs du`.

use super::{mounted, run};

crate::in_both_modes!(quotas_hold_under_writes_renames_links_and_clones);

fn quotas_hold_under_writes_renames_links_and_clones(options: &str) {
    let cluster = mounted(options);
    run(
        &cluster,
        r#"
        used() { dfs du --json "$1" | json 'it[0]["bytes"], it[0]["files"]'; }
        fill() { dd if=/dev/zero of="$1" bs=64K count="${2:-999}" status=none; }
        rename() { python3 -c 'import os, sys; os.rename(*sys.argv[1:])' "$@"; }
        mkdir -p a/{q/inner,r,free/tree/deep}; dfs quota set dfs:/q --bytes '4 MiB' --files 20; dfs quota set a/r --bytes 1M
        fails comma dfs quota set a/q --bytes 1,5G; fails 'bits or bytes' dfs quota set a/q --bytes 1Gb; fails 'no limit' dfs quota set a/q --files 0
        is "$(stat -f -c '%b %c' b/q/inner)" '1024 20'

        fails 'quota exceeded' fill a/q/inner/one & fails 'quota exceeded' fill b/q/two; wait $!
        (( $(used a/q | cut -d' ' -f1) <= 4 << 20 )); rm a/q/inner/one b/q/two
        fails 'quota exceeded' fill a/q/inner/big; is "$(used b/q)" '4194304 2'; is "$(stat -f -c %a a/q)" 0
        dd if=/dev/urandom of=b/q/inner/big bs=1M count=2 conv=notrunc status=none; truncate -s 1T b/q/hole; rm b/q/hole
        ln a/q/inner/big a/q/twin; mv a/q/inner a/q/moved; is "$(used a/q)" '4194304 2'
        fails 'cross-device' ln a/q/twin a/r/twin; fails 'quota exceeded' cp a/q/twin a/q/copy; rm a/q/copy

        fill a/free/tree/deep/f 16; fails 'quota exceeded' ln a/free/tree/deep/f a/q/f
        fails 'quota exceeded' rename a/free/tree/deep/f a/q/f; fails 'quota exceeded' rename a/free/tree a/q/tree
        fails quota dfs clone a/free/tree a/q/tree; is "$(ls -A a/q | xargs)" 'moved twin'
        rm a/q/twin; mv a/q/moved a/free; is "$(used b/q)" '0 0'; fill a/free/moved/more 8
        rename b/free/tree b/q/tree; dfs clone a/q/tree a/q/clone; is "$(used a/q)" '2097152 6'
        fails 'quota exceeded' fill b/q/tree/deep/g; is "$(used a/q)" '4194304 7'
        rm b/q/tree/deep/g; fill a/q/h 1; fails quota dfs trash restore dfs:/q/tree/deep/g
        fails 'quota exceeded' touch a/q/{1..20}; is "$(used a/q)" '* 20'
        dfs quota set a/q --files none; touch b/q/{1..30}

        user alice; dfs quota set --user alice --bytes 1M; fill local 32; fails quota as alice put local dfs:/home/alice
        fill a/given 32; fails 'quota exceeded' chown 20000 a/given; truncate -s 1M a/given; chown 20000 a/given
        fails 'quota exceeded' dd if=/dev/zero of=b/given bs=1 count=1 oflag=append conv=notrunc
        is "$(as alice quota list --user alice --json | json 'it[0]["bytes"], it[0]["max_bytes"]')" '1048576 1048576'
        is "$(used a | cut -d' ' -f2)" "$(find a -mindepth 1 | wc -l)"; dfs fsck"#,
    );
}
