"""Once a call returns on one mount, the other sees its effect, however the two race. Each case also passes on ext4."""

import contextlib
import mmap
import os
import random
import threading

from kit import MIB, errno_of, shell, together

AS_USER = "setpriv --reuid 4001 --regid 4001 --clear-groups"


@contextlib.contextmanager
def meanwhile(*jobs):
    """Repeats each job in a thread of its own while the body runs."""
    stop, errors = threading.Event(), []

    def repeat(job):
        try:
            while not stop.is_set():
                job()
        except Exception as error:
            errors.append(error)

    threads = [threading.Thread(target=repeat, args=[job]) for job in jobs]
    for thread in threads:
        thread.start()
    try:
        yield
    finally:
        stop.set()
        for thread in threads:
            thread.join()
    assert not errors, errors


def case_an_open_reader_sees_each_write_even_with_the_times_put_back(a, b):
    (a / "f").write_bytes(bytes(20_000))
    reader = os.open(b / "f", os.O_RDONLY)
    writers = [os.open(root / "f", flag) for root in (a, b) for flag in (os.O_WRONLY, os.O_RDWR)]
    with meanwhile(lambda: os.pread(reader, 20_000, 0)):
        for turn in range(400):
            stamp = b"%08d" % turn
            os.pwrite(writers[turn % 4], stamp, 8188)
            os.utime(writers[turn % 4], (1, 1))
            assert os.pread(reader, 8, 8188) == stamp, turn


def case_a_mapping_sees_the_other_mounts_writes(a, b):
    (a / "f").write_bytes(bytes(8192))
    writer = os.open(a / "f", os.O_RDWR)
    with open(b / "f", "rb") as file, mmap.mmap(file.fileno(), 8192, prot=mmap.PROT_READ) as view:
        for turn in range(1, 100):
            os.pwrite(writer, bytes([turn]), 5000)
            assert view[5000] == turn


def case_two_mappings_take_turns(a, b):
    (a / "f").write_bytes(bytes(4096))
    views = [mmap.mmap(os.open(root / "f", os.O_RDWR), 4096) for root in (a, b)]
    for turn in range(100):
        assert views[turn % 2][7] == turn
        views[turn % 2][7] += 1
        views[turn % 2].flush()


def case_partial_writes_to_one_page_from_both_mounts_all_stay(a, b):
    (a / "f").write_bytes(bytes(4096))

    def fill(root, parity):
        fd = os.open(root / "f", os.O_RDWR)
        for offset in range(parity, 1000, 2):
            os.pwrite(fd, b"x", offset)
            assert os.pread(fd, 1, offset) == b"x"

    together(lambda: fill(a, 0), lambda: fill(b, 1))
    assert (a / "f").read_bytes() == (b / "f").read_bytes() == b"x" * 1000 + bytes(3096)


def case_truncating_mapping_and_writing_from_both_mounts_ends(a, b):
    (a / "f").write_bytes(bytes(MIB))

    def churn(root, seed):
        fd, choose = os.open(root / "f", os.O_RDWR), random.Random(seed)
        with mmap.mmap(fd, MIB // 2) as view:
            for _ in range(100):
                view[choose.randrange(MIB // 2)] = 1
                os.ftruncate(fd, choose.randrange(MIB // 2, MIB))
                os.pwrite(fd, b"abc" * 3000, choose.randrange(MIB))
                os.pread(fd, 200_000, choose.randrange(MIB))
            view.flush()

    together(*[lambda root=root, seed=seed: churn(root, seed) for seed, root in enumerate((a, a, b, b))])
    assert (a / "f").read_bytes() == (b / "f").read_bytes()


def case_large_appends_are_atomic(a, b):
    size = MIB // 2

    def append(root, letter, flag):
        fd = os.open(root / "log", flag | os.O_APPEND | os.O_CREAT)
        for _ in range(10):
            assert os.write(fd, letter * size) == size

    writers = [(a, b"a", os.O_WRONLY), (a, b"b", os.O_RDWR), (b, b"c", os.O_WRONLY), (b, b"d", os.O_RDWR)]
    together(*[lambda writer=writer: append(*writer) for writer in writers])
    log = (b / "log").read_bytes()
    records = sorted(log[at : at + size] for at in range(0, len(log), size))
    assert records == [letter * size for letter in (b"a", b"b", b"c", b"d") for _ in range(10)]


def case_attributes_are_fresh_while_the_other_mount_keeps_looking(a, b):
    (a / "f").touch()
    with meanwhile(lambda: (b / "f").stat(), lambda: os.listdir(b)):
        for turn in range(400):
            os.truncate(a / "f", turn)
            os.chmod(a / "f", turn)
            seen = (b / "f").stat()
            assert (seen.st_size, seen.st_mode & 0o777) == (turn, turn), (turn, seen, (b / "f").stat())


def case_a_file_first_seen_during_a_change_is_fresh(a, b):
    for turn in range(200):
        name = str(turn)
        (a / name).touch()
        together(lambda name=name: (b / name).stat(), lambda name=name: os.truncate(a / name, 7))
        assert (b / name).stat().st_size == 7


def case_names_are_fresh_in_ever_new_directories(a, b):
    for turn in range(100):
        (a / f"d{turn}").mkdir()
        (a / f"d{turn}/old").touch()
        assert (b / f"d{turn}/old").exists()
        (a / f"d{turn}/old").rename(a / f"d{turn}/new")
        assert not (b / f"d{turn}/old").exists()
        (b / f"d{turn}").rename(b / f"e{turn}")
        assert not (a / f"d{turn}").exists() and (a / f"e{turn}/new").exists()


def case_exactly_one_mount_wins_an_exclusive_create(a, b):
    wins = []

    def race(root):
        for n in range(150):
            if errno_of(lambda n=n: os.close(os.open(root / str(n), os.O_CREAT | os.O_EXCL))) == 0:
                wins.append(n)

    together(lambda: race(a), lambda: race(b))
    assert sorted(wins) == list(range(150))


def case_both_mounts_may_create_one_name_at_once(a, b):
    a.chmod(0o777)
    script = f"{AS_USER} sh -ec 'for n in $(seq 150); do echo x >>$n; done'"
    together(lambda: shell(script, a), lambda: shell(script, b))
    assert {path.read_text() for path in b.iterdir()} == {"x\nx\n"}


def case_crossing_renames_make_no_loop(a, b):
    for turn in range(40):
        x, y = f"x{turn}", f"y{turn}"
        (a / x).mkdir()
        (a / y).mkdir()
        results = []

        def move(root, inner, outer, results=results):
            results.append(errno_of(lambda: os.rename(root / inner, root / outer / inner)))

        together(lambda x=x, y=y: move(a, x, y), lambda x=x, y=y: move(b, y, x))
        assert results.count(0) == 1, results
    assert len(list(b.rglob("*"))) == 80


def case_a_revoked_permission_stops_the_other_mount(a, b):
    shell("mkdir -m 700 d; echo x >d/f; setfacl -m u:4001:rx d", a)
    for _ in range(5):
        shell(f"{AS_USER} cat d/f", b)
        shell("setfacl -m u:4001:- d", a)
        shell(f"! {AS_USER} cat d/f", b)
        shell("setfacl -m u:4001:rx d", a)


def case_hard_links_are_one_file_everywhere(a, b):
    (a / "one").write_text("old")
    os.link(b / "one", b / "two")
    assert (a / "one").stat().st_nlink == 2
    (a / "two").write_text("new")
    (a / "two").unlink()
    assert (b / "one").read_text() == "new" and (b / "one").stat().st_nlink == 1


def case_a_file_rewritten_in_place_never_reads_as_zeros(a, b):
    (a / "f").write_bytes(b"x")
    held, choose = os.open(b / "f", os.O_RDONLY), random.Random(1)

    def read():
        assert 0 not in os.pread(held, 100_000, 0) + (b / "f").read_bytes()

    with meanwhile(read):
        for _ in range(600):
            (a / "f").write_bytes(b"x" * choose.choice((10, 3000, 30_000)))


def case_a_reader_sees_every_append_that_has_returned(a, b):
    writer, done = os.open(a / "log", os.O_CREAT | os.O_WRONLY | os.O_APPEND), [0]
    reader = os.open(b / "log", os.O_RDONLY)

    def append():
        done[0] += os.write(writer, b"x" * 30)

    with meanwhile(append):
        for _ in range(1500):
            size = done[0]
            assert os.pread(reader, 1, max(size - 1, 0)) or not size


def case_a_log_of_tiny_commits_can_be_read_while_it_grows(a, b):
    log = os.open(a / "log", os.O_CREAT | os.O_WRONLY)
    # Backwards, so that no two writes join into one extent.
    for offset in reversed(range(0, 400_000, 4)):
        os.pwrite(log, b"abc\n", offset)
    log = os.open(a / "log", os.O_WRONLY | os.O_APPEND)
    with meanwhile(lambda: os.write(log, b"abc\n")):
        assert os.pread(os.open(b / "log", os.O_RDONLY), 400_000, 0) == b"abc\n" * 100_000


def case_a_change_here_is_not_undone_by_the_reply_to_one_there(a, b):
    (a / "f").touch()
    fd = os.open(a / "f", os.O_RDONLY)
    with meanwhile(lambda: os.fchmod(fd, 0o644)):
        for size in range(500):
            os.truncate(b / "f", size)
            assert os.fstat(fd).st_size == size


def case_an_appender_finds_the_end_after_the_other_mount_emptied_its_log(a, b):
    log = os.open(a / "log", os.O_CREAT | os.O_WRONLY | os.O_APPEND)
    reader = os.open(a / "log", os.O_RDONLY)
    for length in (100, 120, 5000, 30, 9000):
        os.write(log, b"x" * length)
        assert os.lseek(log, 0, os.SEEK_END) == length
        assert os.pread(reader, 20_000, 0) == b"x" * length
        os.truncate(b / "log", 0)
