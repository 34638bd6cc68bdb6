"""Filesystems on loop devices, whose power can be cut: what the kernel has not written to the device is lost."""

import os
from pathlib import Path

from kit import eventually, fsync, require, run

SYNCED = b"this was synced"


class Disk:
    def __init__(self, image: Path, folder: Path) -> None:
        self.image, self.copy, self.folder = image, image.with_suffix(".copy"), folder
        self.canaries = 0
        self.sizes: dict[Path, int] = {}
        folder.mkdir(parents=True)
        run("mkfs.ext4", "-q", "-b4096", "-N4096", "-Jsize=4", "-Elazy_itable_init=0", image, "2G")
        self.mount()
        (folder / "synced").write_bytes(SYNCED)
        fsync(folder / "synced")

    def mount(self) -> None:
        # The journal is committed only when somebody asks.
        run("mount", "-t", "ext4", "-o", "loop,discard,noatime,commit=600", self.image, self.folder)

    @property
    def canary(self) -> Path:
        return self.folder / f"canary-{self.canaries}"

    def activity(self) -> tuple[list[str], bool]:
        """The device's counts of writes and discards, and whether any request is under way."""
        device = self.folder.stat().st_dev
        fields = Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}/stat").read_text().split()
        return [fields[4], fields[11]], fields[8] != "0"

    def try_to_capture(self) -> bool:
        before, busy = self.activity()
        self.canaries += 1
        self.canary.write_bytes(b"this was never synced")
        run("cp", "--sparse=always", self.image, self.copy)
        return not busy and self.activity() == (before, False)

    def capture(self) -> None:
        """Its users must be stopped. A copy during which the kernel wrote is of no one instant, and is taken again."""
        eventually(f"{self.folder} is still", self.try_to_capture)
        files = (path for path in self.folder.rglob("*") if path.is_file() and not path.name.startswith("canary"))
        self.sizes = {path: path.stat().st_size for path in files}

    def restore(self) -> int:
        """Its users must have ended. Returns how many bytes their files lost from their ends."""
        run("umount", self.folder)
        self.copy.replace(self.image)
        self.mount()
        require((self.folder / "synced").read_bytes() == SYNCED, f"the image of {self.folder} lacks synced data")
        require(not self.canary.exists(), f"the cut did not discard {self.canary}, so it proves nothing")
        return sum(max(0, size - (path.stat().st_size if path.exists() else 0)) for path, size in self.sizes.items())


def make_disks(images: Path, folders: list[Path]) -> list[Disk]:
    """The images are in memory, since they are copied at every cut."""
    images.mkdir()
    run("mount", "-t", "tmpfs", "images", images)
    return [Disk(images / f"{number}.image", folder) for number, folder in enumerate(folders)]
