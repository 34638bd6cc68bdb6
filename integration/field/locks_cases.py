"""flock and fcntl locks between mounts. Each case but the one on order also passes on ext4."""

import errno
import fcntl
import os
import signal
import struct
import subprocess
import sys
import time

from kit import errno_of, together

FLOCK_LAYOUT = "hhqqi4x"


def record(kind, start=0, length=0):
    return struct.pack(FLOCK_LAYOUT, kind, os.SEEK_SET, start, length, 0)


def opened(root):
    return os.open(root / "lock", os.O_CREAT | os.O_RDWR)


def python(script, where):
    prelude = "import fcntl, os, sys; fd = os.open('lock', os.O_CREAT | os.O_RDWR)\n"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen([sys.executable, "-uc", prelude + script], cwd=where, text=True, **pipes)


def await_waiting(process):
    """Until it has said that it is about to wait, and has been asleep for a while."""
    assert process.stdout.readline()
    asleep = 0
    while asleep < 20:
        with open(f"/proc/{process.pid}/stat") as stat:
            asleep = asleep + 1 if stat.read().split()[2] in "SD" else 0
        time.sleep(0.01)


def case_ranges_split_merge_and_can_be_asked_about(a, b):
    mine, theirs = opened(a), opened(b)
    fcntl.fcntl(mine, fcntl.F_OFD_SETLK, record(fcntl.F_WRLCK, 0, 100))
    fcntl.fcntl(mine, fcntl.F_OFD_SETLK, record(fcntl.F_UNLCK, 40, 20))
    fcntl.fcntl(mine, fcntl.F_OFD_SETLK, record(fcntl.F_RDLCK, 60, 10))

    def blocker(kind, start, length):
        found = struct.unpack(FLOCK_LAYOUT, fcntl.fcntl(theirs, fcntl.F_GETLK, record(kind, start, length)))
        return None if found[0] == fcntl.F_UNLCK else (found[0], found[2], found[3])

    assert blocker(fcntl.F_RDLCK, 39, 1) == (fcntl.F_WRLCK, 0, 40)
    assert blocker(fcntl.F_RDLCK, 40, 30) is None
    assert blocker(fcntl.F_WRLCK, 40, 30) == (fcntl.F_RDLCK, 60, 10)


def case_closing_releases_each_kind_of_lock_in_its_own_way(a, b):
    probe = opened(b)

    def is_free():
        refused = errno_of(lambda: fcntl.fcntl(probe, fcntl.F_OFD_SETLK, record(fcntl.F_WRLCK)))
        fcntl.fcntl(probe, fcntl.F_OFD_SETLK, record(fcntl.F_UNLCK))
        return not refused

    for _ in range(30):
        fd = opened(a)
        fcntl.lockf(fd, fcntl.LOCK_EX)
        assert not is_free()
        os.close(opened(a))
        assert is_free(), "closing any descriptor ends a process's locks"
        fcntl.fcntl(fd, fcntl.F_OFD_SETLK, record(fcntl.F_WRLCK))
        os.close(os.dup(fd))
        assert not is_free()
        os.close(fd)
        assert is_free(), "the last close ends an open file's locks"


def case_a_counter_under_a_lock_loses_no_update(a, b):
    (a / "lock").write_text("0")

    def count(root):
        for _ in range(100):
            with open(root / "lock", "r+") as file:
                fcntl.flock(file, fcntl.LOCK_EX)
                value = int(file.read())
                file.seek(0)
                file.write(str(value + 1))

    together(*[lambda root=root: count(root) for root in (a, a, b, b)])
    assert (a / "lock").read_text() == "400"


def case_waiters_are_served_in_order(a, b):
    fd = opened(a)
    fcntl.flock(fd, fcntl.LOCK_EX)
    waiters = []
    for n in range(5):
        script = f"print(); fcntl.flock(fd, fcntl.LOCK_EX); os.write(os.open('lock', os.O_APPEND | 1), b'{n}')"
        waiters.append(python(script, (a, b)[n % 2]))
        await_waiting(waiters[-1])
    os.close(fd)
    assert [waiter.wait() for waiter in waiters] == [0] * 5
    assert (b / "lock").read_text() == "01234"


def case_a_caught_signal_ends_a_wait_and_leaves_no_lock(a, b):
    class Alarm(Exception):
        pass

    def ring(*_):
        raise Alarm

    holder, waiter = opened(a), opened(b)
    fcntl.flock(holder, fcntl.LOCK_EX)
    signal.signal(signal.SIGALRM, ring)
    signal.setitimer(signal.ITIMER_REAL, 0.2)
    try:
        fcntl.flock(waiter, fcntl.LOCK_EX)
        raise AssertionError("granted twice")
    except Alarm:
        fcntl.flock(holder, fcntl.LOCK_UN)
    fcntl.flock(opened(a), fcntl.LOCK_EX | fcntl.LOCK_NB)


def case_a_deadlock_is_refused(a, b):
    fd = opened(a)
    fcntl.lockf(fd, fcntl.LOCK_EX, 1, 0)
    other = python("fcntl.lockf(fd, fcntl.LOCK_EX, 1, 1); print(); fcntl.lockf(fd, fcntl.LOCK_EX, 1, 0)", b)
    await_waiting(other)
    assert errno_of(lambda: fcntl.lockf(fd, fcntl.LOCK_EX, 1, 1)) == errno.EDEADLK
    os.close(fd)
    assert other.wait() == 0


def case_two_flock_readers_may_both_upgrade(a, b):
    fd = opened(a)
    fcntl.flock(fd, fcntl.LOCK_SH)
    other = python("fcntl.flock(fd, fcntl.LOCK_SH); print(); fcntl.flock(fd, fcntl.LOCK_EX)", b)
    await_waiting(other)
    fcntl.flock(fd, fcntl.LOCK_EX)
    os.close(fd)
    assert other.wait() == 0


def case_a_late_release_of_an_old_descriptor_leaves_a_new_lock(a, b):
    old, probe = opened(a), opened(b)
    fcntl.lockf(old, fcntl.LOCK_EX)
    fcntl.lockf(old, fcntl.LOCK_UN)
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE, pass_fds=[old]):
        os.close(old)
        fcntl.lockf(opened(a), fcntl.LOCK_EX)
    whole = record(fcntl.F_WRLCK)
    assert errno_of(lambda: fcntl.fcntl(probe, fcntl.F_OFD_SETLK, whole)) == errno.EAGAIN
