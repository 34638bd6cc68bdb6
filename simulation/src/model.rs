//! The reference model of a directory that only one client changes, and of what a crash may leave of it.

use bytes::Bytes;
use std::collections::BTreeMap;
use std::ops::Range;

/// One of the home's two subdirectories, and a name in it.
pub type Path = (usize, &'static str);
pub type FileId = u32;
/// Each name's bytes and link count.
pub type Listing = BTreeMap<Path, (Bytes, usize)>;

/// What one call does.
#[derive(Clone)]
pub enum Step {
    Create(Path, FileId),
    Link(FileId, Path),
    Remove(Path),
    Rename(Path, Path),
    Write { file: FileId, offset: usize, bytes: Bytes },
    Truncate(FileId, usize),
    Punch(FileId, Range<usize>),
    Copy { from: FileId, range: Range<usize>, to: FileId, offset: usize },
}

#[derive(Clone, Default)]
pub struct Tree {
    pub names: BTreeMap<Path, FileId>,
    pub files: BTreeMap<FileId, Bytes>,
}

impl Tree {
    /// A step that the filesystem would refuse changes nothing.
    fn apply(&mut self, step: &Step) -> Option<()> {
        match step.clone() {
            Step::Create(path, file) if !self.names.contains_key(&path) => {
                self.names.insert(path, file);
                self.files.insert(file, Bytes::new());
            }
            Step::Link(file, path) if self.files.contains_key(&file) => drop(self.names.entry(path).or_insert(file)),
            Step::Create(..) | Step::Link(..) => {}
            Step::Remove(path) => drop(self.names.remove(&path)),
            Step::Rename(from, to) if self.names.get(&from) == self.names.get(&to) => {}
            Step::Rename(from, to) => {
                let file = self.names.remove(&from)?;
                self.names.insert(to, file);
            }
            Step::Write { file, offset, bytes } => self.edit(file, |all| {
                all.resize(all.len().max(offset + bytes.len()), 0);
                all[offset..offset + bytes.len()].copy_from_slice(&bytes);
            })?,
            Step::Truncate(file, len) => self.edit(file, |all| all.resize(len, 0))?,
            Step::Punch(file, range) => self.edit(file, |all| {
                let len = all.len();
                all[range.start.min(len)..range.end.min(len)].fill(0);
            })?,
            Step::Copy { from, range, to, offset } => {
                let source = self.files.get(&from).filter(|source| range.start < source.len())?;
                let bytes = source.slice(range.start..range.end.min(source.len()));
                self.apply(&Step::Write { file: to, offset, bytes })?;
            }
        }
        self.files.retain(|file, _| self.names.values().any(|named| named == file));
        Some(())
    }

    fn edit(&mut self, file: FileId, edit: impl FnOnce(&mut Vec<u8>)) -> Option<()> {
        let bytes = self.files.get_mut(&file)?;
        let mut all = Vec::from(std::mem::take(bytes));
        edit(&mut all);
        *bytes = all.into();
        Some(())
    }

    pub fn listing(&self) -> Listing {
        let links = |file| self.names.values().filter(|&named| named == file).count();
        self.names.iter().map(|(&path, file)| (path, (self.files[file].clone(), links(file)))).collect()
    }
}

#[derive(Default)]
pub struct Model {
    /// With every step that has begun.
    pub current: Tree,
    acknowledged: Tree,
    unacknowledged: Vec<Step>,
    last_file: FileId,
}

impl Model {
    pub fn new_file(&mut self) -> FileId {
        self.last_file += 1;
        self.last_file
    }

    pub fn begin(&mut self, step: Step) {
        self.current.apply(&step);
        self.unacknowledged.push(step);
    }

    pub fn acknowledge(&mut self) {
        self.acknowledged = self.current.clone();
        self.unacknowledged.clear();
    }

    /// Goes on from what was found. That must hold all that was acknowledged and a prefix of the rest; the call that
    /// was under way may have run after the loss. Returns how many steps were lost.
    pub fn resume_from(&mut self, found: &Listing) -> Result<usize, String> {
        let mut prefixes = vec![self.acknowledged.clone()];
        for step in &self.unacknowledged {
            let mut next = prefixes[prefixes.len() - 1].clone();
            next.apply(step);
            prefixes.push(next);
        }
        for (lost, prefix) in prefixes.into_iter().rev().enumerate() {
            let mut with_last = prefix.clone();
            self.unacknowledged.last().filter(|_| lost > 0).and_then(|last| with_last.apply(last));
            if let Some(tree) = [prefix, with_last].into_iter().find(|tree| tree.listing() == *found) {
                self.current = tree;
                self.acknowledge();
                return Ok(lost);
            }
        }
        let (steps, acknowledged) = (self.unacknowledged.len(), outline(&self.acknowledged.listing()));
        Err(format!("it holds {}, which no prefix of {steps} steps makes of {acknowledged}", outline(found)))
    }
}

fn outline(listing: &Listing) -> String {
    let describe = |((dir, name), (bytes, links)): (&Path, &(Bytes, usize))| {
        format!("{dir}/{name}: {} bytes #{} x{links}", bytes.len(), &blake3::hash(bytes).to_hex()[..4])
    };
    format!("[{}]", listing.iter().map(describe).collect::<Vec<_>>().join(", "))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_prefix_that_holds_all_that_was_acknowledged_may_be_left() {
        for (left, passes) in [("a", true), ("abc", true), ("abd", true), ("", false), ("ac", false), ("bcd", false)] {
            let (mut model, mut found) = (Model::default(), Listing::new());
            for name in ["a", "b", "c", "d"] {
                let file = model.new_file();
                model.begin(Step::Create((0, name), file));
                found.extend(left.contains(name).then_some(((0, name), (Bytes::new(), 1))));
                if name == "a" {
                    model.acknowledge();
                }
            }
            assert_eq!(model.resume_from(&found).is_ok(), passes, "{left}");
        }
    }
}
