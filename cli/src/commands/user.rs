//! `dfs user`.

use super::login;
use crate::consent::Consent;
use crate::output::{Format, date, say, titled};
use crate::people::PasswordSource;
use crate::{Usage, cluster};
use anyhow::{bail, ensure};
use dfs_common::trust::Role;
use dfs_common::wire::meta::MetaRequest;
use dfs_common::wire::users::{User, UserRequest, check_user_name};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  sudo dfs user add alice --groups 500
  sudo dfs user list
  dfs user passwd alice")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    cluster: cluster::Which,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Make an account, with a private /home/NAME
    Add {
        #[arg(value_parser = parse_name)]
        name: String,
        /// The uid, such as the one that the person has on your hosts [default: a new one, from 20000]
        #[arg(long)]
        uid: Option<u32>,
        /// Gids, besides the one with the uid's number
        #[arg(long, value_name = "GID,…", value_delimiter = ',')]
        groups: Vec<u32>,
        #[command(flatten)]
        password: PasswordSource,
        #[command(flatten)]
        format: Format,
    },
    /// List the users, and the address with which they log in
    List {
        #[command(flatten)]
        format: Format,
    },
    /// Change a password, which ends the user's logins. All but administrators give the old one first
    Passwd {
        #[arg(value_parser = parse_name)]
        name: String,
        #[command(flatten)]
        password: PasswordSource,
    },
    /// Replace a user's groups, which ends the user's logins
    Groups {
        #[arg(value_parser = parse_name)]
        name: String,
        #[arg(value_name = "GID", value_delimiter = ',')]
        groups: Vec<u32>,
    },
    /// End an account and its logins; its files stay
    Remove {
        #[arg(value_parser = parse_name)]
        name: String,
        #[command(flatten)]
        consent: Consent,
    },
}

pub fn parse_name(text: &str) -> Result<String, String> {
    check_user_name(text).map(|()| text.into())
}

fn call(cluster: &cluster::Which, request: UserRequest) -> anyhow::Result<Vec<User>> {
    cluster.with_leader(async |leader| {
        // A leader that is not there should not take the longer wait to be noticed.
        cluster::call(leader, MetaRequest::Whois).await?;
        Ok(leader.call_within(cluster::LONG_LIMIT, &MetaRequest::Users(request)).await?.into_report()?)
    })
}

pub fn run(Args { action, cluster }: Args) -> anyhow::Result<()> {
    let (role, nonce) = (cluster.load(None)?.credential.identity()?.role, rand::random());
    let how_to_log_in = |name: &str| anyhow::Ok(format!("dfs login {name} --cluster {}", login::address(&cluster)?));
    match action {
        Action::Add { name, uid, groups, password, format } => {
            if name == "root" {
                bail!(Usage("root is the name of uid 0: choose another".into()));
            }
            let added = call(
                &cluster,
                UserRequest::Add { name: name.clone(), password: password.read_new()?, uid, groups, nonce },
            )?;
            let ([user], next) = (&added[..], how_to_log_in(&name)?) else { return crate::files::unexpected() };
            format.print(user, |User { uid, home, .. }| {
                format!("Added {name}, with uid {uid} and the home {home}. To log in:\n\n  {next}")
            })
        }
        Action::List { format } => {
            let (users, next) = (call(&cluster, UserRequest::List)?, how_to_log_in("NAME")?);
            format.print(&users, |users| {
                format!(
                    "{}\nTo log in: {next}",
                    titled(["NAME", "UID", "GROUPS", "HOME", "ADDED"], users.iter().map(row))
                )
            })
        }
        Action::Passwd { name, password } if role != Role::Admin => login::change_password(&cluster, &name, &password),
        Action::Passwd { name, password } => {
            call(
                &cluster,
                UserRequest::Change { name: name.clone(), password: Some(password.read_new()?), groups: None, nonce },
            )?;
            Ok(say(format!("Changed the password of {name}, whose logins have ended."))?)
        }
        Action::Groups { name, groups } => {
            call(&cluster, UserRequest::Change { name: name.clone(), password: None, groups: Some(groups), nonce })?;
            Ok(say(format!("Changed the groups of {name}, who must log in again."))?)
        }
        Action::Remove { name, consent } => {
            let exists = call(&cluster, UserRequest::List)?.iter().any(|user| user.name == name);
            ensure!(exists, "there is no user {name}: `dfs user list` shows the names");
            consent.ask(&format!(
                "This ends the account of {name}, and cuts off its logins and mounts. Its files stay."
            ))?;
            call(&cluster, UserRequest::Remove { name: name.clone() })?;
            Ok(say(format!("Removed {name}. The files in /home/{name} stay."))?)
        }
    }
}

fn row(User { name, uid, groups, home, added, .. }: &User) -> [String; 5] {
    let groups = groups.iter().map(u32::to_string).collect::<Vec<_>>().join(",");
    [name.clone(), uid.to_string(), groups, home.clone(), date(*added)]
}
