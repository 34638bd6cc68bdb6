//! A token lets one machine in, once, as what it was invited to be.

use super::*;
use dfs_common::ids::InodeId;
use dfs_common::namespace::Rights;
use dfs_common::wire::enrolment::Holder;

const HOST: Invited = Invited::Host(Rights::ALL);

#[tokio::test]
async fn a_used_expired_unknown_or_foreign_token_is_refused_by_name() {
    let cluster = Cluster::start(SMALL);
    let admin = link(&cluster);
    let (token, key) = (invite(&cluster, &admin, HOST, HOUR).await, PrivateKey::generate().unwrap());
    let first = enrol_with(&token, &key, Role::Host, "laptop").await.unwrap().identity().unwrap();
    says(enrol(&token, Role::Host, "desktop").await, "used already");
    says(enrol(&token, Role::Host, "laptop").await, "used already");
    assert_eq!(enrol_with(&token, &key, Role::Host, "laptop").await.unwrap().identity().unwrap(), first);
    admin.call(&MetaRequest::Revoke { name: "laptop".into() }).await.unwrap();
    says(enrol_with(&token, &key, Role::Host, "laptop").await.map(drop), "revoked since");

    // Asking for the wrong role does not spend it.
    let brief = invite(&cluster, &admin, HOST, Duration::ZERO).await;
    let began = Instant::now();
    while !enrol(&brief, Role::Admin, "late").await.unwrap_err().to_string().contains("has expired") {
        assert!(began.elapsed() < PATIENCE, "the token never expires");
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    says(enrol(&brief, Role::Host, "late").await, "has expired");

    says(enrol(&Token { secret: [0; 16], ..token.clone() }, Role::Host, "x").await, "does not know the token");
    let foreign = Token { pin: Authority::generate().unwrap().pin().unwrap(), ..token.clone() };
    says(enrol(&foreign, Role::Host, "x").await, "another cluster");

    let word = token.to_string();
    let (config_dir, data_dir) = (cluster.root().join("etc"), cluster.root().join("lib"));
    for (word, complaint) in
        [(&word[..word.len() - 3], "mistyped"), (&word, "used"), (&foreign.to_string(), "another cluster")]
    {
        let mut join = dfs();
        join.args(["join", word, "--no-start", "--config-dir"]).arg(&config_dir).arg("--data-dir").arg(&data_dir);
        let output = join.output().unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && said.contains(complaint), "{said}");
    }
}

#[tokio::test]
async fn a_token_gives_only_what_the_cluster_recorded_and_only_under_a_free_name() {
    let cluster = Cluster::start(SMALL);
    let admin = link(&cluster);
    let rights = Rights { read_only: true, squash_root: true, ..Rights::ALL };
    let edited = Token { invited: Invited::Admin, ..invite(&cluster, &admin, Invited::Host(rights), HOUR).await };
    for role in [Role::Admin, Role::Meta, Role::Block, Role::Guest] {
        says(enrol(&edited, role, "laptop").await, "does not give the role");
    }
    says(enrol(&edited, Role::Host, "two words").await, "cannot be a name");
    assert_eq!(enrol(&edited, Role::Host, "laptop").await.unwrap().rights, rights);

    let token = invite(&cluster, &admin, HOST, HOUR).await;
    says(enrol(&token, Role::Host, "laptop").await, "in use");
    admin.call(&MetaRequest::Revoke { name: "laptop".into() }).await.unwrap();
    enrol(&token, Role::Host, "laptop").await.unwrap();

    let token = invite(&cluster, &admin, Invited::Storage, HOUR).await;
    says(enrol(&token, Role::Meta, "meta-1").await, "in use");
    cluster.kill(&["block-1"]);
    let is_down = |block: &serde_json::Value| block["name"] == "block-1" && block["up"] == false;
    eventually("block-1 is silent", || cluster.status()["blocks"].as_array().unwrap().iter().any(is_down));
    enrol(&token, Role::Block, "block-1").await.unwrap();

    let nowhere = Invited::Host(Rights { top: InodeId(12345), ..Rights::ALL });
    let invitation = Token { invited: nowhere, secret: [1; 16], ..token }.invitation(HOUR);
    says(admin.call(&MetaRequest::Invite(invitation)).await, "not a directory");

    let holders: Vec<Holder> = admin.call(&MetaRequest::Members).await.unwrap().into_report().unwrap();
    let listed: Vec<_> = holders.iter().map(|holder| (&*holder.name, holder.revoked)).collect();
    let servers = [("meta-1", false), ("block-1", false), ("block-1", false), ("block-2", false)];
    assert_eq!(listed, [&servers[..], &[("local", false), ("laptop", true), ("laptop", false)]].concat());
}

#[tokio::test]
async fn revoking_spares_the_last_of_what_the_cluster_needs_and_cancels_an_administrators_tokens() {
    let cluster = Cluster::start(SMALL);
    let admin = link(&cluster);
    let revoke = async |name: &str| admin.call(&MetaRequest::Revoke { name: name.into() }).await;
    let second = link_as(&cluster, &admit(&cluster, Invited::Admin, Role::Admin, "second").await);
    let token = invite(&cluster, &second, Invited::Admin, HOUR).await;
    revoke("second").await.unwrap();
    revoke("second").await.unwrap();
    says(enrol(&token, Role::Admin, "third").await, "who made the token has been revoked");
    says(revoke("local").await, "last administrator");
    says(revoke("meta-1").await, "last metadata server");
    says(revoke("nobody").await, "dfs members");
}
