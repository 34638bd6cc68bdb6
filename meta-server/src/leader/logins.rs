//! People's accounts, and the door through which they log in.
//!
//! A stranger learns nothing from a refusal: an unknown name costs the same hash, and is rate-limited alike.

use super::Leader;
use crate::membership;
use crate::state::Command;
use crate::state::users::{HOMES, PasswordHash, UserCommand, UserRecord, no_such_user};
use argon2::Argon2;
use argon2::password_hash::{self, PasswordHasher, PasswordVerifier, SaltString};
use dfs_common::clock::Moment;
use dfs_common::ids::InodeId;
use dfs_common::namespace::Name;
use dfs_common::net::NetError;
use dfs_common::trust::{Identity, Role, check_public_key};
use dfs_common::wire::enrolment::Enrolled;
use dfs_common::wire::meta::{MetaError, MetaReply, MetaResult};
use dfs_common::wire::users::{BeforeLogin, Login, MAX_PASSWORD_BYTES, Password, UserRequest, check_user_name};
use parking_lot::Mutex;
use std::collections::HashMap;
use std::io;
use std::time::Duration;

/// A name may fail so often at once, and after that once in each period.
const BURST: u32 = 5;
const PERIOD: Duration = Duration::from_secs(12);
/// More than can be tried, one hash at a time, before the first is forgotten.
const MAX_NAMES: usize = 1 << 14;
const HASH_WAIT: Duration = Duration::from_secs(10);
/// All registrations count as attempts at this, which is nobody's name.
const REGISTRATIONS: &str = "/";

#[derive(Default)]
pub struct Doorman {
    /// When each name's failures will all have been forgiven.
    forgiven_at: Mutex<HashMap<String, Moment>>,
    /// One hash at a time leaves the other cores to the filesystem.
    hashing: tokio::sync::Mutex<()>,
}

fn refused(reason: impl ToString) -> MetaError {
    MetaError::Refused(reason.to_string())
}

impl Doorman {
    fn count_attempt(&self, name: &str, now: Moment) -> Result<(), MetaError> {
        let mut names = self.forgiven_at.lock();
        if names.len() >= MAX_NAMES {
            names.retain(|_, at| now < *at);
        }
        let owed = names.get(name).map_or(Duration::ZERO, |at| at.since(now));
        let wait = if names.len() >= MAX_NAMES { PERIOD } else { owed.saturating_sub(PERIOD * (BURST - 1)) };
        if !wait.is_zero() {
            return Err(refused(format!("too many attempts: try again in {} s", wait.as_secs() + 1)));
        }
        names.insert(name.into(), now + owed + PERIOD);
        Ok(())
    }

    fn forgive_attempt(&self, name: &str) {
        self.forgiven_at.lock().get_mut(name).into_iter().for_each(|at| at.0 = at.0.saturating_sub(PERIOD));
    }
}

fn hash(password: &Password) -> password_hash::Result<PasswordHash> {
    let salt = SaltString::encode_b64(&rand::random::<[u8; 16]>())?;
    Ok(PasswordHash(Argon2::default().hash_password(password.0.as_bytes(), &salt)?.to_string()))
}

fn verify(password: &Password, known: Option<PasswordHash>) -> password_hash::Result<bool> {
    let Some(known) = known else { return hash(password).map(|_| false) };
    Ok(Argon2::default().verify_password(password.0.as_bytes(), &password_hash::PasswordHash::new(&known.0)?).is_ok())
}

impl Leader {
    async fn hashing<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> password_hash::Result<T> + Send + 'static,
    ) -> Result<T, MetaError> {
        let turn = tokio::time::timeout(HASH_WAIT, self.doorman.hashing.lock()).await;
        let _turn = turn.map_err(|_| refused("too many people are logging in: try again"))?;
        let done = self.server.threads.run(|| work().map_err(|error| io::Error::other(error.to_string()))).await;
        done.map_err(|error| refused(format!("cannot hash the password: {error}")))
    }

    async fn hash_new(&self, password: Password) -> Result<PasswordHash, MetaError> {
        password.check().map_err(refused)?;
        self.hashing(move || hash(&password)).await
    }

    /// A restore from a backup forgets later users without revoking their certificates.
    pub(super) async fn check_login(&self, caller: &Identity) -> Result<(), MetaError> {
        if caller.role != Role::User || self.read(self.state().users())?.iter().any(|user| user.identity() == *caller) {
            return Ok(());
        }
        self.confirm().await?;
        Err(refused(NetError::revoked(caller)))
    }

    pub(super) async fn log_in(&self, Login { name, mut password, public_key, first }: Login) -> MetaResult {
        check_user_name(&name).map_err(refused)?;
        check_public_key(&public_key).map_err(refused)?;
        self.confirm().await?;
        let mut user = self.read(self.state().user(&name))?;
        let is_done = |nonce| user.as_ref().is_some_and(|user| user.nonce == nonce);
        let mut change = None;
        match first {
            Some(BeforeLogin::Register { nonce }) if !is_done(nonce) => {
                if !self.read(self.state().settings())?.allows_registration() {
                    return Err(refused("this cluster lets nobody register: ask its administrator for `dfs user add`"));
                }
                password.check().map_err(refused)?;
                self.doorman.count_attempt(REGISTRATIONS, self.now())?;
                self.add_user(&name, password.clone(), None, Vec::new(), nonce).await?;
                user = self.read(self.state().user(&name))?;
            }
            Some(BeforeLogin::ChangePassword { new, nonce }) if is_done(nonce) => password = new,
            Some(BeforeLogin::ChangePassword { new, nonce }) => {
                new.check().map_err(refused)?;
                change = Some((new, nonce));
            }
            Some(BeforeLogin::Register { .. }) | None => {}
        }
        self.doorman.count_attempt(&name, self.now())?;
        let known = user.as_ref().map(|user| user.hash.clone());
        let is_right = password.0.len() <= MAX_PASSWORD_BYTES && self.hashing(move || verify(&password, known)).await?;
        let mut user = user.filter(|_| is_right).ok_or_else(|| refused("wrong name or password"))?;
        match change {
            // It stays counted, since each adds to the list of revocations.
            Some((new, nonce)) => user = self.change_user(&name, Some(user.login), Some(new), None, nonce).await?,
            None => self.doorman.forgive_attempt(&name),
        }
        Ok(MetaReply::Enrolled(Enrolled {
            authority: self.read(self.state().authority())?.certificate,
            certificates: vec![self.certify(&user.identity(), &public_key)?],
            metas: membership::addresses(&self.server),
        }))
    }

    pub(super) async fn answer_about_users(&self, request: UserRequest) -> MetaResult {
        self.confirm().await?;
        let users = match request {
            UserRequest::List => self.read(self.state().users())?,
            UserRequest::Add { name, password, uid, groups, nonce } => {
                self.add_user(&name, password, uid, groups, nonce).await?;
                vec![self.user(&name)?]
            }
            UserRequest::Change { name, password, groups, nonce } => {
                vec![self.change_user(&name, None, password, groups, nonce).await?]
            }
            UserRequest::Remove { name } => {
                let user = self.read(self.state().user(&name))?;
                self.propose(Command::Users(UserCommand::Remove { name })).await?;
                self.end_old_logins().await?;
                user.into_iter().collect()
            }
        };
        Ok(MetaReply::report(&users.iter().map(UserRecord::report).collect::<Vec<_>>()))
    }

    fn user(&self, name: &str) -> Result<UserRecord, MetaError> {
        self.read(self.state().user(name))?.ok_or_else(|| refused(no_such_user(name)))
    }

    async fn add_user(
        &self,
        name: &str,
        password: Password,
        uid: Option<u32>,
        groups: Vec<u32>,
        nonce: u128,
    ) -> Result<(), MetaError> {
        check_user_name(name).map_err(refused)?;
        let (hash, time) = (self.hash_new(password).await?, self.server.clock.wall());
        let mut custody = self.custody().await?;
        custody.seize([InodeId::ROOT], None).await?;
        let homes =
            self.read(self.state().find_entry(InodeId::ROOT, &Name::new(HOMES.as_bytes()).map_err(refused)?))?;
        custody.seize(homes.map(|entry| entry.inode), None).await?;
        custody
            .propose(Command::Users(UserCommand::Add { name: name.into(), hash, uid, groups, time, nonce }))
            .await
            .map(drop)
    }

    async fn change_user(
        &self,
        name: &str,
        login: Option<u32>,
        password: Option<Password>,
        groups: Option<Vec<u32>>,
        nonce: u128,
    ) -> Result<UserRecord, MetaError> {
        let hash = match password {
            Some(password) => Some(self.hash_new(password).await?),
            None => None,
        };
        self.propose(Command::Users(UserCommand::Change { name: name.into(), login, hash, groups, nonce })).await?;
        self.end_old_logins().await?;
        self.user(name)
    }

    /// All of them, so that a repeated request finishes what an interrupted one began.
    async fn end_old_logins(&self) -> Result<(), MetaError> {
        let mut revoked = self.read(self.state().revoked())?;
        revoked.retain(|name| Identity::parse(name).is_some_and(|identity| identity.role == Role::User));
        self.cut_off(&revoked).await
    }
}
