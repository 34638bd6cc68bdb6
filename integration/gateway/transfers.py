"""Downloads and uploads, whole, in parts and interrupted."""

import base64
import fcntl
import http.client
import io
import os
import random
import unittest
import zipfile

from kit import Caller, another_gateway, eventually, newcomer

DATA = random.Random(1).randbytes(6_000_000)
TUS = {"Tus-Resumable": "1.0.0"}


def part(offset):
    return {**TUS, "Content-Type": "application/offset+octet-stream", "Upload-Offset": offset}


def begin(user, name, length, expect=201, **metadata):
    pairs = {"path": f"{user.home}/{name}", **metadata}
    text = ",".join(f"{key} {base64.b64encode(value.encode()).decode()}" for key, value in pairs.items())
    return user.send(
        "POST", "/api/uploads", None, {**TUS, "Upload-Length": length, "Upload-Metadata": text}, expect
    ).headers["location"]


class Transfers(unittest.TestCase):
    def test_ranges_and_tags(self):
        user = newcomer()
        tag = user.send("PUT", "/api/files/~/f", DATA).headers["etag"]
        for asked, wanted in [
            ("5-9", DATA[5:10]),
            ("4194000-", DATA[4194000:]),
            ("-7", DATA[-7:]),
            ("-9999999", DATA),
            ("1-99999999", DATA[1:]),
        ]:
            self.assertTrue(
                user.send("GET", "/api/files/~/f", None, {"Range": f"bytes={asked}", "If-Range": tag}, 206).body
                == wanted,
                asked,
            )
        self.assertEqual(
            user.send("GET", "/api/files/~/f", None, {"Range": "bytes=6000000-"}, 416).headers["content-range"],
            "bytes */6000000",
        )
        user.send("GET", "/api/files/~/f", None, {"If-None-Match": tag}, 304)
        before = (user.folder / "f").stat()
        with open(user.folder / "f", "r+b") as file:
            file.write(b"x")
        os.utime(user.folder / "f", ns=(before.st_atime_ns, before.st_mtime_ns))
        self.assertTrue(
            user.send("GET", "/api/files/~/f", None, {"Range": "bytes=5-", "If-Range": tag}, 200).body
            == b"x" + DATA[1:]
        )
        user.send("PUT", "/api/files/~/f", b"late", {"If-Match": tag}, 412)
        user.send("PUT", "/api/files/~/f", b"late", {"If-None-Match": "*"}, 412)

    def test_replacing_keeps_permissions_and_respects_locks(self):
        user = newcomer()
        path = user.folder / "f"
        path.write_text("root's")
        user.send("PUT", "/api/files/~/f", b"new", expect=403)
        os.chown(path, 7, user.uid)
        path.chmod(0o4760)
        os.setxattr(path, "user.note", b"kept")
        with open(path) as file:
            fcntl.flock(file, fcntl.LOCK_SH)
            user.send("PUT", "/api/files/~/f", b"new", expect=423)
        eventually(lambda: user.send("PUT", "/api/files/~/f", b"new", expect=0).status == 200)
        self.assertEqual(
            (path.read_text(), path.stat().st_uid, path.stat().st_mode & 0o7777, os.getxattr(path, "user.note")),
            ("new", 7, 0o760, b"kept"),
        )

    def test_an_interrupted_upload_leaves_the_old_file_and_nothing_else(self):
        user = newcomer()
        user.send("PUT", "/api/files/~/f", b"old")
        with user.begin("PUT", f"/api/files{user.home}/f", len(DATA), DATA[:-1]) as stream:
            stream.shutdown(1)
            self.assertNotIn(b" 20", stream.recv(12))
        self.assertEqual(((user.folder / "f").read_text(), os.listdir(user.folder)), ("old", ["f"]))

    def test_an_upload_goes_on_through_another_gateway_after_a_kill(self):
        user = newcomer()
        user.send("PUT", "/api/files/~/f", b"old")
        begin(user, "f", 1, expect=409)
        upload = begin(user, "f", len(DATA), replace="true")
        with another_gateway() as doomed:
            there = Caller(user.headers, doomed.address)
            there.send("PATCH", upload, DATA[:1000], part(0))
            with there.begin("PATCH", upload, len(DATA) - 1000, DATA[1000:5_000_000], part(1000)):
                eventually(lambda: max(file.stat().st_size for file in user.folder.iterdir()) > 1000)
                doomed.process.kill()
        offset = int(eventually(lambda: user.send("HEAD", upload, None, TUS, expect=0).headers["upload-offset"]))
        self.assertEqual(
            (offset > 1000, (user.folder / "f").read_text(), len(user.get("/api/list/~"))), (True, "old", 1)
        )
        newcomer().send("HEAD", upload, None, TUS, expect=404)
        user.send("PATCH", upload, b"x", part(0), expect=409)
        user.send("PATCH", upload, DATA[offset:], part(offset))
        self.assertTrue((user.folder / "f").read_bytes() == DATA)
        self.assertEqual(user.send("HEAD", upload, None, TUS).headers["upload-offset"], str(len(DATA)))

        begin(user, "empty", 0)
        upload = begin(user, "given-up", 5)
        user.send("PATCH", upload, b"too long", part(0), expect=413)
        user.send("DELETE", upload, expect=412)
        user.send("DELETE", upload, None, TUS)
        self.assertEqual(sorted(os.listdir(user.folder)), ["empty", "f"])

    def test_an_upload_is_cleared_from_a_moved_folder_and_forgotten_with_its_file(self):
        user = newcomer()
        user.send("POST", "/api/mkdir/~/d")
        unfinished, finished = begin(user, "d/f", 5), begin(user, "empty", 0)
        (user.folder / "d").rename(user.folder / "moved")
        user.send("DELETE", unfinished, None, TUS)
        self.assertEqual(os.listdir(user.folder / "moved"), [])
        (user.folder / "empty").unlink()
        user.send("HEAD", finished, None, TUS, expect=404)

    def test_a_file_that_is_rewritten_during_its_download_does_not_pass_for_whole(self):
        user, size = newcomer(), 64 << 20

        def download(mode):
            with open(user.folder / "f", "wb") as file:
                file.truncate(size)
            with user.begin("GET", f"/api/files{user.home}/f", 0, b"") as stream:
                response = http.client.HTTPResponse(stream)
                response.begin()
                with open(user.folder / "f", mode) as file:
                    file.write(b"new")
                return response.read()

        self.assertEqual(len(download("ab")), size)
        self.assertRaises((http.client.IncompleteRead, ConnectionError), download, "r+b")

    def test_a_folder_comes_as_a_zip_with_harmless_names(self):
        user = newcomer()
        user.send("POST", "/api/mkdir/~/d/empty?parents=true")
        user.send("PUT", "/api/files/~/d/large", DATA)
        user.send("PUT", "/api/files/~/d/..%5C..%5Cc:%C3%A9%FF%0A", b"odd")
        (user.folder / "d/a:b").touch()
        (user.folder / "d/a%3Ab").touch()
        (user.folder / "d/link").symlink_to("/etc/passwd")
        (user.folder / "d/closed").touch(0o600)
        with zipfile.ZipFile(io.BytesIO(user.send("GET", "/api/files/~/d").body)) as archive:
            self.assertEqual(
                sorted(archive.namelist()),
                ["LEFT OUT.txt", "d/", "d/..%5C..%5Cc%3Aé%FF%0A", "d/a%253Ab", "d/a%3Ab", "d/empty/", "d/large"],
            )
            self.assertTrue(archive.read("d/large") == DATA)
            self.assertEqual(
                sorted(line.split(":")[0] for line in archive.read("LEFT OUT.txt").decode().splitlines()),
                ["d/closed", "d/link"],
            )
