//! Extended attributes. An inode keeps all of its own in one record.

use super::acl::{self, ACL_ACCESS, ACL_DEFAULT};
use super::{Effect, Inode, Kind, MAX_NAME_BYTES, Plan, Refusal, SetXattr, View, XattrMode, Xattrs, require};
use crate::KIB;
use crate::ids::InodeId;

pub const CAPABILITY: &[u8] = b"security.capability";
const NAMESPACES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];
const MAX_VALUE_BYTES: usize = 64 * KIB;
/// Linux cannot list more.
const MAX_LIST_BYTES: usize = 64 * KIB;
const MAX_TOTAL_BYTES: usize = 1024 * KIB;

impl<V: View> Plan<'_, V> {
    fn with_xattrs(&self, id: InodeId) -> Result<(Inode, Xattrs), V::Error> {
        let inode = self.view.inode(id)?;
        let xattrs = if inode.has_xattrs { self.view.xattrs(id)? } else { Xattrs::new() };
        Ok((inode, xattrs))
    }

    fn put_with_xattrs(&mut self, id: InodeId, inode: Inode, xattrs: Xattrs) {
        self.put_changed(id, Inode { has_xattrs: !xattrs.is_empty(), ..inode });
        self.effects.push(Effect::PutXattrs(id, xattrs));
    }

    pub(super) fn set_xattr(&mut self, set: &SetXattr) -> Result<(), V::Error> {
        let (mut inode, mut xattrs) = self.with_xattrs(set.inode)?;
        require(set.value.as_ref().is_none_or(|value| value.len() <= MAX_VALUE_BYTES), Refusal::XattrTooLarge)?;
        let value = if set.name == ACL_ACCESS || set.name == ACL_DEFAULT {
            require(inode.kind != Kind::Symlink, Refusal::Unsupported)?;
            match &set.value {
                None => None,
                Some(value) if set.name == ACL_DEFAULT => acl::set_default(value, &inode)?,
                Some(value) => acl::set_access(value, &mut inode, set.clear_set_gid)?,
            }
        } else {
            let prefix = NAMESPACES.iter().find(|prefix| set.name.starts_with(prefix)).ok_or(Refusal::Unsupported)?;
            require((prefix.len() + 1..=MAX_NAME_BYTES).contains(&set.name.len()), Refusal::Invalid)?;
            require(!set.name.contains(&0), Refusal::Invalid)?;
            let exists = xattrs.contains_key(&set.name);
            require(!exists || set.mode != XattrMode::Create, Refusal::Exists)?;
            require(exists || (set.mode != XattrMode::Replace && set.value.is_some()), Refusal::NoXattr)?;
            set.value.clone()
        };
        match value {
            Some(value) => xattrs.insert(set.name.clone(), value),
            None => xattrs.remove(&set.name),
        };
        let names: usize = xattrs.keys().map(|name| name.len() + 1).sum();
        let values: usize = xattrs.values().map(|value| value.len()).sum();
        require(names <= MAX_LIST_BYTES && names + values <= MAX_TOTAL_BYTES, Refusal::XattrsFull)?;
        self.put_with_xattrs(set.inode, inode, xattrs);
        Ok(())
    }

    pub(super) fn drop_privileges(&mut self, id: InodeId, set_id: bool) -> Result<(), V::Error> {
        let (mut inode, mut xattrs) = self.with_xattrs(id)?;
        if set_id {
            inode.mode &= !inode.set_id_bits();
        }
        xattrs.remove(CAPABILITY);
        self.put_with_xattrs(id, inode, xattrs);
        Ok(())
    }
}
