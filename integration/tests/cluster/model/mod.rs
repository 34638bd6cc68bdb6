//! Two clients take turns at seeded random operations, and every answer must be the reference model's.
//!
//! `MODEL_SEEDS=A..B` runs other seeds.

mod reference;

use bytes::Bytes;
use dfs_client::{Client, Handle, Options, Seek, WriteAt, WriteMode};
use dfs_common::ids::InodeId;
use dfs_common::namespace::{AttrPatch, Kind, Name, NewInode, RenameMode, SetXattr, XattrMode};
use dfs_integration::*;
use rand::prelude::*;
use reference::{Errno, Node, Reference};
use std::collections::BTreeMap;
use std::time::Duration;

crate::in_both_modes!(two_clients_agree_with_the_reference_model);

const STEPS: usize = 2500;
const XATTR: Bytes = Bytes::from_static(b"user.x");

fn two_clients_agree_with_the_reference_model(options: &str) {
    let seeds = std::env::var("MODEL_SEEDS").unwrap_or("0..4".into());
    let (first, end) = seeds.split_once("..").unwrap();
    for seed in first.parse().unwrap()..end.parse().unwrap() {
        println!("seed {seed}");
        let cluster = Cluster::start(&[]);
        tokio::runtime::Runtime::new().unwrap().block_on(run(&cluster, options == "writeback", seed));
    }
}

async fn run(cluster: &Cluster, writeback: bool, seed: u64) {
    // Odd seeds have a cache so small that it evicts all the time.
    let options =
        Options { writeback, cache_bytes: if seed % 2 == 1 { 20_000 } else { 50 * MIB }, ..Options::default() };
    let connect = async || Client::connect(&cluster.config(), options.clone()).await.unwrap();
    let clients = [connect().await, connect().await];
    let mut world = World { model: Reference::new(), random: SmallRng::seed_from_u64(seed), open: Vec::new() };
    let mut turn = 0;
    for _ in 0..STEPS {
        turn ^= usize::from(world.random.random_ratio(1, 6));
        match world.random.random_range(0..10) {
            0..4 => world.change_names(&clients[turn]).await,
            4 => world.open_or_close(&clients[turn], turn).await,
            _ => world.use_file(&clients[turn], turn).await,
        }
    }
    for client in &clients {
        world.compare_all(client).await;
    }
    for client in clients {
        client.shut_down(Duration::from_secs(60)).await.unwrap();
    }
    world.compare_all(&connect().await).await;
}

struct World {
    model: Reference,
    random: SmallRng,
    /// The client, the inode and the handle.
    open: Vec<(usize, u64, Handle)>,
}

fn name(letter: u8) -> Name {
    Name::new(&[letter]).unwrap()
}

fn errno<T>(result: &dfs_client::Result<T>) -> Result<(), Errno> {
    result.as_ref().map(drop).map_err(dfs_client::Error::errno)
}

impl World {
    fn pick(&mut self, directory: bool) -> Option<u64> {
        let named = self.model.tree(Reference::ROOT).into_iter();
        named.filter(|&id| self.model.is_directory(id) == directory).choose(&mut self.random)
    }

    fn place(&mut self) -> (u64, u8) {
        (self.pick(true).unwrap(), self.random.random_range(b'a'..=b'e'))
    }

    /// Mostly small, sometimes past the inline limit, and rarely past a stripe.
    fn amount(&mut self) -> usize {
        let limits = [(50, 40), (5000, 30), (100_000, 25), (MIB, 4), (5 * MIB, 1)];
        let limit = limits.choose_weighted(&mut self.random, |(_, weight)| *weight).unwrap().0;
        self.random.random_range(1..limit)
    }

    async fn change_names(&mut self, client: &Client) {
        let ((dir, letter), directory) = (self.place(), self.random.random_ratio(1, 3));
        match self.random.random_range(0..10) {
            0..3 => {
                let new = NewInode::new(if directory { Kind::Directory } else { Kind::File }, 0o640, 0, 0);
                let made = client.make(InodeId(dir), &name(letter), &new).await;
                assert_eq!(errno(&made), self.model.can_add(dir, letter));
                if let Ok(found) = made {
                    let node = Node { entries: directory.then(BTreeMap::new), mode: 0o640, ..Node::default() };
                    assert!(self.model.0.insert(found.stat.id.0, node).is_none(), "an inode number was reused");
                    self.model.entries(dir).insert(letter, found.stat.id.0);
                }
            }
            3 => {
                let Some(id) = self.pick(false) else { return };
                assert_eq!(
                    errno(&client.link(InodeId(id), InodeId(dir), &name(letter)).await),
                    self.model.can_add(dir, letter)
                );
                self.model.entries(dir).entry(letter).or_insert(id);
            }
            4..6 => assert_eq!(
                errno(&client.remove(InodeId(dir), &name(letter), directory).await),
                self.model.remove(dir, letter, directory)
            ),
            6..9 => {
                let to = self.place();
                let mode = *[RenameMode::Replace, RenameMode::NoReplace, RenameMode::Exchange]
                    .choose(&mut self.random)
                    .unwrap();
                let renamed = client.rename((InodeId(dir), &name(letter)), (InodeId(to.0), &name(to.1)), mode).await;
                assert_eq!(
                    errno(&renamed),
                    self.model.rename((dir, letter), to, mode == RenameMode::Replace, mode == RenameMode::Exchange)
                );
            }
            _ => {
                let found = client.lookup(InodeId(dir), &name(letter)).await.map(|found| found.stat.id.0);
                assert_eq!(
                    found.map_err(|error| error.errno()),
                    self.model.entries(dir).get(&letter).copied().ok_or(libc::ENOENT)
                );
                self.compare(client, dir).await;
            }
        }
    }

    async fn open_or_close(&mut self, client: &Client, turn: usize) {
        let own: Vec<_> = (0..self.open.len()).filter(|&index| self.open[index].0 == turn).collect();
        if own.len() >= 4 {
            let (_, _, handle) = self.open.remove(*own.choose(&mut self.random).unwrap());
            client.flush(handle).await.unwrap();
            client.close(handle);
        } else if let Some(id) = self
            .open
            .choose(&mut self.random)
            .map(|open| open.1)
            .filter(|&id| self.model.links(id) > 0 && self.random.random())
            .or_else(|| self.pick(false))
        {
            self.open.push((turn, id, client.open(InodeId(id), true).await.unwrap().handle));
        }
    }

    async fn use_file(&mut self, client: &Client, turn: usize) {
        let own: Vec<_> = self.open.iter().filter(|open| open.0 == turn).map(|open| (open.1, open.2)).collect();
        let Some(&(id, handle)) = own.choose(&mut self.random) else { return };
        let (size, inode, len) = (self.model.node(id).bytes.len(), InodeId(id), self.amount());
        let offset = if self.random.random() { self.random.random_range(0..=size) } else { self.amount() };
        let range = offset as u64..(offset + len) as u64;
        match self.random.random_range(0..14) {
            0..4 => {
                let (data, appends) = (noise(self.random.random(), len), self.random.random_ratio(1, 3));
                let at = if appends { WriteAt::End } else { WriteAt::Offset(range.start) };
                let written = client.write(handle, at, &data, WriteMode::Privileged).await.unwrap();
                assert_eq!(
                    (written.offset as usize, written.len),
                    (if appends { size } else { offset }, len.min(4 * MIB))
                );
                self.model.write(id, written.offset as usize, &data[..written.len]);
            }
            4..7 => assert!(
                client.read(handle, range.start, len).await.unwrap() == self.model.read(id, offset, len.min(4 * MIB))
            ),
            7 => {
                let (size, mode) =
                    (if self.random.random_ratio(1, 4) { 0 } else { offset }, self.random.random_range(0..0o777));
                client
                    .set_attributes(
                        inode,
                        &AttrPatch { size: Some(size as u64), mode: Some(mode), ..Default::default() },
                        None,
                    )
                    .await
                    .unwrap();
                self.model.node(id).bytes.resize(size, 0);
                self.model.node(id).mode = mode;
            }
            8 => {
                let extend = self.random.random();
                client.allocate(handle, range, true, extend).await.unwrap();
                self.model.write(id, offset, &vec![0; if extend { len } else { len.min(size.saturating_sub(offset)) }]);
            }
            9 => {
                let Some(&(target, to)) = own.iter().filter(|other| other.0 != id).choose(&mut self.random) else {
                    return;
                };
                let (data, at) = (self.model.read(id, offset, len).to_vec(), self.amount());
                assert_eq!(client.copy_range(handle, range, to, at as u64).await, Ok(data.len() as u64));
                self.model.write(target, at, &data);
            }
            10 => {
                let value = self.random.random::<bool>().then(|| noise(len as u64, len.min(65_536)));
                let set = SetXattr {
                    inode,
                    name: XATTR,
                    value: value.clone().map(Into::into),
                    mode: XattrMode::Any,
                    clear_set_gid: false,
                };
                let expected =
                    if value.is_none() && self.model.node(id).xattr.is_none() { Err(libc::ENODATA) } else { Ok(()) };
                assert_eq!(errno(&client.set_xattr(&set).await), expected);
                self.model.node(id).xattr = value;
            }
            11 => {
                let data = client.seek(handle, range.start, Seek::Data).await.map_or(size, |data| data as usize);
                assert!(
                    self.model.read(id, offset, data.saturating_sub(offset)).iter().all(|&byte| byte == 0),
                    "a seek skipped data"
                );
                let hole = client.seek(handle, range.start, Seek::Hole).await;
                assert_eq!(errno(&hole), if offset < size { Ok(()) } else { Err(libc::ENXIO) });
                assert!(matches!(self.model.read(id, hole.map_or(size, |hole| hole as usize), 1), [] | [0]));
            }
            12 => client.sync(handle).await.unwrap(),
            _ => self.compare(client, id).await,
        }
    }

    /// All but the bytes.
    async fn compare(&self, client: &Client, id: u64) {
        let (inode, node) = (client.stat(InodeId(id)).await.unwrap().inode, &self.model.0[&id]);
        let size = node.entries.as_ref().map_or(node.bytes.len(), BTreeMap::len);
        assert_eq!(
            (inode.size as usize, inode.mode, inode.links as usize),
            (size, node.mode, self.model.links(id)),
            "inode {id}"
        );
        assert!(
            client.with_xattrs(InodeId(id), |xattrs| xattrs.get(&XATTR).map(|value| value.to_vec())).await.unwrap()
                == node.xattr
        );
        let Some(expected) = &node.entries else { return };
        let (mut listed, mut from) = (Vec::new(), 0);
        while let Some(entry) = client.list(InodeId(id), from, 1).await.unwrap().pop() {
            listed.push((entry.name.as_bytes()[0], entry.entry.inode.0));
            from = entry.next;
        }
        listed.sort_unstable();
        assert!(listed.into_iter().eq(expected.clone()), "the listing of {id}");
    }

    async fn compare_all(&self, client: &Client) {
        for id in self.model.tree(Reference::ROOT) {
            self.compare(client, id).await;
            if !self.model.is_directory(id) {
                let handle = client.open(InodeId(id), false).await.unwrap().handle;
                for offset in (0..=self.model.0[&id].bytes.len()).step_by(MIB) {
                    assert!(
                        client.read(handle, offset as u64, MIB).await.unwrap() == self.model.read(id, offset, MIB),
                        "inode {id}"
                    );
                }
                client.close(handle);
            }
        }
    }
}
