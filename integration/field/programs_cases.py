"""Things that ordinary programs do, and that other network filesystems have got wrong.

Each case takes one empty directory as seen through two mounts, `a` and `b`, and asserts what a local disk would do.
"""

import errno
import fcntl
import mmap
import os
import signal
import sqlite3
import subprocess
import sys
import time
from pathlib import Path

from kit import MIB, errno_of, shell, together


def case_a_rewritten_file_is_fresh_on_the_other_mount(a: Path, b: Path) -> None:
    for turn in range(1, 30):
        text = str(turn % 10) * (turn // 2 + 1)  # Every other turn keeps the size.
        (a / "f").write_text(text)
        assert (b / "f").stat().st_size == len(text), "stale size"
        assert (b / "f").read_text() == text, "stale content"


def case_a_missing_name_appears_once_created(a: Path, b: Path) -> None:
    for name in map(str, range(20)):
        assert not (b / name).exists()
        (a / name).touch()
        assert (b / name).exists() and name in os.listdir(b), "still missing"


def case_create_after_the_other_mount_removed_it(a: Path, b: Path) -> None:
    for turn in range(20):
        (a / "f").write_text("old")
        (b / "f").unlink()
        (a / "f").write_text(f"new {turn}")
        assert (b / "f").read_text() == f"new {turn}"


def case_following_a_growing_log_never_reads_zeros(a: Path, b: Path) -> None:
    lines = [b"line %06d\n" % n * 20 for n in range(300)]
    with open(a / "log", "ab", buffering=0) as writer, open(b / "log", "rb", buffering=0) as reader:
        seen = bytearray()

        def follow() -> None:
            deadline = time.monotonic() + 15
            while len(seen) < sum(map(len, lines)) and time.monotonic() < deadline:
                seen.extend(reader.read(65536))

        together(lambda: [writer.write(line) for line in lines], follow)
    assert 0 not in seen, "zeros in the log"
    assert seen == b"".join(lines), "the reader missed the end"


def case_appends_from_two_mounts_all_arrive(a: Path, b: Path) -> None:
    (a / "log").touch()

    def append(root: Path, tag: str) -> None:
        with open(root / "log", "ab", buffering=0) as log:
            for n in range(200):
                log.write(f"{tag} {n}\n".encode())

    together(lambda: append(a, "a"), lambda: append(b, "b"))
    lines = (a / "log").read_text().splitlines()
    assert sorted(lines) == sorted(f"{tag} {n}" for tag in "ab" for n in range(200)), f"{len(lines)} of 400 lines"


def case_a_file_replaced_by_rename_is_always_whole(a: Path, b: Path) -> None:
    (a / "config").write_text("0" * 5000)

    def publish() -> None:
        for turn in range(150):
            (a / "config.tmp").write_text(str(turn % 10) * 5000)
            (a / "config.tmp").replace(a / "config")

    def read() -> None:
        for _ in range(600):
            text = (b / "config").read_text()
            assert len(text) == 5000 and len(set(text)) == 1, "torn or empty"

    together(publish, read)


def case_an_open_file_outlives_its_removal_elsewhere(a: Path, b: Path) -> None:
    data = os.urandom(3 * MIB)
    (a / "f").write_bytes(data)
    with open(b / "f", "r+b", buffering=0) as file:
        (a / "f").unlink()
        time.sleep(2)
        os.pwrite(file.fileno(), b"more", len(data))
        assert file.read() == data + b"more"
    assert os.listdir(a) == []


def case_both_mounts_fill_one_directory(a: Path, b: Path) -> None:
    def fill(root: Path, tag: str) -> None:
        for n in range(150):
            (root / f"{tag}{n}").mkdir()
            os.listdir(root)

    together(lambda: fill(a, "a"), lambda: fill(b, "b"))
    assert len(os.listdir(a)) == len(os.listdir(b)) == 300


def case_sqlite_from_two_mounts_counts_every_update(a: Path, b: Path) -> None:
    shell("sqlite3 db 'create table t(n); insert into t values(0)'", a)
    updates = "for i in $(seq 40); do sqlite3 -cmd '.timeout 20000' db 'update t set n = n + 1'; done"
    together(lambda: shell(updates, a), lambda: shell(updates, b))
    db = sqlite3.connect(a / "db")
    assert db.execute("pragma integrity_check").fetchone() == ("ok",)
    assert (count := db.execute("select n from t").fetchone()[0]) == 80, f"{count} of 80 updates"


def case_a_lock_excludes_the_other_mount_until_its_holder_dies(a: Path, b: Path) -> None:
    for lock in ("flock", "lockf"):
        hold = (
            f"import fcntl,time; f=open('lock','w'); fcntl.{lock}(f,fcntl.LOCK_EX); print(flush=True); time.sleep(60)"
        )
        with subprocess.Popen([sys.executable, "-c", hold], cwd=a, stdout=subprocess.PIPE) as holder:
            assert holder.stdout and holder.stdout.readline()
            with open(b / "lock", "a") as file:
                refused = errno_of(lambda lock=lock: getattr(fcntl, lock)(file, fcntl.LOCK_EX | fcntl.LOCK_NB))
                holder.kill()
                assert refused in (errno.EAGAIN, errno.EACCES), f"{lock} granted twice"
                getattr(fcntl, lock)(file, fcntl.LOCK_EX)


def case_a_process_waiting_for_a_lock_can_be_stopped(a: Path, b: Path) -> None:
    with open(a / "lock", "w") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        waiter = subprocess.Popen(["flock", "lock", "true"], cwd=b)
        time.sleep(1)
        waiter.terminate()
        assert waiter.wait(timeout=3) == -signal.SIGTERM, "it did not wait"


def case_shared_mmap_reaches_the_other_mount(a: Path, b: Path) -> None:
    with open(a / "f", "w+b") as file:
        file.truncate(MIB)
        assert (b / "f").read_bytes() == bytes(MIB)
        with mmap.mmap(file.fileno(), MIB) as view:
            view[5000:5005] = b"hello"
            view.flush()
            assert (b / "f").read_bytes()[5000:5005] == b"hello"


def case_copies_keep_their_times(a: Path, b: Path) -> None:
    shell(
        "head -c 3000000 /dev/urandom >f; touch -d '2001-02-03 04:05:06.123456789' f; cp -p f cp; rsync -a f rsync", a
    )
    time.sleep(2)
    times = {(root / name).stat().st_mtime_ns for root in (a, b) for name in ("f", "cp", "rsync")}
    assert len(times) == 1 and times.pop() % 10**9 == 123456789, "mtime moved or lost precision"


def case_a_finished_file_stops_changing(a: Path, b: Path) -> None:
    """tar, make and git all compare two stats of a file that nobody is writing."""

    def look(root: Path) -> list[tuple[int, ...]]:
        return [(s.st_ino, s.st_size, s.st_mtime_ns, s.st_ctime_ns) for s in map(os.stat, sorted(root.iterdir()))]

    for n in range(20):
        (a / str(n)).write_bytes(os.urandom(n * 20_000))
    before = look(a)
    time.sleep(3)
    assert look(a) == before == look(b), "attributes changed on their own"


def case_removing_while_listing_skips_nothing(a: Path, b: Path) -> None:
    for n in range(1200):
        (a / f"{'x' * 100}{n}").touch()
    for entry in os.scandir(a):
        os.unlink(entry)
    assert os.listdir(b) == []


def case_a_shell_keeps_its_directory_while_others_work(a: Path, b: Path) -> None:
    (a / "x/y").mkdir(parents=True)
    together(
        lambda: shell("for i in $(seq 100); do /bin/pwd; ls; sleep 0.02; done", a / "x/y"),
        lambda: shell("for i in $(seq 50); do touch x/$i x/y/$i $i; chmod 755 x; rm x/$i; done", b),
    )


def case_git_commits_on_one_mount_and_clones_on_the_other(a: Path, b: Path) -> None:
    shell(
        "git init -q repo; cd repo; for i in $(seq 60); do head -c ${i}000 /dev/urandom >$i; done; git add .;"
        "git -c user.name=t -c user.email=t@example.org commit -qm one; git gc -q",
        a,
    )
    assert shell("git clone -q repo copy; cd copy; git fsck --full; git status --short", b) == ""


def case_a_huge_sparse_file_copies_and_stays_sparse(a: Path, b: Path) -> None:
    shell("printf head >f; printf tail | dd of=f bs=1 seek=$((5 << 30)) status=none; cp f g", a)
    assert shell("head -c4 g; tail -c4 g", b) == "headtail"
    assert (b / "g").stat().st_size == (5 << 30) + 4
    assert (b / "g").stat().st_blocks * 512 < 16 * MIB, "du counts the hole"


def case_a_second_group_grants_access(a: Path, b: Path) -> None:
    shell("mkdir team; chown 0:4000 team; chmod 2770 team", a)
    shell("setpriv --reuid 4001 --regid 4001 --groups 4000 touch team/f", b)
    assert (a / "team/f").stat().st_gid == 4000
    shell("! setpriv --reuid 4002 --regid 4002 --clear-groups ls team", b)


def case_default_acls_and_xattrs_are_kept(a: Path, b: Path) -> None:
    shell("mkdir d; setfacl -dm u:4001:rw d; touch d/f; setfattr -n user.tag -v blue d/f", a)
    assert "user:4001:rw-" in shell("getfacl -n d/f", b)
    assert os.getxattr(b / "d/f", "user.tag") == b"blue"


def case_names_are_bytes(a: Path, b: Path) -> None:
    names = [b"caf\xe9", "caf\u00e9".encode(), "cafe\u0301".encode(), b"CAFE", b"cafe", b"two\nlines ", b"n" * 255]
    for name in names:
        (a / os.fsdecode(name)).write_bytes(name)
    assert sorted(os.listdir(bytes(b))) == sorted(names)
    assert errno_of((a / ("n" * 256)).touch) == errno.ENAMETOOLONG
