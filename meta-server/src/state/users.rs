//! People's accounts. All of a user's logins share one identity, so ending them is revoking it and giving out another.

use super::keys::{Key, Table};
use super::{Rejection, Txn, Update, refuse};
use dfs_common::clock::Timestamp;
use dfs_common::ids::InodeId;
use dfs_common::namespace::{self, Actor, Change, Kind, MAX_GROUPS, Name, NewInode, Op, Person, Rights};
use dfs_common::trust::{Identity, Role};
use dfs_common::wire::users::User;
use serde::{Deserialize, Serialize};
use std::{fmt, io};

const MAX_USERS: usize = 10_000;
/// Above the uids that Linux distributions give to local users first.
const FIRST_UID: u32 = 20_000;
/// `nobody`, and its 16-bit neighbour.
const RESERVED_UIDS: [u32; 2] = [65_534, 65_535];
pub const HOMES: &str = "home";

/// Argon2id's, in the PHC form, with its salt and its costs.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct PasswordHash(pub String);

impl fmt::Debug for PasswordHash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("PasswordHash(..)")
    }
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub enum UserCommand {
    /// The leader holds the leases on the root and on `/home`.
    Add {
        name: String,
        hash: PasswordHash,
        uid: Option<u32>,
        groups: Vec<u32>,
        time: Timestamp,
        nonce: u128,
    },
    /// With `login`, only if that is still the user's.
    Change {
        name: String,
        login: Option<u32>,
        hash: Option<PasswordHash>,
        groups: Option<Vec<u32>>,
        nonce: u128,
    },
    Remove {
        name: String,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct UserRecord {
    pub name: String,
    pub person: Person,
    pub hash: PasswordHash,
    /// The number in the certificates of the present logins.
    pub login: u32,
    pub added: Timestamp,
    /// Of the request that made or last changed it.
    pub nonce: u128,
}

impl UserRecord {
    pub fn identity(&self) -> Identity {
        Identity { rights: Rights::of(self.person), ..Identity::new(Role::User, self.login.to_string()) }
    }

    pub fn report(&self) -> User {
        let (name, uid, groups) = (self.name.clone(), self.person.uid, self.person.groups().into());
        User { home: format!("/{HOMES}/{name}"), name, uid, groups, added: self.added.seconds, login: self.login }
    }
}

fn key(name: &str) -> Key {
    Table::Users.key().with(name.as_bytes())
}

pub fn no_such_user(name: &str) -> String {
    format!("there is no user {name:.40}: `dfs user list` shows the names")
}

/// The primary group has the uid's number.
fn person(uid: u32, others: &[u32]) -> Result<Person, Rejection> {
    let mut groups = vec![uid];
    for &gid in others.iter().take(2 * MAX_GROUPS) {
        groups.extend((!groups.contains(&gid)).then_some(gid));
    }
    let person = Person::new(uid, &groups).filter(|_| !RESERVED_UIDS.contains(&uid) && others.len() < 2 * MAX_GROUPS);
    person.ok_or_else(|| {
        refuse(format!("a user has up to {} more groups, and neither root's ids nor nobody's uid", MAX_GROUPS - 1))
    })
}

impl Txn<'_> {
    pub fn user(&self, name: &str) -> io::Result<Option<UserRecord>> {
        self.get(&key(name))
    }

    pub fn users(&self) -> io::Result<Vec<UserRecord>> {
        self.all(Table::Users)
    }
}

impl Update<'_> {
    pub(super) fn users(&mut self, command: &UserCommand) -> Result<(), Rejection> {
        match *command {
            UserCommand::Add { ref name, ref hash, uid, ref groups, time, nonce } => match self.txn.user(name)? {
                Some(old) if old.nonce == nonce => {}
                Some(_) => return Err(refuse(format!("there is a user {name} already"))),
                None => {
                    let person = person(self.choose_uid(uid)?, groups)?;
                    self.make_home(name, person, time)?;
                    let (name, hash, login) = (name.clone(), hash.clone(), self.next_login()?);
                    self.txn.put(key(&name), &UserRecord { name, person, hash, login, added: time, nonce });
                }
            },
            UserCommand::Change { ref name, login, ref hash, ref groups, nonce } => {
                let old = self.txn.user(name)?.ok_or_else(|| refuse(no_such_user(name)))?;
                if old.nonce == nonce {
                    return Ok(());
                } else if login.is_some_and(|login| login != old.login) {
                    return Err(refuse("the account has changed meanwhile: try again"));
                }
                self.revoke(&old.identity().to_string())?;
                let person = groups.as_ref().map_or(Ok(old.person), |groups| person(old.person.uid, groups))?;
                let (hash, login) = (hash.clone().unwrap_or(old.hash.clone()), self.next_login()?);
                self.txn.put(key(name), &UserRecord { person, hash, login, nonce, ..old });
            }
            UserCommand::Remove { ref name } => {
                if let Some(old) = self.txn.user(name)? {
                    self.revoke(&old.identity().to_string())?;
                    self.txn.delete(key(name));
                }
            }
        }
        Ok(())
    }

    fn next_login(&mut self) -> Result<u32, Rejection> {
        let next =
            self.totals.next_holder.checked_add(1).ok_or_else(|| refuse("the cluster has used up its identities"))?;
        Ok(std::mem::replace(&mut self.totals.next_holder, next))
    }

    /// One that is dealt out has never been a user's, and owns nothing.
    fn choose_uid(&mut self, asked: Option<u32>) -> Result<u32, Rejection> {
        let users = self.txn.users()?;
        if users.len() >= MAX_USERS {
            return Err(refuse(format!("there are {MAX_USERS} users already")));
        } else if let Some(other) = users.iter().find(|user| Some(user.person.uid) == asked) {
            return Err(refuse(format!("uid {} is {}'s", other.person.uid, other.name)));
        } else if let Some(uid) = asked {
            return Ok(uid);
        }
        loop {
            let uid = FIRST_UID.checked_add(self.totals.uids_given).ok_or_else(|| refuse("the uids are used up"))?;
            self.totals.uids_given += 1;
            let is_known = RESERVED_UIDS.contains(&uid) || users.iter().any(|user| user.person.groups().contains(&uid));
            if !is_known && self.txn.tally(dfs_common::quota::Account::User(uid))?.files == 0 {
                return Ok(uid);
            }
        }
    }

    fn make_home(&mut self, name: &str, person: Person, time: Timestamp) -> Result<(), Rejection> {
        let homes = self.directory(InodeId::ROOT, HOMES, NewInode::new(Kind::Directory, 0o755, 0, 0), time)?;
        let home =
            self.directory(homes, name, NewInode::new(Kind::Directory, 0o700, person.uid, person.gid()), time)?;
        match self.txn.find_inode(home)?.map(|inode| inode.uid).filter(|&owner| owner != person.uid) {
            Some(owner) => Err(refuse(format!(
                "/{HOMES}/{name} exists and belongs to uid {owner}: move it away, or keep it with --uid {owner}"
            ))),
            None => Ok(()),
        }
    }

    /// Makes it, unless it exists.
    fn directory(&mut self, dir: InodeId, text: &str, new: NewInode, time: Timestamp) -> Result<InodeId, Rejection> {
        let name = Name::new(text.as_bytes())?;
        match self.txn.find_entry(dir, &name)? {
            Some(entry) if entry.kind == Kind::Directory => return Ok(entry.inode),
            Some(_) => {
                return Err(refuse(format!("the home cannot be made, since {text} is no directory: move that away")));
            }
            None => {}
        }
        let inode = InodeId(self.totals.next_inode);
        self.totals.next_inode += 1;
        let change = Change { time, by: Actor::default(), op: Op::Create { dir, name: Some(name), inode, new } };
        let effects = namespace::plan(&self.txn, &change, Rights::ALL)?;
        self.note_change(&change, change.by)?;
        self.write_all(effects)?;
        Ok(inode)
    }
}
