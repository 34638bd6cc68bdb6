//! The leader lets machines in, renews their certificates, lists them, and cuts them off.

use super::Leader;
use crate::membership;
use crate::state::holders::{HolderCommand, holder, name_in_use};
use crate::state::keys::Table;
use crate::state::{BlockRecord, Command, Outcome, Rejection, Session};
use dfs_common::clock::Timestamp;
use dfs_common::namespace::Kind;
use dfs_common::net::{NetError, Peer};
use dfs_common::trust::{Identity, Role, check_holder_name, check_public_key};
use dfs_common::wire::enrolment::{Applicant, Enrolled, Enrolment, Holder, Invitation, Invited, MAX_APPLICANTS};
use dfs_common::wire::meta::{MetaError, MetaReply, MetaResult, SILENT_AFTER};
use std::collections::BTreeMap;
use std::{fmt, io};

fn refused(reason: impl fmt::Display) -> MetaError {
    MetaError::Refused(reason.to_string())
}

fn check_applicants(applicants: &[Applicant]) -> Result<(), MetaError> {
    if !(1..=MAX_APPLICANTS).contains(&applicants.len()) {
        return Err(refused(format!("one token enrols 1 to {MAX_APPLICANTS} servers")));
    }
    for (index, Applicant { role, name, public_key }) in applicants.iter().enumerate() {
        check_holder_name(name).and_then(|()| check_public_key(public_key)).map_err(refused)?;
        if applicants[..index].iter().any(|other| other.role == *role && other.name == *name) {
            return Err(refused(format!("two servers cannot both be named {name}")));
        }
    }
    Ok(())
}

impl Leader {
    pub async fn invite(&self, inviter: &Peer, invitation: Invitation) -> MetaResult {
        if let Invited::Host(rights) = invitation.invited {
            let top = self.state().find_inode(rights.top).map_err(|error| self.unreadable(error))?;
            if top.is_none_or(|top| top.kind != Kind::Directory) {
                self.confirm().await?;
                return Err(refused("the subtree is not a directory of this cluster"));
            }
        }
        let (inviter, now) = (inviter.identity.to_string(), self.server.clock.wall());
        self.propose(Command::Holders(HolderCommand::Invite { invitation, inviter, now })).await?;
        Ok(MetaReply::Done)
    }

    /// Anyone may call this, so nothing reaches the log without a good secret.
    pub async fn enrol(&self, Enrolment { secret, applicants }: Enrolment) -> MetaResult {
        check_applicants(&applicants)?;
        self.confirm().await?;
        let (secret_hash, now) = (blake3::hash(&secret).into(), self.server.clock.wall());
        let record = match self.state().check_enrolment(&secret_hash, &applicants, now) {
            Ok(record) => record,
            Err(Rejection::Refused(error)) => return Err(error),
            Err(Rejection::Disk(error)) => return Err(self.unreadable(error)),
        };
        if record.spent.is_none() {
            let heard = self.heard_servers().map_err(|error| self.unreadable(error))?;
            let is_taken = |new: &&Applicant| heard.iter().any(|(role, name)| *role == new.role && *name == new.name);
            if let Some(applicant) = applicants.iter().find(is_taken) {
                return Err(refused(name_in_use(applicant)));
            }
        }
        let enrol = HolderCommand::Enrol { secret_hash, applicants: applicants.clone(), now };
        let Outcome::Numbers(numbers) = self.propose(Command::Holders(enrol)).await? else {
            return Err(MetaError::NotLeader);
        };
        let certify = |(applicant, number): (&Applicant, u32)| {
            let identity = record.identity(applicant, number);
            tracing::info!("enrolled {} as {identity}", applicant.name);
            self.certify(&identity, &applicant.public_key)
        };
        Ok(MetaReply::Enrolled(Enrolled {
            authority: self.state().authority().map_err(|error| self.unreadable(error))?.certificate,
            certificates: applicants.iter().zip(numbers).map(certify).collect::<Result<_, _>>()?,
            metas: membership::members(&self.server).into_iter().map(|(member, _)| member.address).collect(),
        }))
    }

    /// A silent server's name is free for its replacement, unless it is only asleep.
    fn heard_servers(&self) -> io::Result<Vec<(Role, String)>> {
        let (now, presences) = (self.now(), self.server.presences());
        let is_heard = |id| presences.iter().any(|(of, at)| of.member.id == id && now.since(*at) < SILENT_AFTER);
        let metas = membership::members(&self.server).into_iter().filter(|(member, _)| is_heard(member.id));
        let mut blocks = self.state().all::<BlockRecord>(Table::BlockServers)?;
        blocks.retain(|record| self.fleet.lock().is_up_or_asleep(record, now));
        let blocks = blocks.into_iter().map(|record| (Role::Block, record.registration.name));
        Ok(metas.map(|(member, _)| (Role::Meta, member.name)).chain(blocks).collect())
    }

    pub(super) fn certify(&self, identity: &Identity, public_key: &[u8]) -> Result<String, MetaError> {
        let settings = self.read(self.state().settings())?;
        let life = if identity.role == Role::User { settings.login_life() } else { settings.certificate_life() };
        let authority = self.state().authority().map_err(|error| self.unreadable(error))?;
        authority.certify_for(identity, public_key, self.server.clock.wall(), life).map_err(refused)
    }

    pub async fn renew(&self, peer: &Peer) -> MetaResult {
        let identity = &peer.identity;
        // A deposed leader may have missed a revocation.
        self.confirm().await?;
        if self.state().is_revoked(&identity.to_string()).map_err(|error| self.unreadable(error))? {
            return Err(refused(NetError::revoked(identity)));
        } else if peer.expired && !identity.role.may_renew_lapsed() {
            return Err(refused(NetError::expired(identity)));
        }
        self.certify(identity, &peer.public_key).map(MetaReply::Certificate)
    }

    pub async fn members(&self) -> MetaResult {
        self.confirm().await?;
        Ok(MetaReply::report(&self.all_holders().map_err(|error| self.unreadable(error))?))
    }

    /// `dfs up` and `dfs init` issue certificates without a record, so their holders are found where they show.
    fn all_holders(&self) -> io::Result<Vec<Holder>> {
        let state = self.state();
        let mut all: BTreeMap<_, _> = state.holders()?.into_iter().map(|held| (held.identity.clone(), held)).collect();
        let mut found = |identity: Identity, name: Option<String>| {
            let unrecorded = || holder(&identity, &identity.name, Timestamp::default());
            let held = all.entry(identity.to_string()).or_insert_with(unrecorded);
            // A server goes by the name that it now reports.
            name.into_iter().for_each(|name| held.name = name);
        };
        for (member, _) in membership::members(&self.server) {
            found(Identity::server(Role::Meta, member.id), Some(member.name));
        }
        for record in state.all::<BlockRecord>(Table::BlockServers)? {
            found(Identity::server(Role::Block, record.id), Some(record.registration.name));
        }
        for Session { owner, rights, .. } in state.all(Table::Sessions)? {
            Identity::parse(&owner).into_iter().for_each(|identity| found(Identity { rights, ..identity }, None));
        }
        state.revoked()?.iter().filter_map(|name| Identity::parse(name)).for_each(|identity| found(identity, None));
        let judged = |held: Holder| Ok(Holder { revoked: state.is_revoked(&held.identity)?, ..held });
        // People's logins are `dfs user`'s to list and to end.
        let mut all =
            all.into_values().filter(|held| held.role != Role::User).map(judged).collect::<io::Result<Vec<_>>>()?;
        all.sort_by(|a, b| (a.role, &a.name).cmp(&(b.role, &b.name)));
        Ok(all)
    }

    /// Safe to repeat, and a repeat finishes what an interrupted call began.
    pub async fn revoke(&self, name: &str) -> MetaResult {
        self.confirm().await?;
        let all = self.all_holders().map_err(|error| self.unreadable(error))?.into_iter();
        let (mut meant, others): (Vec<_>, Vec<_>) = all.partition(|held| held.name == name || held.identity == name);
        if meant.is_empty() {
            return Err(refused(format!(
                "nothing in this cluster is named {name:.100}: `dfs members` lists the names"
            )));
        }
        let identities: Vec<_> = meant.iter().map(|held| held.identity.clone()).collect();
        let (leaving, staying): (Vec<_>, Vec<_>) = membership::members(&self.server)
            .into_iter()
            .partition(|(member, _)| identities.contains(&Identity::server(Role::Meta, member.id).to_string()));
        let is_admin = |held: &Holder| held.role == Role::Admin && !held.revoked;
        if !staying.iter().any(|(_, votes)| *votes) {
            return Err(refused(format!(
                "{name} is the last metadata server: add another with `dfs invite meta` first"
            )));
        } else if meant.iter().any(is_admin) && !others.iter().any(is_admin) {
            return Err(refused(format!(
                "{name} is the last administrator: add another with `dfs invite admin` first"
            )));
        }
        // A member leaves the group first, since the group may need its vote for that. The record keeps its name.
        self.propose(Command::Holders(HolderCommand::Record(meant.clone()))).await?;
        for (member, _) in leaving {
            membership::remove(&self.server, member.id, false).await?;
        }
        self.propose(Command::Holders(HolderCommand::Revoke(identities.clone()))).await?;
        tracing::info!("revoked {}", identities.join(", "));
        self.cut_off(&identities).await?;
        meant.iter_mut().for_each(|held| held.revoked = true);
        Ok(MetaReply::report(&meant))
    }
}
