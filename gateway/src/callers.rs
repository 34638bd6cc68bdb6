//! Who sends a request: by a browser's cookie, a script's token or, for WebDAV, a password.

use crate::accounts::Account;
use crate::listener::Encrypted;
use crate::problem::{Answer, Problem};
use crate::records::{self, Grants, Place};
use crate::{Gateway, Shared};
use axum::extract::FromRequestParts;
use axum::http::StatusCode;
use axum::http::request::Parts;
use headers::authorization::{Basic, Bearer};
use headers::{Authorization, Cookie, HeaderMapExt};
use std::time::Duration;

pub const LOGIN_LIFE: Duration = Duration::from_secs(3600);
const RENEWAL_SECONDS: i64 = 60;
/// Another site cannot send this without a preflight, which the gateway never grants.
const CSRF_HEADER: &str = "x-requested-with";
/// Marks what the app asks by itself, which is no use of the login.
const BACKGROUND_QUERY: &str = "background=true";

pub struct Admin(pub Account);

/// The login cookie of this connection's kind.
pub struct Jar {
    is_secure: bool,
    pub key: Option<String>,
}

impl Jar {
    fn of(parts: &Parts) -> Self {
        let is_proxied = parts.headers.get("x-forwarded-proto").is_some_and(|scheme| scheme == "https");
        let mut jar = Self { is_secure: is_proxied || parts.extensions.get::<Encrypted>().is_some(), key: None };
        jar.key = parts.headers.typed_get::<Cookie>().and_then(|cookies| cookies.get(jar.name()).map(Into::into));
        jar
    }

    fn name(&self) -> &'static str {
        if self.is_secure { "__Host-dfs-login" } else { "dfs-login" }
    }

    /// The header that stores a key, or deletes it.
    pub fn set(&self, key: Option<&str>) -> [(&'static str, String); 1] {
        let (secure, ending) = (if self.is_secure { "; Secure" } else { "" }, key.map_or("; Max-Age=0", |_| ""));
        [(
            "set-cookie",
            format!("{}={}; Path=/; HttpOnly; SameSite=Strict{secure}{ending}", self.name(), key.unwrap_or_default()),
        )]
    }
}

fn stranger() -> Problem {
    Problem::new(StatusCode::UNAUTHORIZED, "you are not logged in, or the login or token has ended")
}

impl Gateway {
    async fn holder_of(&self, kind: &'static str, key: &str, is_use: bool) -> Answer<Option<Account>> {
        let Some(place) = Place::of_key(kind, key) else { return Ok(None) };
        let records = self.records().await?;
        let Some(mut record) = records.get(&place).await? else { return Ok(None) };
        let (Grants::Login { proof } | Grants::Token { proof, .. }) = &record.grants else { return Ok(None) };
        let account = self.maker_of(&record).await?.filter(|account| account.proof == *proof);
        let renewed = records::after(LOGIN_LIFE);
        if is_use && account.is_some() && record.expires.is_some_and(|old| Some(old + RENEWAL_SECONDS) < renewed) {
            record.expires = renewed;
            // A full cluster must still let people in, to delete things.
            let _ = records.update(&place, &record).await;
        }
        Ok(account)
    }

    /// A token may stand in for the password.
    pub async fn basic_caller(&self, parts: &Parts) -> Answer<Account> {
        let Authorization::<Basic>(basic) = parts.headers.typed_get().ok_or_else(stranger)?;
        match self.holder_of("token", basic.password(), false).await? {
            Some(account) if account.name == basic.username() => Ok(account),
            _ => self.check_password(basic.username(), basic.password()).await,
        }
    }

    pub async fn caller(&self, parts: &Parts) -> Answer<Account> {
        if let Some(Authorization::<Bearer>(bearer)) = parts.headers.typed_get() {
            return self.holder_of("token", bearer.token(), false).await?.ok_or_else(stranger);
        }
        let key = Jar::of(parts).key.ok_or_else(stranger)?;
        if !parts.method.is_safe() && !parts.headers.contains_key(CSRF_HEADER) {
            return Err(Problem::forbidden("a change under a login cookie needs the header X-Requested-With"));
        }
        let is_use = !parts.uri.query().is_some_and(|query| query.contains(BACKGROUND_QUERY));
        self.holder_of("login", &key, is_use).await?.ok_or_else(stranger)
    }
}

impl FromRequestParts<Shared> for Account {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, gateway: &Shared) -> Answer<Self> {
        gateway.caller(parts).await
    }
}

impl FromRequestParts<Shared> for Admin {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, gateway: &Shared) -> Answer<Self> {
        let account = Some(gateway.caller(parts).await?).filter(|account| account.is_admin);
        account.map(Self).ok_or_else(|| Problem::forbidden("only an administrator may do that"))
    }
}

impl FromRequestParts<Shared> for Jar {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &Shared) -> Answer<Self> {
        Ok(Self::of(parts))
    }
}
