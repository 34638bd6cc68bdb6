//! The coordinator's decisions, in virtual time.

use super::coordinator::Coordinator;
use crate::state::{Command, Txn, apply};
use dfs_common::clock::Moment;
use dfs_common::ids::{InodeId, SessionId};
use dfs_common::kv::{Kv, MemoryKv};
use dfs_common::locks::{Lock, LockKind};
use dfs_common::stripe::Code;
use dfs_common::wire::session::*;
use std::time::Duration;
use tokio::sync::mpsc;

const ROOT: InodeId = InodeId::ROOT;
const WHOLE: Lock = Lock { owner: 1, kind: LockKind::Write, first: 0, last: 9, pid: 0 };

/// Three sessions, inherited from an earlier leader.
struct Rig {
    kv: MemoryKv,
    coordinator: Coordinator,
    inboxes: [Option<mpsc::Receiver<Down>>; 3],
    now: Moment,
}

fn id(session: usize) -> SessionId {
    SessionId { generation: 1, number: session as u64 }
}

impl Rig {
    fn taking_over() -> Self {
        let mut rig = Self {
            kv: MemoryKv::default(),
            coordinator: Coordinator::default(),
            inboxes: Default::default(),
            now: Moment::default(),
        };
        let format = Command::Format {
            generation: 1,
            code: Code::DEFAULT,
            uid: 0,
            gid: 0,
            time: Default::default(),
            authority: dfs_common::trust::Authority::generate().unwrap(),
            settings: Default::default(),
        };
        rig.kv.write(apply(&rig.kv, &format, Default::default()).unwrap().1).unwrap();
        (0..3).for_each(|session| {
            rig.coordinator.add_session(id(session), "me".into(), dfs_common::namespace::Rights::ALL, true, rig.now)
        });
        rig
    }

    fn new() -> Self {
        let mut rig = Self::taking_over();
        (0..3).for_each(|session| rig.attach(session, vec![], vec![]));
        rig
    }

    fn attach(&mut self, session: usize, holds: Vec<(InodeId, Hold)>, locks: Vec<(InodeId, Lock)>) {
        let (outbox, inbox) = mpsc::channel(16);
        self.coordinator
            .attach(&Attach { session: id(session), attempt: 1, holds, locks }, Default::default(), outbox, self.now)
            .unwrap();
        self.coordinator.advance(&Txn::new(&self.kv), self.now).unwrap();
        self.inboxes[session] = Some(inbox);
    }

    fn send(&mut self, session: usize, message: Up) {
        self.coordinator.hear(id(session), 1, self.now).unwrap();
        self.coordinator.handle(&Txn::new(&self.kv), id(session), message, self.now).unwrap();
    }

    fn fetch(&mut self, session: usize, hold: Hold) {
        self.send(
            session,
            Up::Fetch { id: 0, wants: vec![Want { inode: ROOT, hold, part: Part::Attributes }], extras: vec![] },
        );
    }

    /// What each session has been sent since the last look.
    fn sent(&mut self) -> [String; 3] {
        let word = |message| match message {
            Down::Granted { grants, .. } => format!("{:?}", grants[0].hold),
            Down::Recall(holds) => format!("recall to {:?}", holds[0].1),
            Down::Locked { outcome: LockOutcome::Conflict(_), .. } => "conflict".into(),
            other => format!("{other:?}"),
        };
        self.inboxes.each_mut().map(|inbox| {
            std::iter::from_fn(|| inbox.as_mut()?.try_recv().ok()).map(word).collect::<Vec<_>>().join(", ")
        })
    }

    /// Time passes, in which only these sessions are heard. Returns those that expire.
    fn pass(&mut self, span: Duration, heard: &[usize]) -> Vec<SessionId> {
        self.now = self.now + span;
        heard
            .iter()
            .for_each(|&session| self.send(session, Up::Renew { reserved_bytes: 0, more_bytes: 0, claims: vec![] }));
        self.coordinator.advance(&Txn::new(&self.kv), self.now).unwrap();
        let expired = self.coordinator.take_expired(self.now);
        expired.iter().for_each(|&session| self.coordinator.remove_session(session));
        self.coordinator.advance(&Txn::new(&self.kv), self.now).unwrap();
        expired
    }
}

#[test]
fn a_writer_waits_for_readers_and_later_readers_wait_for_it() {
    let mut rig = Rig::new();
    rig.fetch(0, Hold::Shared);
    rig.fetch(1, Hold::Exclusive);
    rig.fetch(2, Hold::Shared);
    assert_eq!(rig.sent(), ["Shared, recall to Reference", "", ""]);
    rig.send(0, Up::Release(vec![(ROOT, Hold::Reference)]));
    assert_eq!(rig.sent(), ["", "Exclusive, recall to Shared", ""]);
    rig.send(1, Up::Release(vec![(ROOT, Hold::Shared)]));
    assert_eq!(rig.sent(), ["", "", "Shared"]);
}

#[test]
fn a_silent_session_expires_after_its_lease_only_if_it_is_in_the_way() {
    let mut rig = Rig::new();
    rig.fetch(0, Hold::Exclusive);
    rig.fetch(1, Hold::Shared);
    assert_eq!(rig.pass(LEASE_TIME, &[1]), []);
    assert_eq!(rig.sent()[1], "");
    assert_eq!(rig.pass(Duration::from_secs(2), &[1]), [id(0)]);
    assert_eq!(rig.sent()[1], "Shared");
    assert_eq!(rig.pass(Duration::from_secs(60), &[1]), []);
    assert_eq!(rig.pass(Duration::from_secs(60), &[1]), [id(2)]);
}

#[test]
fn a_new_leader_grants_nothing_until_every_session_has_reclaimed_or_expired() {
    let mut rig = Rig::taking_over();
    rig.attach(0, vec![], vec![]);
    rig.fetch(0, Hold::Shared);
    rig.send(0, Up::Lock { id: 1, inode: ROOT, lock: WHOLE, mode: LockMode::Try });
    rig.attach(1, vec![(ROOT, Hold::Exclusive)], vec![(ROOT, WHOLE)]);
    assert_eq!(rig.coordinator.begin_purge(vec![InodeId(9)]), []);
    assert_eq!(rig.sent(), ["", "", ""]);
    assert_eq!(rig.pass(2 * EXPIRY_TIME, &[0, 1]), [id(2)]);
    assert_eq!(rig.sent(), ["conflict", "recall to Shared", ""]);
}

#[test]
fn an_orphan_is_purged_only_once_nobody_holds_it() {
    let mut rig = Rig::new();
    rig.fetch(0, Hold::Shared);
    rig.send(0, Up::Release(vec![(ROOT, Hold::Reference)]));
    assert_eq!(rig.coordinator.begin_purge(vec![ROOT]), []);
    rig.send(0, Up::Release(vec![(ROOT, Hold::Nothing)]));
    assert_eq!(rig.coordinator.begin_purge(vec![ROOT]), [ROOT]);
}
