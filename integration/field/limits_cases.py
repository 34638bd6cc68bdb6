"""dfs's own limits, where they differ from ext4's."""

import errno
import os

from kit import errno_of

LARGEST = 2**63 - 1


def case_a_file_reaches_the_largest_offset(a, b):
    fd = os.open(a / "f", os.O_CREAT | os.O_RDWR)
    os.pwrite(fd, b"far", 1 << 50)
    os.pwrite(fd, b"end", LARGEST - 3)
    other = os.open(b / "f", os.O_RDONLY)
    assert os.pread(other, 5, (1 << 50) - 1) == b"\0far\0" and os.lseek(other, 0, os.SEEK_DATA) == 1 << 50
    assert os.fstat(other).st_size == LARGEST
    assert errno_of(lambda: os.write(os.open(b / "f", os.O_WRONLY | os.O_APPEND), b"x")) == errno.EFBIG


def case_xattrs_may_be_large_but_not_endless(a, b):
    (a / "f").touch()
    value = os.urandom(65536)
    results = [errno_of(lambda n=n: os.setxattr(a / "f", f"user.{n}", value)) for n in range(16)]
    assert results == [0] * 15 + [errno.ENOSPC]
    assert os.getxattr(b / "f", "user.14") == value
    assert errno_of(lambda: os.setxattr(a / "f", "user.0", value + b"x")) == errno.E2BIG
