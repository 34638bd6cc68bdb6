//! What a limited credential may be sent. It is judged on the committed state, at every fetch.

use crate::state::Txn;
use dfs_common::ids::InodeId;
use dfs_common::namespace::{ACL_ACCESS, Inode, READ, Refusal, Rights, SEARCH, WRITE};
use dfs_common::wire::session::{Contents, Hold, Part, Want};
use std::collections::HashMap;
use std::io;

/// Bounds the walk to the top.
const MAX_DEPTH: usize = 1 << 16;

/// Remembers the directories that it has judged, so it must not outlive a change to the state.
pub struct Access<'a> {
    state: &'a Txn<'a>,
    rights: Rights,
    passable: HashMap<InodeId, bool>,
}

impl<'a> Access<'a> {
    pub fn new(state: &'a Txn<'a>, rights: Rights) -> Self {
        Self { state, rights, passable: HashMap::new() }
    }

    pub fn allows(&self, id: InodeId, inode: &Inode, bits: u16) -> io::Result<bool> {
        let may_have_acl = !self.rights.may_own(inode) && inode.has_xattrs();
        let acl = if may_have_acl { self.state.find_xattr(id, ACL_ACCESS)? } else { None };
        Ok(self.rights.allows(inode, acl.as_deref(), bits))
    }

    pub fn may_lock(&self, id: InodeId, inode: &Inode) -> io::Result<bool> {
        Ok(self.allows(id, inode, READ)? || self.allows(id, inode, WRITE)?)
    }

    /// The inode, if it has a name within reach and allows all of `bits`.
    pub fn open(&mut self, id: InodeId, bits: u16) -> io::Result<Option<Inode>> {
        let Some(inode) = self.state.find_inode(id)?.filter(|inode| inode.links > 0) else { return Ok(None) };
        Ok((self.reaches(id, &inode)? && self.allows(id, &inode, bits)?).then_some(inode))
    }

    /// Whether a path from the top leads into the directory.
    fn is_passable(&mut self, mut dir: InodeId) -> io::Result<bool> {
        let mut walked = Vec::new();
        let verdict = loop {
            if let Some(&known) = self.passable.get(&dir) {
                break known;
            }
            walked.push(dir);
            match self.state.find_inode(dir)? {
                Some(inode) if walked.len() < MAX_DEPTH && self.allows(dir, &inode, SEARCH)? => {
                    if dir == self.rights.top || dir == InodeId::ROOT {
                        break dir == self.rights.top;
                    }
                    dir = inode.parent;
                }
                _ => break false,
            }
        };
        self.passable.extend(walked.into_iter().map(|dir| (dir, verdict)));
        Ok(verdict)
    }

    /// An orphan is judged by the directory in which it lost its name.
    fn reaches(&mut self, id: InodeId, inode: &Inode) -> io::Result<bool> {
        if id == self.rights.top || self.rights.reads_all() {
            return Ok(true);
        } else if inode.is_directory() || inode.links == 0 {
            return Ok(id != InodeId::ROOT && self.is_passable(inode.parent)?);
        }
        let (state, mut found) = (self.state, false);
        state.scan_names(id, |dir, _| {
            found = self.is_passable(dir)?;
            Ok(!found)
        })?;
        Ok(found)
    }

    /// `None` also for an inode that does not exist, or not yet. `kept` says that the session was granted a hold and
    /// still has it, which is enough for an orphan.
    pub fn refusal(&mut self, want: &Want, kept: bool) -> io::Result<Option<Refusal>> {
        if want.hold == Hold::Exclusive && (self.rights.read_only || want.inode.is_frozen()) {
            return Ok(Some(Refusal::ReadOnly));
        } else if self.rights.reads_all() {
            return Ok(None);
        }
        let id = want.inode;
        let Some(inode) = self.state.find_inode(id)? else { return Ok(None) };
        if !kept && self.state.rests_in_trash(id, &inode)? {
            return Ok(Some(Refusal::Stale));
        } else if !(kept && inode.links == 0 || self.reaches(id, &inode)?) {
            return Ok(Some(if self.rights.top == InodeId::ROOT { Refusal::Denied } else { Refusal::Stale }));
        }
        let allowed = match want.part {
            Part::Attributes | Part::Xattrs => true,
            Part::Entry { .. } => self.allows(id, &inode, SEARCH)?,
            Part::Listing { .. } => self.allows(id, &inode, READ)?,
            // A host's kernel reads a file to run it. A person would be that kernel.
            Part::Extents(_) => {
                self.allows(id, &inode, READ)? || (self.rights.person.is_none() && self.allows(id, &inode, SEARCH)?)
            }
        };
        Ok((!allowed).then_some(Refusal::Denied))
    }

    /// Takes out what came along unasked, and may not be read: a name's neighbours, and attributes in `user.`.
    pub fn censor(&self, want: &Want, inode: &Inode, contents: &mut Contents) -> io::Result<()> {
        if !self.rights.squash_root {
            return Ok(());
        }
        let readable = self.allows(want.inode, inode, READ)?;
        match (contents, &want.part) {
            (Contents::Entries { covers, entries }, Part::Entry { name, .. }) if !readable => {
                *covers = name.position()..name.position() + 1;
                entries.retain(|(other, _)| other == name);
            }
            (Contents::Xattrs(xattrs), _) => {
                xattrs.retain(|name, _| !name.starts_with(b"trusted.") && (readable || !name.starts_with(b"user.")));
            }
            _ => {}
        }
        Ok(())
    }
}
