"""The parts of Linux's file API that pjdfstest and fsx leave out. Each case also passes on ext4."""

import ctypes
import errno
import fcntl
import mmap
import os
import socket
import stat
import time

from kit import LIBC, MIB, checked, errno_of, shell

AT_FDCWD, AT_SYMLINK_FOLLOW = -100, 0x400
NOREPLACE, EXCHANGE = 1, 2
KEEP_SIZE, PUNCH_HOLE, ZERO_RANGE = 1, 2, 0x10
AS_USER = "setpriv --reuid 4001 --regid 4001 --clear-groups"


def rename2(old, new, flags):
    checked(LIBC.renameat2(AT_FDCWD, bytes(old), AT_FDCWD, bytes(new), flags))


def fallocate(fd, mode, offset, length):
    checked(LIBC.fallocate(fd, mode, ctypes.c_long(offset), ctypes.c_long(length)))


def case_rename_can_refuse_to_replace_and_can_exchange(a, b):
    (a / "file").write_text("x")
    (a / "sub/dir").mkdir(parents=True)
    assert errno_of(lambda: rename2(b / "file", b / "sub/dir", NOREPLACE)) == errno.EEXIST
    rename2(b / "file", b / "sub/dir", EXCHANGE)
    assert (a / "file").is_dir() and (a / "sub/dir").read_text() == "x"
    assert (a.stat().st_nlink, (a / "sub").stat().st_nlink) == (4, 2)
    assert (a / "file/..").stat().st_ino == a.stat().st_ino


def case_a_temporary_file_is_nameless_until_linked(a, b):
    fd = os.open(a, os.O_TMPFILE | os.O_RDWR, 0o640)
    os.write(fd, b"draft")
    assert os.listdir(b) == [] and os.fstat(fd).st_nlink == 0
    checked(LIBC.linkat(AT_FDCWD, b"/proc/self/fd/%d" % fd, AT_FDCWD, bytes(a / "final"), AT_SYMLINK_FOLLOW))
    os.close(fd)
    assert (b / "final").read_text() == "draft" and (b / "final").stat().st_nlink == 1


def case_direct_and_synchronous_io_agree_with_the_page_cache(a, b):
    (a / "f").write_bytes(bytes(8192))
    cached, page = os.open(a / "f", os.O_RDONLY), mmap.mmap(-1, 4096)
    flags = [os.O_RDWR | os.O_DIRECT, os.O_WRONLY | os.O_DIRECT, os.O_WRONLY | os.O_SYNC, os.O_RDWR | os.O_DSYNC]
    for turn, flag in enumerate(flags, 1):
        page[:] = bytes([turn]) * 4096
        os.pwrite(os.open(a / "f", flag), page, 4096)
        assert os.pread(cached, 4096, 4096) == page[:]
        page[:] = bytes(4096)
        os.preadv(os.open(b / "f", os.O_RDONLY | os.O_DIRECT), [page], 4096)
        assert page[:] == bytes([turn]) * 4096


def case_holes_can_be_punched_and_found(a, b):
    fd = os.open(a / "f", os.O_CREAT | os.O_RDWR)
    os.write(fd, b"x" * 3 * MIB)
    fallocate(fd, PUNCH_HOLE | KEEP_SIZE, MIB, MIB)
    os.ftruncate(fd, 4 * MIB)
    other = os.open(b / "f", os.O_RDONLY)
    assert [os.lseek(other, at * MIB, os.SEEK_HOLE) // MIB for at in range(4)] == [1, 1, 3, 3]
    assert [os.lseek(other, at * MIB, os.SEEK_DATA) // MIB for at in range(3)] == [0, 2, 2]
    assert errno_of(lambda: os.lseek(other, 3 * MIB, os.SEEK_DATA)) == errno.ENXIO
    assert os.fstat(other).st_blocks * 512 == 2 * MIB
    fallocate(fd, ZERO_RANGE, 1, 2)
    fallocate(fd, KEEP_SIZE, 0, 5 * MIB)
    assert os.pread(other, 4, 0) == b"x\0\0x" and os.fstat(other).st_size == 4 * MIB


def case_a_listing_can_be_rewound_and_resumed(a, b):
    LIBC.opendir.restype = LIBC.readdir.restype = ctypes.c_void_p
    LIBC.telldir.restype = ctypes.c_long
    for n in range(700):
        (a / str(n)).touch()
    stream = ctypes.c_void_p(LIBC.opendir(bytes(b)))

    def names(limit=10_000):
        found = []
        while len(found) < limit and (entry := LIBC.readdir(stream)):
            found.append(ctypes.string_at(entry + 19))
        return found

    first, place = names(300), LIBC.telldir(stream)
    for n in range(700, 900):
        (a / str(n)).touch()
    rest = names()
    assert len(set(first + rest)) == len(first + rest) and {b"%d" % n for n in range(700)} <= set(first + rest)
    LIBC.seekdir(stream, ctypes.c_long(place))
    assert set(rest) <= set(names()) - set(first)
    LIBC.rewinddir(stream)
    assert len(names()) == 902


def case_a_listing_shows_numbers_and_kinds_while_the_other_mount_writes(a, b):
    (a / "dir").mkdir()
    (a / "link").symlink_to("dir")
    with open(a / "busy", "wb", buffering=0) as busy:
        busy.write(b"x")
        listed = {entry.name: (entry.inode(), entry.is_dir(follow_symlinks=False)) for entry in os.scandir(b)}
        assert listed == {name: ((a / name).lstat().st_ino, name == "dir") for name in ("dir", "link", "busy")}
        assert (b / "busy").stat().st_size == 1


def case_times_reach_before_1970_and_after_2038(a, b):
    (a / "f").touch()
    for nanos in (-(2**30) * 10**9 + 1, -1, 0, 2**33 * 10**9 + 999_999_999):
        os.utime(a / "f", ns=(nanos, nanos))
        assert ((b / "f").stat().st_atime_ns, (b / "f").stat().st_mtime_ns) == (nanos, nanos)


def case_special_files_work(a, b):
    shell("mkfifo fifo; mknod null c 1 3; mknod wide b 300 70000; echo gone >null", a)
    assert shell("echo through >fifo & cat fifo null", b) == "through\n"
    assert (b / "wide").stat().st_rdev == os.makedev(300, 70000)
    with socket.socket(socket.AF_UNIX) as server, socket.socket(socket.AF_UNIX) as client:
        server.bind(str(a / "socket"))
        server.listen()
        client.connect(str(a / "socket"))
    assert stat.S_ISSOCK((b / "socket").stat().st_mode)


def case_xattrs_obey_their_flags(a, b):
    (a / "f").touch()
    assert errno_of(lambda: os.setxattr(a / "f", "user.x", b"", os.XATTR_REPLACE)) == errno.ENODATA
    os.setxattr(a / "f", "user.x", b"")
    os.setxattr(a / "f", "trusted.secret", b"1")
    assert errno_of(lambda: os.setxattr(b / "f", "user.x", b"", os.XATTR_CREATE)) == errno.EEXIST
    assert errno_of(lambda: os.setxattr(b / "f", "other.x", b"")) == errno.EOPNOTSUPP
    assert sorted(os.listxattr(b / "f")) == ["trusted.secret", "user.x"]
    assert "trusted" not in shell(f"{AS_USER} getfattr -m - f", b)
    os.removexattr(b / "f", "user.x")
    assert errno_of(lambda: os.getxattr(a / "f", "user.x")) == errno.ENODATA


def case_acls_follow_the_mode_and_are_inherited(a, b):
    shell("umask 077; echo secret >f; setfacl -m u:4001:r f", a)
    assert shell(f"stat -c %a f; {AS_USER} cat f", b) == "640\nsecret\n"
    shell("chmod g-r f", a)
    shell(f"! {AS_USER} cat f", b)
    shell("chmod g+r f; setfacl -b f", a)
    shell(f"! {AS_USER} cat f", b)
    shell("mkdir d; setfacl -dm u:4001:rwx,o::- d; umask 077; mkdir d/sub; touch d/sub/f", a)
    assert shell(f"{AS_USER} tee d/sub/f </dev/null; stat -c %a d/sub d/sub/f", b) == "770\n660\n"


def case_writing_drops_privileges(a, b):
    capability = (0x02000000).to_bytes(4, "little") + bytes([1]) + bytes(15)
    for write in ("echo x >>f", "echo x 1<>f", ": >f", "truncate -s 9 f", "fallocate -l 99 f"):
        shell("rm -f f; echo old >f; chmod 6777 f", a)
        os.setxattr(a / "f", "security.capability", capability)
        assert shell(f"{AS_USER} sh -c '{write}'; stat -c %a f", b) == "777\n", write
        assert (a / "f").stat().st_mode & 0o7777 == 0o777 and os.listxattr(a / "f") == [], write
    assert shell("chmod 6777 f; echo x >>f; stat -c %a f", a) == "6777\n"


def case_set_gid_does_not_survive_an_outsiders_acl(a, b):
    shell("touch f; chown 4001:4000 f; chmod 2755 f", a)
    assert shell(f"{AS_USER} setfacl -m u:4002:r f; stat -c %a f", b) == "755\n"


def case_a_program_runs_and_keeps_running_when_replaced(a, b):
    shell("cp /bin/dash sh; cp /bin/true new", a)
    assert shell(f"./sh -c 'mv {a}/new {a}/sh; echo alive'; ./sh && echo replaced", b) == "alive\nreplaced\n"


def case_a_removed_directory_takes_no_new_names(a, b):
    (a / "d").mkdir()
    fd = os.open(b / "d", os.O_RDONLY)
    (a / "d").rmdir()
    assert errno_of(lambda: os.mkdir("x", dir_fd=fd)) == errno.ENOENT
    assert os.fstat(fd).st_nlink == 0


def case_a_working_directory_outlives_its_removal_elsewhere(a, b):
    (a / "d").mkdir()
    os.chdir(b / "d")
    (a / "d").rmdir()
    time.sleep(5)
    assert os.stat(".").st_nlink == 0 and errno_of(lambda: os.mkdir("x")) == errno.ENOENT


def case_append_can_be_switched_on_later(a, b):
    for _ in range(50):
        (a / "f").write_bytes(b"one ")
        fd = os.open(a / "f", os.O_RDWR)
        assert os.read(fd, 10) == b"one "
        fcntl.fcntl(fd, fcntl.F_SETFL, os.O_APPEND)
        shell("printf 'two ' >>f", b)
        os.write(fd, b"three")
        assert os.pread(fd, 99, 0) == (b / "f").read_bytes() == b"one two three"
        os.close(fd)
