//! Extended attributes. Each is a record of its own, so a change costs the same however many there are.

use super::acl::{self, ACL_ACCESS, ACL_DEFAULT};
use super::{Effect, Inode, Kind, MAX_NAME_BYTES, Plan, Refusal, SetXattr, View, WRITE, XattrMode, require};
use crate::KIB;
use crate::ids::InodeId;
use bytes::Bytes;

pub const CAPABILITY: &[u8] = b"security.capability";
const NAMESPACES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];
const MAX_VALUE_BYTES: usize = 64 * KIB;
/// Linux cannot list more.
const MAX_LIST_BYTES: usize = 64 * KIB;
const MAX_TOTAL_BYTES: usize = 1024 * KIB;

impl<V: View> Plan<'_, V> {
    pub(super) fn xattr(&self, id: InodeId, inode: &Inode, name: &[u8]) -> Result<Option<Bytes>, V::Error> {
        if inode.has_xattrs() { self.view.xattr(id, name) } else { Ok(None) }
    }

    /// Keeps the inode's counts in step; the caller writes the inode.
    pub(super) fn put_xattr(
        &mut self,
        id: InodeId,
        inode: &mut Inode,
        name: &[u8],
        old: Option<Bytes>,
        new: Option<Bytes>,
    ) {
        let sizes =
            |value: &Option<Bytes>| value.as_ref().map_or((0, 0), |value| (name.len() as u32 + 1, value.len() as u32));
        let (before, after) = (sizes(&old), sizes(&new));
        inode.xattr_name_bytes = (inode.xattr_name_bytes + after.0).saturating_sub(before.0);
        inode.xattr_value_bytes = (inode.xattr_value_bytes + after.1).saturating_sub(before.1);
        if old != new {
            self.effects.push(Effect::PutXattr(id, Bytes::copy_from_slice(name), new));
        }
    }

    pub(super) fn set_xattr(&mut self, set: &SetXattr) -> Result<(), V::Error> {
        let mut inode = self.view.inode(set.inode)?;
        self.admit_xattr(&inode, set)?;
        let clear_set_gid = set.clear_set_gid || self.is_outside_group(&inode);
        let old = self.xattr(set.inode, &inode, &set.name)?;
        require(set.value.as_ref().is_none_or(|value| value.len() <= MAX_VALUE_BYTES), Refusal::XattrTooLarge)?;
        let value = if set.name == ACL_ACCESS || set.name == ACL_DEFAULT {
            require(inode.kind != Kind::Symlink, Refusal::Unsupported)?;
            match &set.value {
                None => None,
                Some(value) if set.name == ACL_DEFAULT => acl::set_default(value, &inode)?,
                Some(value) => acl::set_access(value, &mut inode, clear_set_gid)?,
            }
        } else {
            let prefix = NAMESPACES.iter().find(|prefix| set.name.starts_with(prefix)).ok_or(Refusal::Unsupported)?;
            require((prefix.len() + 1..=MAX_NAME_BYTES).contains(&set.name.len()), Refusal::Invalid)?;
            require(!set.name.contains(&0), Refusal::Invalid)?;
            let exists = old.is_some();
            require(!exists || set.mode != XattrMode::Create, Refusal::Exists)?;
            require(exists || (set.mode != XattrMode::Replace && set.value.is_some()), Refusal::NoXattr)?;
            set.value.clone()
        };
        self.put_xattr(set.inode, &mut inode, &set.name, old, value);
        let (names, values) = (inode.xattr_name_bytes as usize, inode.xattr_value_bytes as usize);
        require(names <= MAX_LIST_BYTES && names + values <= MAX_TOTAL_BYTES, Refusal::XattrsFull)?;
        self.put_changed(set.inode, inode);
        Ok(())
    }

    pub(super) fn drop_privileges(&mut self, id: InodeId, set_id: bool) -> Result<(), V::Error> {
        let mut inode = self.view.inode(id)?;
        self.require_access(id, &inode, WRITE)?;
        if set_id {
            inode.mode &= !inode.set_id_bits();
        }
        let old = self.xattr(id, &inode, CAPABILITY)?;
        self.put_xattr(id, &mut inode, CAPABILITY, old, None);
        self.put_changed(id, inode);
        Ok(())
    }
}
