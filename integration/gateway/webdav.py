"""WebDAV, by other people's clients and by hand."""

import base64
import fcntl
import os
import shutil
import subprocess
import unittest
from pathlib import Path
from xml.etree import ElementTree

from kit import ADDRESS, PASSWORD, Caller, eventually, newcomer

LOCK = b'<lockinfo xmlns="DAV:"><lockscope><exclusive/></lockscope><locktype><write/></locktype></lockinfo>'


def basic(user, password=PASSWORD):
    caller = Caller({"Authorization": "Basic " + base64.b64encode(f"{user.name}:{password}".encode()).decode()})
    caller.home = user.home
    return caller


def is_free(path):
    with open(path) as file:
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        fcntl.flock(file, fcntl.LOCK_UN)
    return True


class WebDav(unittest.TestCase):
    def test_litmus(self):
        user = newcomer()
        said = subprocess.run(
            ["litmus", "-k", f"http://{ADDRESS}/dav{user.home}/", user.name, PASSWORD],
            capture_output=True,
            text=True,
            errors="replace",
        ).stdout
        self.assertEqual((said.count(" 0 failed. 100.0%"), "skipped" in said.lower()), (5, False), said)

    def test_rclone_syncs_a_source_tree_both_ways(self):
        user = newcomer()
        shutil.copytree(Path(os.environ["REPOSITORY"]) / "client", "tree")
        Path("tree/odd name %20 & <é>#?.txt").write_bytes(os.urandom(5_000_000))
        secret = subprocess.check_output(["rclone", "obscure", PASSWORD], text=True).strip()

        def rclone(*arguments):
            flags = [
                f"--webdav-url=http://{ADDRESS}/dav{user.home}",
                f"--webdav-user={user.name}",
                f"--webdav-pass={secret}",
            ]
            subprocess.run(["rclone", "-q", "--config=", "--retries=1", *flags, *arguments], check=True)

        rclone("sync", "tree", ":webdav:tree")
        subprocess.run(["diff", "-r", "tree", user.folder / "tree"], check=True)
        shutil.rmtree(user.folder / "tree/examples")
        (user.folder / "tree/Cargo.toml").write_text("changed on the mount")
        rclone("sync", ":webdav:tree", "tree")
        rclone("check", "--download", "tree", ":webdav:tree")
        self.assertEqual(
            (Path("tree/Cargo.toml").read_text(), Path("tree/examples").exists()), ("changed on the mount", False)
        )

    def test_locks_are_the_filesystems(self):
        user = newcomer()
        dav, path = basic(user), user.folder / "f"
        token = dav.send("LOCK", "/dav/~/f", LOCK, expect=201).headers["lock-token"]
        self.assertFalse(is_free(path))
        dav.send("PUT", "/dav/~/f", b"no token", expect=423)
        user.send("PUT", "/api/files/~/f", b"no token", expect=423)
        dav.send("PUT", "/dav/~/f", b"saved", {"If": f"({token})"})
        self.assertEqual((path.read_text(), is_free(path)), ("saved", False))
        dav.send("UNLOCK", "/dav/~/f", None, {"Lock-Token": token})
        self.assertTrue(is_free(path))
        with open(path) as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            for method, body in [("LOCK", LOCK), ("PUT", b"x"), ("DELETE", None)]:
                dav.send(method, "/dav/~/f", body, expect=423)
            fcntl.flock(file, fcntl.LOCK_UN)
        dav.send("LOCK", "/dav/~/f", LOCK, {"Timeout": "Second-1"})
        eventually(lambda: is_free(path))

    def test_a_copy_or_a_move_that_fails_leaves_its_destination(self):
        user = newcomer()
        dav, onto = basic(user), {"Destination": f"/dav{user.home}/kept"}
        for name in ("kept", "new"):
            dav.send("MKCOL", f"/dav/~/{name}")
            dav.send("PUT", f"/dav/~/{name}/{name}", b"bytes")
        (user.folder / "new/closed").touch(0o600)
        dav.send("COPY", "/dav/~/new", None, onto, expect=403)
        (user.folder / "link").symlink_to("kept")
        dav.send("MOVE", "/dav/~/link", None, onto, expect=403)
        (user.folder / "sticky").mkdir()
        (user.folder / "sticky").chmod(0o1777)
        (user.folder / "sticky/theirs").touch()
        dav.send("MOVE", "/dav/~/sticky/theirs", None, onto, expect=403)
        self.assertEqual((os.listdir(user.folder / "kept"), len(os.listdir(user.folder))), (["kept"], 4))
        dav.send("MOVE", "/dav/~/new", None, onto, expect=204)
        self.assertEqual(sorted(os.listdir(user.folder / "kept")), ["closed", "new"])

    def test_an_xattr_is_never_markup_in_a_listing(self):
        user = newcomer()
        user.send("PUT", "/api/files/~/f", b"")
        os.setxattr(user.folder / "f", "user.dav.a", b'[null,null,"a<b","x"]')
        os.setxattr(user.folder / "f", "user.dav.b", b'[null,null,"a<b","<sound/>"]')
        names = b'<propfind xmlns="DAV:"><propname/></propfind>'
        for body in (None, names):
            listing = ElementTree.fromstring(basic(user).send("PROPFIND", "/dav/~", body, {"Depth": "1"}).body)
            self.assertIn("sound", [element.tag for element in listing.iter()])

    def test_each_user_has_their_own_rights_and_loses_nothing_by_mistake(self):
        alice, bob = newcomer(), newcomer()
        dav = basic(alice, alice.send("POST", "/api/tokens", {"name": "phone"}).json["token"])
        dav.send("MKCOL", "/dav/~/d")
        dav.send("PUT", "/dav/~/d/f.html", b"old")
        self.assertIn("sandbox", dav.send("GET", "/dav/~/d/f.html").headers["content-security-policy"])
        self.assertIn(b"/dav/home/", dav.send("PROPFIND", "/dav/", None, {"Depth": "1"}).body)
        for stranger in (Caller(), basic(alice, "a wrong guess"), Caller(alice.headers)):
            self.assertIn("Basic", stranger.send("PROPFIND", "/dav/", expect=401).headers["www-authenticate"])
        for method in ("GET", "PROPFIND", "PUT", "DELETE"):
            basic(bob).send(method, f"/dav{alice.home}/d/f.html", expect=403)
        basic(bob).send("LOCK", "/dav/home", LOCK, expect=403)

        dav.send("MOVE", "/dav/~/d/f.html", None, {"Destination": f"/dav{alice.home}/d"}, expect=403)
        (alice.folder / "link").symlink_to("d/f.html")
        (alice.folder / "closed").touch(0o600)
        for source in ("link", "closed"):
            dav.send("COPY", f"/dav/~/{source}", None, {"Destination": f"/dav{alice.home}/d/f.html"}, expect=403)
        basic(bob).send("PROPFIND", f"/dav{alice.home}", None, {"Depth": "1"}, expect=403)
        dav.send("MKCOL", "/dav/~/loop")
        (alice.folder / "loop/self").symlink_to(".")
        dav.send("COPY", "/dav/~/loop", None, {"Destination": f"/dav{alice.home}/copy"})
        self.assertTrue((alice.folder / "copy/self").is_symlink())
        dav.send("PUT", "/dav/~/d/f.html", iter([b"short"]), {"X-Expected-Entity-Length": 9}, expect=403)
        with dav.begin("PUT", f"/dav{alice.home}/d/f.html", 9, b"short") as stream:
            stream.shutdown(1)
            self.assertNotIn(b" 20", stream.recv(12))
        self.assertEqual(((alice.folder / "d/f.html").read_text(), os.listdir(alice.folder / "d")), ("old", ["f.html"]))
        dav.send("PROPFIND", "/dav/~", b"<a>" * 20_000, expect=413)
        dav.send("PROPFIND", "/dav/~", b'<!DOCTYPE a [<!ENTITY b "c">]><a/>', expect=413)
        dav.send("PROPFIND", "/dav/~", None, {"Depth": "infinity", "X-Litmus": "x"}, expect=501)
