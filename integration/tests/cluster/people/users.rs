//! Accounts, logins, and mounting as a person.

use super::{mounted, run};
use dfs_client::paths::{self, ConnectOptions};
use dfs_integration::*;

#[test]
fn a_login_works_until_its_password_changes_or_its_user_goes() {
    let cluster = mounted("");
    run(
        &cluster,
        r#"
        user alice --groups 500; user bob --uid 1234
        is "$(stat -c '%u %g %a' a/home/alice b/home/bob)" $'20000 20000 700\n1234 1234 700'
        is "$(dfs user list --json | json '[(u["name"], *u["groups"]) for u in it][0]')" "('alice', 20000, 500)"
        fails 'already' dfs user add alice <<< 'long enough'; fails "is bob's" dfs user add carol --uid 1234 <<< 'long enough'
        fails 'at least 8' dfs user add carol <<< short; fails 'cannot be a user' dfs user add ../x <<< 'long enough'
        fails 'role `user`' as alice user add carol <<< 'long enough'; fails 'role `user`' as alice user remove bob --yes

        wrong=$(dfs login alice <<< 'not this one' 2>&1 || true); is "$wrong" '*wrong name or password'
        is "$(dfs login nobody-here <<< 'not this one' 2>&1 || true)" "$wrong"
        for name in bob stranger; do
          for _ in {1..30}; do said=$(dfs login $name <<< guessing 2>&1 || true); [[ $said == *wrong* ]] || break; done
          is "$said" '*too many attempts*'
        done
        cp $DFS_CONFIG admin.toml; fails 'is no login' dfs login alice --file admin.toml <<< "alice's password"
        fails 'lets nobody register' dfs login carol --register <<< 'long enough'
        if grep -rqa "alice's password" data; then exit 1; fi; grep -rqa argon2id data/meta-1
        mkdir -m 2770 a/team; chgrp 500 a/team"#,
    );
    cluster.mount_with(&cluster.root().join("alice.toml"), "alice", "");
    run(
        &cluster,
        r#"
        echo mine > alice/home/alice/f; echo ours > alice/team/f
        is "$(stat -c '%u %g' a/home/alice/f a/team/f)" $'20000 20000\n20000 500'
        fails 'Permission denied' ls alice/home/bob; fails 'Permission denied' touch alice/f; test ! -w alice/home
        fails 'not permitted' chown 1234 alice/team/f; fails 'not permitted' chgrp 0 alice/team/f; chgrp 500 alice/home/alice/f
        fails 'permission denied' as bob cat dfs:/team/f

        cp alice.toml old.toml; printf '%s\n' "alice's password" 'another password' | as alice user passwd alice
        is "$(as alice cat dfs:/home/alice/f)" mine; fails 'dfs login' as old ls dfs:/; soon '! cat alice/home/alice/f'
        dfs user passwd alice <<< 'a third password'; fails 'dfs login' as alice ls dfs:/
        dfs login alice --file alice.toml <<< 'a third password'; as alice ls dfs:/team
        fails --yes dfs user remove alice; dfs user remove alice --yes; fails 'dfs login' as alice ls dfs:/
        is "$(cat a/home/alice/f)" mine; fails 'belongs to uid 20000' dfs user add alice <<< 'long enough'

        dfs set login-life 4s; user dave; cp dave.toml unused.toml
        soon 'as dave ls dfs:/home/dave && test -e dave.toml.learned && ! as unused ls --config <(cat unused.toml) dfs:/'
        as dave ls dfs:/home/dave"#,
    );
}

#[test]
fn a_person_mounts_without_root_and_owns_their_files_there() {
    let cluster = mounted("");
    // In a namespace, so that opening /dev/fuse to a user changes nothing for the machine.
    run(
        &cluster,
        r#"
        dfs user add alice <<< 'long enough'; address=$(dfs user list | sed -n 's/.*--cluster //p')
        install -d -o 65534 -g 65534 laptop laptop/dfs; install "$DFS" laptop/bin; mknod -m 666 fuse c 10 229
        cat > laptop/script <<END
            cd \$HOME; ./bin login alice --cluster $address <<< 'long enough'; ./bin mount .config/dfs/client.toml dfs
            trap 'cd; fusermount3 -u dfs' EXIT; cd dfs/home/alice
            git init -q; echo text > f; git add f; git -c user.name=a -c user.email=a commit -qm first; chown 65534 f
            test -O f; ! touch ../f 2>/dev/null; rm f; ~/bin trash restore f; test -s f; ~/bin logout
END
        unshare -m bash -euc 'mount -t tmpfs none /mnt; cp -a fuse /mnt; mount --bind /mnt/fuse /dev/fuse
            env -u DFS_CONFIG HOME=$PWD/laptop setpriv --reuid 65534 --regid 65534 --clear-groups bash -eu laptop/script'
        is "$(stat -c %u a/home/alice/f)" 20000; test ! -e laptop/.config/dfs/client.toml"#,
    );
}

#[tokio::test]
async fn a_program_registers_and_logs_in() {
    let cluster = Cluster::start(&["--blocks", "3", "--ec", "2+1"]);
    let address = run(&cluster, "dfs set registration on; dfs user list | sed -n 's/.*--cluster //p'");
    let door = paths::Cluster::at(&address).unwrap();
    door.register("carol", "long enough").await.unwrap();
    assert!(door.register("carol", "some other one").await.is_err());
    assert_eq!(door.log_in("carol", "some other one").await.unwrap_err().errno(), libc::EACCES);
    let fs = door.log_in("carol", "long enough").await.unwrap().connect(ConnectOptions::new()).await.unwrap();
    let root = fs.acting_as(paths::Identity::new(0, 0));
    root.mkdir("/home/carol/made").await.unwrap();
    assert_eq!(fs.stat("/home/carol/made").await.unwrap().uid, 20_000);
    assert_eq!(root.mkdir("/made").await.unwrap_err().errno(), libc::EACCES);
    fs.close().await.unwrap();

    let impostor = format!("{}/{}", cluster.config().metas[0], "00".repeat(16));
    let refusal = paths::Cluster::at(&impostor).unwrap().log_in("carol", "long enough").await.unwrap_err();
    assert!(refusal.to_string().contains("another cluster"), "{refusal}");
}
