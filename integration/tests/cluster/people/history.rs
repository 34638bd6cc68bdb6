//! `dfs log`, `dfs watch` and `dfs find`.

use super::{mounted, run};

#[test]
fn the_history_says_who_did_what_and_names_are_found() {
    let cluster = mounted("writeback");
    run(
        &cluster,
        r#"
        user alice; mkdir -m 777 a/d; dfs watch a/d --json --count 3 > seen 2> began & soon 'grep -q Watching began'
        touch a/elsewhere; as alice mkdir dfs:/d/made; mv b/d/made b/d/moved; rmdir a/d/moved; wait $!
        is "$(while read -r line; do json 'it["user"], it["event"], it["path"]' <<< "$line"; done < seen | xargs)" \
          'alice created /d/made root renamed /d/moved root removed /d/moved'

        echo one > a/d/draft; chmod 666 a/d/draft; setpriv --reuid 77 --regid 77 --clear-groups sh -c 'echo two >> b/d/draft'
        as alice mv dfs:/d/draft dfs:/d/final; rm b/d/final
        is "$(dfs log a/d/final | cut -d' ' -f2- | xargs)" \
          'root removed dfs:/d/final alice renamed dfs:/d/draft -> dfs:/d/final 77 changed dfs:/d/final *root created dfs:/d/draft'
        is "$(dfs log dfs:/d -n 2 | wc -l)" 2

        mkdir -p a/d/{x,y}/{1..40}; touch a/d/{x,y}/{1..40}/{a.txt,B.TXT} a/d/$'odd\n.txt'; ln -s /d a/d/loop
        diff <(dfs find b/d | grep -v odd | sort) <(cd a; find d -mindepth 1 ! -name 'odd*' -printf 'dfs:/%p\n' | sort)
        is "$(dfs find dfs:/d '*.txt' | wc -l) $(dfs find -i dfs:/d '*.txt' --json | json 'len(it)')" '81 161'
        fails 'no pattern' dfs find dfs:/d '[a'; fails 'one name' dfs find dfs:/d 'x/*'"#,
    );
}
