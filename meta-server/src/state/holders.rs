//! Who has been invited, who holds a certificate, and who has been revoked.
//!
//! `Holders` and `Revoked` are keyed by the name in the certificate, `Invitations` by the hash of the token's secret.
//! A holder's record only gives it a name in reports: its certificate is what lets it in.

use super::keys::{Key, Table};
use super::{Outcome, Rejection, Txn, Update, refuse};
use dfs_common::clock::Timestamp;
use dfs_common::codec;
use dfs_common::namespace::Rights;
use dfs_common::trust::{Identity, Role};
use dfs_common::wire::enrolment::{Applicant, Holder, Invitation, Invited};
use serde::{Deserialize, Serialize};
use std::io;

const MAX_INVITATIONS: usize = 4096;
/// An old token is still refused as used or expired, rather than as unknown, for this long.
const REMEMBERED_SECONDS: i64 = 30 * 24 * 3600;
/// A machine that missed the reply may ask again for this long after its token's end.
const REPEAT_SECONDS: i64 = 600;
const NEXT: &str = "get a new one with `dfs invite`";

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub enum HolderCommand {
    Invite {
        invitation: Invitation,
        inviter: String,
        now: Timestamp,
    },
    /// The outcome has a number for each applicant.
    Enrol {
        secret_hash: [u8; 32],
        applicants: Vec<Applicant>,
        now: Timestamp,
    },
    /// Gives a record to those that have none.
    Record(Vec<Holder>),
    /// By the names in their certificates.
    Revoke(Vec<String>),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct InvitationRecord {
    pub invitation: Invitation,
    pub inviter: String,
    pub made: Timestamp,
    pub spent: Option<Spent>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Spent {
    /// Of the encoded applicants.
    pub hash: [u8; 32],
    pub numbers: Vec<u32>,
}

impl InvitationRecord {
    /// Negative while it lasts.
    fn seconds_past_end(&self, now: Timestamp) -> i64 {
        now.seconds.saturating_sub(self.made.seconds.saturating_add_unsigned(self.invitation.life_seconds))
    }

    pub fn identity(&self, applicant: &Applicant, number: u32) -> Identity {
        let rights = if let Invited::Host(rights) = self.invitation.invited { rights } else { Rights::ALL };
        Identity { rights, ..Identity::new(applicant.role, number.to_string()) }
    }

    fn check_roles(&self, applicants: &[Applicant]) -> Result<(), Rejection> {
        let (label, most): (_, &[_]) = match self.invitation.invited {
            Invited::Storage => ("storage", &[(Role::Meta, 1), (Role::Admin, 1), (Role::Block, usize::MAX)]),
            Invited::Meta => ("meta", &[(Role::Meta, 1), (Role::Admin, 1)]),
            Invited::Disk => ("disk", &[(Role::Block, usize::MAX)]),
            Invited::Host(_) => ("host", &[(Role::Host, 1)]),
            Invited::Admin => ("admin", &[(Role::Admin, 1)]),
        };
        let count = |role| applicants.iter().filter(|applicant| applicant.role == role).count();
        let allowed = |role| most.iter().find(|(listed, _)| *listed == role).map_or(0, |(_, most)| *most);
        match applicants.iter().map(|applicant| applicant.role).find(|&role| count(role) > allowed(role)) {
            Some(role) if allowed(role) == 0 => {
                Err(refuse(format!("a `{label}` token does not give the role `{}`: {NEXT}", role.label())))
            }
            Some(role) => Err(refuse(format!("a `{label}` token gives the role `{}` only once", role.label()))),
            None => Ok(()),
        }
    }
}

pub fn holder(identity: &Identity, name: &str, enrolled: Timestamp) -> Holder {
    let (role, rights) = (identity.role, identity.rights);
    Holder { identity: identity.to_string(), name: name.into(), role, rights, enrolled, revoked: false }
}

pub fn name_in_use(applicant: &Applicant) -> String {
    let Applicant { name, role, .. } = applicant;
    format!(
        "the name {name} is in use by another {} of this cluster: choose another with --name, or free it with \
         `dfs revoke {name}`; the token is still good",
        match role {
            Role::Meta => "metadata server",
            Role::Block => "block server",
            Role::Admin => "administrator",
            Role::Host | Role::Guest => "host",
            Role::User => "user",
        }
    )
}

fn named(table: Table, identity: &str) -> Key {
    table.key().with(identity.as_bytes())
}

fn invitation_key(secret_hash: &[u8; 32]) -> Key {
    Table::Invitations.key().with(secret_hash)
}

fn hash_of(applicants: &[Applicant]) -> [u8; 32] {
    blake3::hash(&codec::encode(&applicants)).into()
}

impl Txn<'_> {
    pub fn is_revoked(&self, identity: &str) -> io::Result<bool> {
        Ok(self.get::<String>(&named(Table::Revoked, identity))?.is_some())
    }

    pub fn revoked(&self) -> io::Result<Vec<String>> {
        self.all(Table::Revoked)
    }

    /// Those with a record.
    pub fn holders(&self) -> io::Result<Vec<Holder>> {
        let judged = |holder: Holder| Ok(Holder { revoked: self.is_revoked(&holder.identity)?, ..holder });
        self.all(Table::Holders)?.into_iter().map(judged).collect()
    }

    /// The invitation, if these applicants may spend it, or are the ones that have.
    pub fn check_enrolment(
        &self,
        secret_hash: &[u8; 32],
        applicants: &[Applicant],
        now: Timestamp,
    ) -> Result<InvitationRecord, Rejection> {
        let record: InvitationRecord = self
            .get(&invitation_key(secret_hash))?
            .ok_or_else(|| refuse(format!("this cluster does not know the token, or it expired long ago: {NEXT}")))?;
        if let Some(spent) = &record.spent {
            if spent.hash != hash_of(applicants) || record.seconds_past_end(now) > REPEAT_SECONDS {
                return Err(refuse(format!("the token has been used already, and is good for one machine: {NEXT}")));
            }
            for (applicant, &number) in applicants.iter().zip(&spent.numbers) {
                if self.is_revoked(&record.identity(applicant, number).to_string())? {
                    return Err(refuse(format!(
                        "the token has been used, and {} revoked since: {NEXT}",
                        applicant.name
                    )));
                }
            }
            return Ok(record);
        }
        if record.seconds_past_end(now) > 0 {
            return Err(refuse(format!("the token has expired: {NEXT}")));
        } else if self.is_revoked(&record.inviter)? {
            return Err(refuse(format!("the administrator who made the token has been revoked: {NEXT}")));
        }
        record.check_roles(applicants)?;
        // Whether a server's name is free depends on who is silent, which only the leader knows. The administrator
        // that comes with a metadata server goes by that verdict.
        if applicants.iter().all(|applicant| applicant.role != Role::Meta) {
            let holders = self.holders()?;
            let is_taken = |applicant: &&Applicant| {
                holders.iter().any(|old| !old.revoked && old.role == applicant.role && old.name == applicant.name)
            };
            if let Some(applicant) = applicants.iter().filter(|applicant| applicant.role.may_mount()).find(is_taken) {
                return Err(refuse(name_in_use(applicant)));
            }
        }
        Ok(record)
    }
}

impl Update<'_> {
    pub(super) fn holders(&mut self, command: &HolderCommand) -> Result<Outcome, Rejection> {
        match command {
            HolderCommand::Invite { invitation, inviter, now } => self.invite(invitation, inviter, *now)?,
            HolderCommand::Enrol { secret_hash, applicants, now } => {
                return self.enrol(secret_hash, applicants, *now).map(Outcome::Numbers);
            }
            HolderCommand::Record(holders) => holders.iter().try_for_each(|holder| self.record_holder(holder))?,
            HolderCommand::Revoke(identities) => identities.iter().try_for_each(|identity| self.revoke(identity))?,
        }
        Ok(Outcome::Done)
    }

    fn record_holder(&mut self, holder: &Holder) -> io::Result<()> {
        let key = named(Table::Holders, &holder.identity);
        if self.txn.get::<Holder>(&key)?.is_none() {
            self.txn.put(key, holder);
        }
        Ok(())
    }

    pub(super) fn revoke(&mut self, identity: &str) -> io::Result<()> {
        if !self.txn.is_revoked(identity)? {
            self.txn.put(named(Table::Revoked, identity), &identity);
            self.totals.revocations += 1;
        }
        Ok(())
    }

    fn invite(&mut self, invitation: &Invitation, inviter: &str, now: Timestamp) -> Result<(), Rejection> {
        let key = invitation_key(&invitation.secret_hash);
        if self.txn.get::<InvitationRecord>(&key)?.is_some() {
            return Ok(());
        }
        let all = self.txn.all::<InvitationRecord>(Table::Invitations)?;
        let kept_seconds = if all.len() < MAX_INVITATIONS { REMEMBERED_SECONDS } else { REPEAT_SECONDS };
        let (old, kept): (Vec<_>, Vec<_>) = all.iter().partition(|record| record.seconds_past_end(now) > kept_seconds);
        if kept.len() >= MAX_INVITATIONS {
            return Err(refuse(format!("{MAX_INVITATIONS} tokens have yet to expire: wait until some have")));
        }
        old.into_iter().for_each(|record| self.txn.delete(invitation_key(&record.invitation.secret_hash)));
        // The first administrator was never enrolled, and must be listed once there can be others.
        if let Some(identity) = Identity::parse(inviter) {
            self.record_holder(&holder(&identity, &identity.name, Timestamp::default()))?;
        }
        let record =
            InvitationRecord { invitation: invitation.clone(), inviter: inviter.into(), made: now, spent: None };
        self.txn.put(key, &record);
        Ok(())
    }

    fn enrol(
        &mut self,
        secret_hash: &[u8; 32],
        applicants: &[Applicant],
        now: Timestamp,
    ) -> Result<Vec<u32>, Rejection> {
        let record = self.txn.check_enrolment(secret_hash, applicants, now)?;
        if let Some(spent) = record.spent {
            return Ok(spent.numbers);
        }
        let first = self.totals.next_holder;
        self.totals.next_holder = first
            .checked_add(applicants.len() as u32)
            .ok_or_else(|| refuse("the cluster has used up its identities"))?;
        let numbers: Vec<u32> = (first..self.totals.next_holder).collect();
        for (applicant, &number) in applicants.iter().zip(&numbers) {
            self.record_holder(&holder(&record.identity(applicant, number), &applicant.name, now))?;
        }
        let spent = Some(Spent { hash: hash_of(applicants), numbers: numbers.clone() });
        self.txn.put(invitation_key(secret_hash), &InvitationRecord { spent, ..record });
        Ok(numbers)
    }
}
