//! Who the users are now, and whether a password is theirs.

use crate::problem::{Answer, Problem};
use crate::records::{self, Grants, Record};
use crate::{Gateway, ROOT};
use axum::http::StatusCode;
use dfs_client::paths::{Filesystem, Identity};
use dfs_common::wire::meta::MetaRequest;
use dfs_common::wire::users::{User, UserRequest, check_user_name};
use parking_lot::Mutex;
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

/// A change of password or a removal that is made elsewhere takes effect here within this.
const USERS_LIFE: Duration = Duration::from_secs(1);
const MAX_VERIFIED: usize = 4096;
const TURN_LIMIT: Duration = Duration::from_secs(15);
/// As the leader slows down guesses at other names.
const ROOT_PAUSE: Duration = Duration::from_secs(1);

type Users = Arc<BTreeMap<String, User>>;

pub struct Accounts {
    users: tokio::sync::Mutex<Option<(Instant, Users)>>,
    /// WebDAV sends the password with every request. This has keyed hashes of those that were right, with their proofs.
    verified: Mutex<HashMap<blake3::Hash, String>>,
    key: [u8; 32],
    /// One at a time, or a client's parallel requests would look like guessing.
    turn: tokio::sync::Mutex<()>,
}

impl Default for Accounts {
    fn default() -> Self {
        Self { users: None.into(), verified: Mutex::default(), key: rand::random(), turn: ().into() }
    }
}

#[derive(Clone)]
pub struct Account {
    pub name: String,
    pub uid: u32,
    pub home: String,
    pub is_admin: bool,
    pub added: i64,
    /// It changes when the user's logins are ended.
    pub proof: String,
    pub fs: Filesystem,
}

impl Account {
    /// Whose folder has its records. `root` may share its uid with a user.
    pub fn shelf(&self) -> u32 {
        if self.name == ROOT { 0 } else { self.uid }
    }

    pub fn record(&self, expires: Option<i64>, grants: Grants) -> Record {
        Record { user: self.name.clone(), added: self.added, created: records::now(), expires, grants }
    }

    pub fn owns(&self, record: &Record) -> bool {
        (&self.name, self.added) == (&record.user, record.added)
    }
}

fn wrong() -> Problem {
    Problem::new(StatusCode::UNAUTHORIZED, "wrong name or password")
}

/// Of an attempt that the leader has judged.
pub fn refusal(error: dfs_client::paths::Error) -> Problem {
    let text = error.to_string();
    let text = text.strip_prefix("cannot log in: ").unwrap_or(&text);
    match error.errno() {
        libc::EACCES if text.starts_with("too many") => Problem::new(StatusCode::TOO_MANY_REQUESTS, text),
        libc::EACCES => Problem::new(StatusCode::UNAUTHORIZED, text),
        _ => error.into(),
    }
}

pub async fn ask_about_users(fs: &Filesystem, request: UserRequest) -> Answer<Vec<User>> {
    fs.client().call(&MetaRequest::Users(request)).await?.into_report().map_err(Problem::unavailable)
}

impl Gateway {
    pub async fn ask_about_users(&self, request: UserRequest) -> Answer<Vec<User>> {
        ask_about_users(self.fs().await?, request).await
    }

    pub async fn users(&self) -> Answer<Users> {
        let mut known = self.accounts.users.lock().await;
        if let Some((_, users)) = known.as_ref().filter(|(at, _)| at.elapsed() < USERS_LIFE) {
            return Ok(users.clone());
        }
        let (asked, users) = (Instant::now(), self.ask_about_users(UserRequest::List).await?);
        let users = users.into_iter().filter(|user| user.name != ROOT).map(|user| (user.name.clone(), user));
        Ok(known.insert((asked, Arc::new(users.collect()))).1.clone())
    }

    pub async fn forget_users(&self) {
        *self.accounts.users.lock().await = None;
    }

    pub async fn account(&self, name: &str) -> Answer<Option<Account>> {
        let (fs, name) = (self.fs().await?, name.to_string());
        if name == ROOT {
            let Some(password) = &self.config.root_password else { return Ok(None) };
            let (top, proof) = (fs.stat("/").await?, blake3::derive_key("dfs gateway root login", password.as_bytes()));
            let (fs, proof) = (fs.acting_as(Identity::new(top.uid, top.gid)), blake3::Hash::from(proof).to_string());
            return Ok(Some(Account { name, uid: top.uid, home: "/".into(), is_admin: true, added: 0, proof, fs }));
        }
        Ok(self.users().await?.get(&name).map(|user| Account {
            is_admin: self.config.admins.contains(&name),
            name,
            uid: user.uid,
            home: user.home.clone(),
            added: user.added,
            proof: user.login.to_string(),
            fs: fs.acting_as(Identity::new(user.uid, user.uid).groups(user.groups.iter().copied())),
        }))
    }

    /// The user whose record it is, unless they have gone.
    pub async fn maker_of(&self, record: &Record) -> Answer<Option<Account>> {
        Ok(self.account(&record.user).await?.filter(|account| account.owns(record)))
    }

    async fn recognise(&self, name: &str, digest: &blake3::Hash) -> Answer<Option<Account>> {
        let Some(proof) = self.accounts.verified.lock().get(digest).cloned() else { return Ok(None) };
        Ok(self.account(name).await?.filter(|account| account.proof == proof))
    }

    pub async fn check_password(&self, name: &str, password: &str) -> Answer<Account> {
        check_user_name(name).map_err(|_| wrong())?;
        let digest_of =
            |password: &str| blake3::keyed_hash(&self.accounts.key, format!("{name}:{password}").as_bytes());
        let digest = digest_of(password);
        if let Some(account) = self.recognise(name, &digest).await? {
            return Ok(account);
        }
        let busy = |_| Problem::new(StatusCode::TOO_MANY_REQUESTS, "too many people are logging in: try again");
        let turn = tokio::time::timeout(TURN_LIMIT, self.accounts.turn.lock()).await.map_err(busy)?;
        if let Some(account) = self.recognise(name, &digest).await? {
            return Ok(account);
        }
        let account = if name != ROOT {
            let login = self.cluster()?.log_in(name, password).await.map_err(refusal)?;
            self.forget_users().await;
            self.account(name).await?.filter(|account| login.number().is_some_and(|it| it.to_string() == account.proof))
        } else if self.config.root_password.as_deref().map(digest_of) == Some(digest) {
            self.account(name).await?
        } else {
            drop(turn);
            tokio::time::sleep(ROOT_PAUSE).await;
            None
        };
        let (account, mut verified) = (account.ok_or_else(wrong)?, self.accounts.verified.lock());
        if verified.len() >= MAX_VERIFIED {
            verified.clear();
        }
        verified.insert(digest, account.proof.clone());
        Ok(account)
    }
}
