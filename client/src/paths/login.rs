//! Becoming one of a cluster's users.

use super::error::Cause;
use super::{ConnectOptions, Error, Filesystem, Result};
use crate::Client;
use dfs_common::config::{self, ClientConfig};
use dfs_common::net::{LeaderLink, Quic};
use dfs_common::trust::{ClusterAddress, PrivateKey};
use dfs_common::wire::meta::{MetaError, MetaReply, MetaRequest};
use dfs_common::wire::users::{self, BeforeLogin, MAX_PASSWORD_BYTES, Password};
use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

/// A registration may have to wait for a silent mount to expire.
const LOGIN_LIMIT: Duration = Duration::from_secs(30);
const FIRST_ANSWER_LIMIT: Duration = Duration::from_secs(8);

/// A cluster to log in to. No password is sent to a server that does not match the fingerprint in its address.
#[derive(Clone, Debug)]
pub struct Cluster(ClusterAddress);

/// A user's key and short-lived certificate. Use renews it, until the password changes or the user is removed.
#[derive(Clone)]
pub struct Login(ClientConfig, u32);

impl Cluster {
    /// `address` is `HOST[:PORT][,HOST…]/FINGERPRINT`, as `dfs user list` prints it.
    pub fn at(address: &str) -> Result<Self> {
        address.parse().map(Self).map_err(|why| Error::local(address.as_ref(), Cause::new(libc::EINVAL, why)))
    }

    /// Any refusal is `EACCES`, and a wrong name looks like a wrong password.
    pub async fn log_in(&self, name: &str, password: &str) -> Result<Login> {
        self.knock(name, password, None).await
    }

    /// Makes an account with a home, and logs in. The cluster's setting `registration` must be on.
    pub async fn register(&self, name: &str, password: &str) -> Result<Login> {
        self.knock(name, password, Some(BeforeLogin::Register { nonce: rand::random() })).await
    }

    /// Ends all of the user's logins, and returns a new one.
    pub async fn change_password(&self, name: &str, old: &str, new: &str) -> Result<Login> {
        let new = Password(new.into());
        new.check().map_err(|why| Error::local(name.as_ref(), Cause::new(libc::EINVAL, why)))?;
        self.knock(name, old, Some(BeforeLogin::ChangePassword { new, nonce: rand::random() })).await
    }

    async fn knock(&self, name: &str, password: &str, first: Option<BeforeLogin>) -> Result<Login> {
        let failed =
            |errno, why: &dyn fmt::Display| Error::local("cannot log in".as_ref(), Cause::new(errno, why.to_string()));
        users::check_user_name(name).map_err(|why| failed(libc::EINVAL, &why))?;
        if password.len() > MAX_PASSWORD_BYTES {
            return Err(failed(libc::EINVAL, &format!("a password has at most {MAX_PASSWORD_BYTES} bytes")));
        }
        let key = PrivateKey::generate().map_err(|why| failed(libc::EIO, &why))?;
        let leader =
            LeaderLink::new(Arc::new(Quic::guest(self.0.pin).map_err(|why| failed(libc::EIO, &why))?), &self.0.metas);
        leader.call_within(FIRST_ANSWER_LIMIT, &MetaRequest::Whois).await.map_err(|why| failed(libc::EIO, &why))?;
        let login = users::Login {
            name: name.into(),
            password: Password(password.into()),
            public_key: key.public_key(),
            first,
        };
        match leader.call_within(LOGIN_LIMIT, &MetaRequest::Login(login)).await {
            Ok(MetaReply::Enrolled(enrolled)) if enrolled.certificates.len() == 1 => {
                let credential = key.credential(&enrolled.authority, &enrolled.certificates[0]);
                let person = credential.identity().ok().and_then(|identity| identity.rights.person);
                let person = person.ok_or_else(|| failed(libc::EIO, &crate::Error::unexpected()))?;
                Ok(Login(ClientConfig { metas: self.0.metas.clone(), credential }, person.uid))
            }
            Err(MetaError::Refused(why)) => Err(failed(libc::EACCES, &why)),
            _ => Err(failed(libc::EIO, &crate::Error::unexpected())),
        }
    }
}

impl Login {
    /// The user's number in the cluster.
    pub fn uid(&self) -> u32 {
        self.1
    }

    /// As `login` in the list of users.
    #[doc(hidden)]
    pub fn number(&self) -> Option<u32> {
        self.0.credential.identity().ok()?.name.parse().ok()
    }

    /// Starts a session as this user.
    pub async fn connect(&self, options: ConnectOptions) -> Result<Filesystem> {
        let client = Client::connect(&self.0, options.0).await.map_err(|error| Error::remote("/".as_ref(), error))?;
        Ok(Filesystem::over(Arc::new(client)))
    }

    /// Writes a client configuration that only this process's user can read, in place of any file there.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        let path = path.as_ref();
        config::save(path, "A login to a dfs cluster. Keep it secret.", &self.0)
            .map_err(|error| Error::local(path, error))
    }
}

impl fmt::Debug for Login {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Login").field("metas", &self.0.metas).finish_non_exhaustive()
    }
}
