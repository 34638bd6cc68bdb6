//! Undoing removals, and the trash's own end.

use super::{mounted, run};
use dfs_integration::*;

crate::in_both_modes!(one_command_undoes_the_removal_of_a_source_tree);

fn one_command_undoes_the_removal_of_a_source_tree(options: &str) {
    let cluster = mounted(options);
    let copy =
        format!("mkdir a/src; tar -C '{}' -c client common docs scripts | tar -C a/src -xp", repository().display());
    run(&cluster, &copy);
    run(
        &cluster,
        r#"
        (cd a/src; git init -q; git add .; git -c user.name=a -c user.email=a commit -qm all; ln scripts/test docs/twin
          ln -s ../docs client/link; ln docs/formats.md ../outside; mkfifo pipe; mkdir -m 500 empty; echo old > stale; rm stale)
        describe a/src > before; mkdir a/build; exec 9< a/src/docs; rm -r a/src
        mkdir -p a/build/{1..60}; touch a/build/{1..60}/{1..3}.o a/build/{1..500}.tmp a/build/notes.txt; rm a/build/*/*.o a/build/*.*
        list=$(dfs trash list); (( $(wc -l <<< "$list") < 12 )); is "$list" '*root*dfs:/src*'
        dfs trash restore a/src; diff before <(describe a/src); diff before <(describe b/src); git -C b/src fsck; touch a/src/docs/new
        is "$(dfs trash list dfs:/src --all | grep -c -e stale)" 1

        cp a/src/docs/jobs.md jobs; rm -r b/src/docs; dfs trash restore dfs:/src/docs/jobs.md; is "$(ls a/src/docs)" jobs.md
        echo other > a/src/docs/twin; is "$(dfs trash restore dfs:/src/docs 2>&1)" '*left 1 item*'
        is "$(cat a/src/docs/twin)" other; test -e a/src/docs/formats.md; fails --to dfs trash restore a/src/docs/twin
        dfs trash restore a/src/docs/twin --to a/twin; test a/twin -ef a/src/scripts/test
        echo new > a/new; mv a/new a/src/docs/jobs.md; dfs trash restore a/src/docs/jobs.md --to a/jobs; cmp jobs b/jobs

        mkdir a/team; echo list > a/team/list; rm a/team/list; echo draft > a/team/.dfs-partial-1; rm a/team/.dfs-partial-1
        dfs trash restore a/team; is "$(ls -A a/team)" list

        fails --yes dfs trash purge; dfs trash purge dfs:/build --yes; fails 'nothing like that' dfs trash restore a/build/notes.txt
        is "$(dfs trash list)" '*stale*'; dfs set trash-keep 1s; soon 'dfs trash list | grep -q nothing'; dfs fsck"#,
    );
}

#[test]
fn the_oldest_trash_gives_way_to_a_writer() {
    let cluster = Cluster::empty();
    shell("truncate -s 400M disk; mkfs.ext4 -qm0 disk; mkdir data; mount -o loop disk data", cluster.root());
    cluster.up(&["--blocks", "3", "--ec", "2+1"]);
    cluster.mount("a", "");
    run(
        &cluster,
        r#"
        tenth=$(( $(stat -f -c '%a * %S' a) / 10 ))
        for n in {1..8}; do head -c $tenth /dev/urandom > a/$n; cp a/$n last; rm a/$n; done
        head -c $((3 * tenth)) /dev/zero > a/new
        fails 'nothing like that' dfs trash restore a/1; dfs trash restore a/8; cmp last a/8"#,
    );
}
