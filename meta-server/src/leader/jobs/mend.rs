//! Where a stripe's shards should go. It decides only.

use dfs_common::ids::{ServerId, StripeId};
use dfs_common::policy::Storage;
use dfs_common::stripe::placement::{BlockServer, Shape, Wishes, choose, of_class, place};
use dfs_common::stripe::suiting::shortfall;
use dfs_common::stripe::{Code, Layout};
use dfs_common::wire::session::Habits;
use std::borrow::Cow;
use std::sync::Arc;

/// The block servers, as one step of a job sees them.
#[derive(Clone, Default)]
pub struct Sight {
    /// That new stripes get.
    pub code: Code,
    /// This and the next are for the stripe at hand.
    pub storage: Storage,
    pub wishes: Wishes,
    pub habits: Arc<Habits>,
    /// Those that are expected to stay. A shard on any other is gone.
    pub servers: Vec<BlockServer>,
    /// Enough is free for stripes to grow by being narrowed.
    pub roomy: bool,
    /// They have just failed to store a shard. That is a reason to pick others, but none to narrow a stripe.
    pub shunned: Vec<ServerId>,
}

/// A stripe's new layout, and a bit for each shard of it that must be stored.
#[derive(Debug, PartialEq)]
pub struct Mending {
    pub to: Layout,
    pub store: u64,
}

impl Sight {
    /// For a stripe of this kind, and of this owner if that is known.
    pub fn on_behalf_of(&self, storage: Storage, uid: Option<u32>) -> Cow<'_, Self> {
        let wishes = uid.map_or(self.wishes, |uid| self.habits.wishes_of(uid));
        if (storage, wishes) == (self.storage, self.wishes) {
            return Cow::Borrowed(self);
        }
        Cow::Owned(Self { code: storage.code.unwrap_or(self.code), storage, wishes, ..self.clone() })
    }

    pub fn server(&self, id: ServerId) -> Option<&BlockServer> {
        self.servers.iter().find(|server| server.id == id)
    }

    pub fn usable(&self) -> Vec<&BlockServer> {
        of_class(
            self.storage.class,
            self.code,
            self.servers.iter().filter(|server| server.up && server.takes_shards).collect(),
        )
    }

    pub fn willing(&self) -> Vec<&BlockServer> {
        self.usable().into_iter().filter(|server| !self.shunned.contains(&server.id)).collect()
    }

    /// A bit for each shard whose server, or lack of one, meets the condition.
    pub fn mask(&self, layout: &Layout, condition: impl Fn(Option<&BlockServer>) -> bool) -> u64 {
        let meets = layout.servers.iter().map(|&id| u64::from(condition(self.server(id))));
        meets.enumerate().fold(0, |mask, (index, bit)| mask | bit << index)
    }

    pub fn unreachable(&self, layout: &Layout) -> u64 {
        self.mask(layout, |server| server.is_none_or(|server| !server.up))
    }

    pub fn shape(&self, layout: &Layout) -> Shape {
        Shape::on(
            self.storage,
            layout.code,
            &layout.servers.iter().filter_map(|&id| self.server(id)).collect::<Vec<_>>(),
        )
    }

    /// What a new stripe of this code would get.
    pub fn best_shape(&self, code: Code) -> Option<Shape> {
        let usable = self.usable();
        let code = code.narrowed_to(usable.len())?;
        Some(Shape::on(self.storage, code, &choose(Default::default(), self.wishes, &[], code.width(), &usable)?))
    }

    /// Whether k shards are usually online in each of the owner's hours.
    pub fn suits(&self, code: Code, servers: &[ServerId]) -> bool {
        let homes: Vec<_> = servers.iter().filter_map(|&id| self.server(id)).collect();
        shortfall(&homes, self.wishes.hours, code.data()) == 0
    }

    /// Whether a move that nothing forces would put a stripe out of its owner's reach.
    pub fn is_setback(&self, from: &Layout, to: &Layout) -> bool {
        self.suits(from.code, &from.servers) && !self.suits(to.code, &to.servers)
    }

    /// For a stripe made of bytes from these, or from the metadata. If the owner can reach those, it is narrowed as far
    /// as that keeps it so.
    pub fn place_copy<'a>(
        &self,
        stripe: StripeId,
        mut sources: impl Iterator<Item = &'a Layout>,
    ) -> Option<(Code, Vec<ServerId>)> {
        let willing = self.willing();
        let under = |code| place(stripe, code, self.wishes, &willing);
        let widest = under(self.code)?;
        if self.suits(widest.0, &widest.1) || !self.roomy || !sources.all(|old| self.suits(old.code, &old.servers)) {
            return Some(widest);
        }
        let mut narrower = (1..widest.0.width()).rev().filter_map(|width| under(self.code.narrowed_to(width)?));
        narrower.find(|(code, servers)| self.suits(*code, servers)).or(Some(widest))
    }

    /// The whole stripe again, under this code or as much of it as fits.
    pub fn recode(&self, layout: &Layout, code: Code) -> Option<Mending> {
        let code = code.narrowed_to(self.usable().len()).filter(|&code| code != layout.code)?;
        let (_, servers) =
            place(layout.stripe, code, self.wishes, &self.willing()).filter(|(placed, _)| *placed == code)?;
        Some(Mending { to: Layout { code, servers, ..layout.clone() }, store: (1 << code.width()) - 1 })
    }

    /// Finds other servers for the shards in `leaving`, and stores those in `bad` again where they are. With too few
    /// servers the stripe is narrowed, which keeps m; failing that, as many shards move as can.
    pub fn rehome(&self, layout: &Layout, leaving: u64, bad: u64) -> Option<Mending> {
        let indexes = |mask: u64| (0..layout.code.width()).filter(move |index| mask >> index & 1 == 1);
        let kept: Vec<_> = indexes(!leaving).filter_map(|index| self.server(layout.servers[index])).collect();
        let mut others = self.usable();
        others.retain(|server| !layout.servers.contains(&server.id));
        let wanted = indexes(leaving).count();
        if others.len() < wanted
            && self.roomy
            && let Some(narrowed) = self.recode(layout, layout.code)
        {
            return Some(narrowed);
        }
        others.retain(|server| !self.shunned.contains(&server.id));
        let shunned = self.mask(layout, |server| server.is_some_and(|server| self.shunned.contains(&server.id)));
        let mut mending = Mending { to: layout.clone(), store: bad & !leaving & !shunned };
        let movers: Vec<_> = indexes(leaving).chain(indexes(bad & !leaving & shunned)).collect();
        for (index, home) in movers.iter().copied().zip(choose(
            layout.stripe,
            self.wishes,
            &kept,
            movers.len().min(others.len()),
            &others,
        )?) {
            mending.to.servers[index] = home.id;
            mending.store |= 1 << index;
        }
        Some(mending).filter(|mending| mending.store != 0)
    }

    /// As [`Self::rehome`], but redundancy comes before the class.
    pub fn rehome_anywhere(&self, layout: &Layout, leaving: u64, bad: u64) -> Option<Mending> {
        let anywhere = || self.on_behalf_of(Storage { class: None, ..self.storage }, None).rehome(layout, leaving, bad);
        self.rehome(layout, leaving, bad).or_else(|| self.storage.class.and_then(|_| anywhere()))
    }

    /// Whether a shard would be no less likely to be at hand on the second server than on the first.
    pub fn serves_as_well(&self, from: ServerId, to: ServerId) -> bool {
        let worse = |id| {
            let server = self.server(id)?;
            let is_stray = self.storage.class.is_some() && server.labels.class != self.storage.class;
            Some([is_stray.into(), (!server.labels.always_on).into(), server.hours.misses(self.wishes.hours)])
        };
        worse(from).zip(worse(to)).is_some_and(|(from, to)| from.iter().zip(to).all(|(&from, to)| to <= from))
    }

    /// Moves one shard off a sleeping server, if just k can be read: one more failure would put the stripe out of reach.
    pub fn wake(&self, layout: &Layout, bad: u64) -> Option<Mending> {
        let asleep = self.mask(layout, |server| server.is_some_and(|server| server.asleep));
        if asleep == 0 || (self.unreachable(layout) | bad).count_ones() as usize != layout.code.parity() {
            return None;
        }
        (0..layout.code.width()).filter(|index| asleep >> index & 1 == 1).find_map(|index| {
            let mut better = Self { roomy: false, ..self.clone() };
            better
                .servers
                .iter_mut()
                .for_each(|server| server.takes_shards &= self.serves_as_well(layout.servers[index], server.id));
            better
                .rehome(layout, 1 << index, 0)
                .filter(|mending| self.shape(&mending.to).crowding() <= self.shape(layout).crowding())
        })
    }

    /// Moves the fewest shards that leave the stripe spread as well as `best`.
    pub fn respread(&self, layout: &Layout, best: Shape) -> Option<Mending> {
        let (mut kept, mut leaving) = (Vec::new(), 0);
        for (index, &id) in layout.servers.iter().enumerate() {
            kept.push(self.server(id)?);
            let shape = Shape::on(self.storage, layout.code, &kept);
            if shape.per_zone > best.per_zone || shape.per_host > best.per_host {
                kept.pop();
                leaving |= 1 << index;
            }
        }
        let better = |mending: &Mending| {
            mending.to.code == layout.code && self.shape(&mending.to).crowding() < self.shape(layout).crowding()
        };
        self.rehome(layout, leaving, 0).filter(better)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// One server for each letter, which names its host; the stripe is on the first six.
    fn fleet(hosts: &str, gone: &[u32]) -> (Sight, Layout) {
        let server = |(host, id): (char, u32)| BlockServer {
            id: ServerId(id),

            host: host.into(),
            up: true,
            takes_shards: true,
            free_bytes: 1 << 30,
            ..BlockServer::default()
        };
        let servers = hosts.chars().zip(0..).filter(|(_, id)| !gone.contains(id)).map(server).collect();
        let layout =
            Layout { stripe: Default::default(), code: Code::DEFAULT, len: 1, servers: (0..6).map(ServerId).collect() };
        (Sight { servers, roomy: true, ..Sight::default() }, layout)
    }

    #[test]
    fn a_lost_shard_goes_to_the_host_that_has_fewest() {
        let (sight, layout) = fleet("aabbccabc", &[2]);
        let mending = sight.rehome(&layout, sight.unreachable(&layout), 1).unwrap();
        assert_eq!((mending.to.servers[2], mending.store), (ServerId(7), 0b101));
    }

    #[test]
    fn without_a_spare_server_a_stripe_narrows_if_there_is_room() {
        let (mut sight, layout) = fleet("aabbcc", &[2]);
        assert_eq!(sight.rehome(&layout, 0b100, 0).unwrap().to.code.to_string(), "3+2");
        sight.roomy = false;
        assert_eq!(sight.rehome(&layout, 0b100, 0), None);
    }

    #[test]
    fn sleep_moves_a_shard_only_when_none_is_to_spare() {
        let (mut sight, layout) = fleet("abcdefg", &[]);
        let sleep = |server: &mut BlockServer| (server.up, server.asleep) = (false, true);
        sleep(&mut sight.servers[1]);
        assert_eq!(sight.wake(&layout, 0), None);
        sleep(&mut sight.servers[4]);
        let mending = sight.wake(&layout, 0).unwrap();
        assert_eq!((mending.to.servers[1], mending.store), (ServerId(6), 0b10));
        // Not to a server that its owner would find asleep.
        sight.servers[..6].iter_mut().for_each(|server| server.hours = dfs_common::rhythm::Hours::ALL);
        sight.wishes.hours = dfs_common::rhythm::Hours::ALL;
        assert_eq!(sight.wake(&layout, 0), None);
    }

    #[test]
    fn a_copy_of_what_its_owner_can_reach_is_narrowed_to_keep_it_so() {
        use dfs_common::rhythm::Hours;
        let (mut sight, wide) = fleet("abcdef", &[]);
        sight.wishes.hours = Hours::those(|hour| hour == 2);
        sight.servers[..3].iter_mut().for_each(|server| server.hours = Hours::ALL);
        let narrow = Layout { code: "1+2".parse().unwrap(), servers: wide.servers[..3].into(), ..wide.clone() };
        assert!(sight.is_setback(&narrow, &wide) && !sight.is_setback(&wide, &wide));
        let (code, servers) = sight.place_copy(wide.stripe, [&narrow].into_iter()).unwrap();
        assert!(sight.suits(code, &servers) && code.parity() == 2);
        assert_eq!(sight.place_copy(wide.stripe, [&wide].into_iter()).unwrap().0, Code::DEFAULT);
    }

    #[test]
    fn a_new_host_takes_just_the_shards_that_crowd_the_others() {
        let (sight, layout) = fleet("aaabbbcc", &[]);
        let best = sight.best_shape(layout.code).unwrap();
        let mending = sight.respread(&layout, best).unwrap();
        assert_eq!((sight.shape(&mending.to).spare_hosts(), mending.store), (1, 0b100100));
        assert_eq!(sight.respread(&mending.to, best), None);
    }
}
