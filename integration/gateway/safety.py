"""Strangers, other users, other sites, shares, and input past the limits."""

import json
import os
import re
import ssl
import subprocess
import time
import unittest
import urllib.request
from pathlib import Path

from kit import MOUNT, PASSWORD, Caller, another_gateway, dfs, eventually, newcomer, root

TUS = {"Tus-Resumable": "1.0.0"}


def operations():
    for path, methods in Caller().get("/api/openapi.json")["paths"].items():
        yield from ((method.upper(), path, about) for method, about in methods.items())


def login_record(user):
    return next((MOUNT / ".dfs-gateway" / str(user.uid)).glob("login-*"))


class Safety(unittest.TestCase):
    def test_the_description_has_every_route_and_each_refuses_strangers_and_other_sites(self):
        source = (Path(os.environ["REPOSITORY"]) / "gateway/src/api/mod.rs").read_text()
        handlers = re.findall(r"\b(?:get|put|post|patch|delete|head|options)\(\w+::\w+\)", source)
        self.assertEqual(len(handlers), len(list(operations())))
        rider = Caller({"Cookie": newcomer().headers["Cookie"]})
        for method, path, about in operations():
            if "security" not in about:
                path = re.sub(r"{\w+}", "x", path)
                Caller().send(method, path, None, TUS, expect=401)
                Caller({"Authorization": "Bearer 0.guess"}).send(method, path, None, TUS, expect=401)
                if method not in ("GET", "HEAD"):
                    rider.send(method, path, None, TUS, expect=403)
        Caller().send(
            "POST", "/api/login", json.dumps({"name": "a", "password": "b"}), {"Content-Type": "text/plain"}, 415
        )

    def test_another_user_gets_nothing_of_a_home(self):
        alice, bob = newcomer(), newcomer()
        alice.send("POST", "/api/mkdir/~/secret")
        alice.send("PUT", "/api/files/~/secret/f", b"text")
        alice.send("POST", "/api/snapshots/~/secret", {"name": "s"})
        alice.send("DELETE", "/api/files/~/secret/f")
        bodies = {
            "move": {"to": f"{bob.home}/x"},
            "copy": {"to": f"{bob.home}/x"},
            "snapshots": {"name": "t"},
            "trash": {},
        }
        for method, path, _ in operations():
            for place in ("secret", "secret/.snapshots/s/f") if "{path}" in path else ():
                body = bodies.get(path.split("/")[2]) if method == "POST" else None
                bob.send(method, path.replace("/{path}", f"{alice.home}/{place}") + "?q=f&name=s", body, expect=403)
        for path in ("trash/", "history/", "search/?q=secret"):
            self.assertNotIn(b"secret", bob.send("GET", f"/api/{path}").body)
        bob.send("GET", "/api/list/.dfs-gateway", expect=403)
        bob.send("POST", "/api/shares", {"path": f"{alice.home}/secret"}, expect=403)
        for method, path in [
            ("GET", "cluster"),
            ("POST", "users"),
            ("PATCH", f"users/{alice.name}"),
            ("DELETE", f"users/{alice.name}"),
        ]:
            bob.send(method, f"/api/{path}", expect=403)
        with another_gateway("--admins", bob.name) as other:
            Caller(bob.headers, other.address).get("/api/cluster")
            Caller(bob.headers, other.address).send("GET", f"/api/list{alice.home}", expect=403)
            Caller(root().headers, other.address).send("GET", "/api/me", expect=401)

    def test_logins_and_tokens_end(self):
        user = newcomer()
        wrong = [
            Caller().send("POST", "/api/login", {"name": name, "password": "guess"}, expect=401).body
            for name in (user.name, "nobody", "root", "../x")
        ]
        self.assertEqual(len(set(wrong)), 1)
        cookie = (
            Caller().send("POST", "/api/login", {"name": newcomer().name, "password": PASSWORD}).headers["set-cookie"]
        )
        self.assertIn("; HttpOnly; SameSite=Strict", cookie)

        path = login_record(user)
        record = json.loads(path.read_text())
        self.assertNotIn(user.headers["Cookie"].split(".")[1], f"{path}{record}")
        self.assertAlmostEqual(record["expires"] - record["created"], 3600, delta=1)
        path.write_text(json.dumps({**record, "expires": record["expires"] - 1000}, separators=(",", ":")))
        user.get("/api/me?background=true")
        self.assertLess(json.loads(path.read_text())["expires"], record["expires"])
        user.get("/api/me")
        self.assertGreaterEqual(json.loads(path.read_text())["expires"], record["expires"])
        path.write_text(json.dumps({**record, "expires": int(time.time()) - 1}))
        user.send("GET", "/api/me", expect=401)
        user.log_in(user.name).send("POST", "/api/logout")
        user.send("GET", "/api/me", expect=401)

        user.log_in(user.name)
        tokens = [
            user.send("POST", "/api/tokens", {"name": "script", **more}).json for more in ({}, {}, {"expires_in": "1s"})
        ]
        removed, kept, brief = (Caller({"Authorization": f"Bearer {token['token']}"}) for token in tokens)
        user.send("DELETE", f"/api/tokens/{tokens[0]['id']}")
        removed.send("GET", "/api/me", expect=401)
        eventually(lambda: brief.send("GET", "/api/me", expect=0).status == 401)
        kept.send("POST", f"/api/mkdir{user.home}/made")
        user.send("POST", "/api/password", {"old": "not this one", "new": "another password"}, expect=403)
        user.send("POST", "/api/password", {"old": PASSWORD, "new": "another password"})
        kept.send("GET", "/api/me", expect=401)
        user.send("GET", "/api/me", expect=401)
        Caller().send("POST", "/api/login", {"name": user.name, "password": PASSWORD}, expect=401)
        user.log_in(user.name, "another password")
        dfs("user", "remove", user.name, "--yes")
        eventually(lambda: user.send("GET", "/api/me", expect=0).status == 401)

    def test_a_share_lends_one_tree_and_no_more(self):
        alice, bob, stranger = newcomer(), newcomer(), Caller()
        alice.send("POST", "/api/mkdir/~/d")
        for name in ("secret", "d/f", "d/earlier"):
            alice.send("PUT", f"/api/files/~/{name}", name.encode())
        alice.send("POST", "/api/snapshots/~/d", {"name": "s"})
        (alice.folder / "d/up").symlink_to("../secret")
        (alice.folder / "d/absolute").symlink_to(f"{alice.home}/secret")

        def share(name, **more):
            return alice.send("POST", "/api/shares", {"path": f"{alice.home}/{name}", **more}, expect=201).json

        link, view, edit = share("d"), share("d", user=bob.name), share("d", user=bob.name, write=True)
        for caller, key in [(stranger, link["key"]), (bob, view["id"]), (bob, edit["id"])]:
            self.assertEqual(caller.send("GET", f"/api/files/f?share={key}").body, b"d/f")
            for way_out in ("../secret", "%2e%2e%2fsecret", "up", "absolute", ".snapshots/s/earlier"):
                caller.send("GET", f"/api/files/{way_out}?share={key}", expect=404)
        stranger.send("PUT", f"/api/files/new?share={link['key']}", b"", expect=403)
        stranger.send("GET", f"/api/files/f?share={link['id']}", expect=401)
        newcomer().send("GET", f"/api/files/f?share={view['id']}", expect=404)
        bob.send("DELETE", f"/api/files/f?share={view['id']}", expect=403)
        bob.send("GET", f"/api/history/?share={edit['id']}", expect=403)
        bob.send("PUT", f"/api/files/new?share={edit['id']}", b"bob's")
        bob.send("POST", f"/api/move/new?share={edit['id']}", {"to": "/../../moved"})
        self.assertEqual(
            ((alice.folder / "d/moved").read_text(), alice.get("/api/history/~/d/moved")[0]["user"]),
            ("bob's", bob.name),
        )

        one = share("d/f", user=bob.name, write=True)["id"]
        bob.send("PUT", f"/api/files/?share={one}", b"edited")
        self.assertEqual(bob.send("GET", f"/api/files/?share={one}").body, b"edited")
        self.assertGreaterEqual(bob.send("GET", f"/api/files/../earlier?share={one}", expect=0).status, 403)
        (alice.folder / "d/f").unlink()
        (alice.folder / "d/f").symlink_to("../secret")
        bob.send("GET", f"/api/files/?share={one}", expect=404)

        brief = share("d", expires_in="1s")["key"]
        eventually(lambda: stranger.send("GET", f"/api/list/?share={brief}", expect=0).status == 404)
        bob.send("DELETE", f"/api/shares/{link['id']}", expect=404)
        alice.send("DELETE", f"/api/shares/{view['id']}")
        bob.send("GET", f"/api/list/?share={view['id']}", expect=404)
        self.assertEqual({it["id"] for it in bob.get("/api/shares")["received"]}, {edit["id"], one})
        (alice.folder / "d").rename(alice.folder / "elsewhere")
        alice.send("POST", "/api/mkdir/~/d")
        stranger.send("GET", f"/api/list/?share={link['key']}", expect=404)

    def test_a_link_follows_a_save_but_not_a_later_file_of_that_name(self):
        user = newcomer()
        user.send("PUT", "/api/files/~/scan", b"first")
        key = user.send("POST", "/api/shares", {"path": f"{user.home}/scan"}).json["key"]
        user.send("PUT", "/api/files/~/scan", b"saved")
        self.assertEqual(Caller().send("GET", f"/api/files/?share={key}").body, b"saved")
        user.send("DELETE", "/api/files/~/scan")
        Caller().send("GET", f"/api/files/?share={key}", expect=404)
        user.send("PUT", "/api/files/~/scan", b"another")
        Caller().send("GET", f"/api/files/?share={key}", expect=404)

    def test_no_rename_turns_a_share_or_an_upload_on_another_file(self):
        alice, bob, team = newcomer(), newcomer(), MOUNT / "team"
        team.mkdir()
        team.chmod(0o777)
        for path in ("/team/shared", "/team/secret", "/~/private"):
            alice.send("PUT", f"/api/files{path}", b"old")
        share = alice.send("POST", "/api/shares", {"path": "/team/shared", "user": bob.name, "write": True}).json["id"]
        bob.send("PUT", f"/api/files/?share={share}", b"new")
        with bob.begin("PUT", f"/api/files/?share={share}", 3, b"", {"Expect": "100-continue"}) as stream:
            self.assertIn(b" 100 ", stream.recv(100))
            (team / "shared").unlink()
            (team / "shared").symlink_to(f"{alice.home}/private")
            stream.sendall(b"bad")
            self.assertIn(b" 404 ", stream.recv(100))
        self.assertEqual((alice.folder / "private").read_text(), "old")
        (team / "secret").rename(team / "shared")
        bob.send("GET", f"/api/files/?share={share}", expect=404)

        (team / "shared").chmod(0o666)
        upload = bob.send(
            "POST", "/api/uploads", None, {**TUS, "Upload-Length": 3, "Upload-Metadata": "path L3RlYW0veA=="}
        ).headers["location"]
        (team / "shared").rename(next(team.glob(".dfs-partial-*")))
        bob.send("HEAD", upload, None, TUS, expect=404)
        bob.send("DELETE", upload, None, TUS)
        self.assertEqual([file.read_text() for file in team.iterdir()], ["old"])

    def test_what_users_store_is_never_a_page_or_a_header(self):
        user = newcomer()
        for name, kind in [
            ("a.html", "text/plain"),
            ("a.svg", "image/svg+xml"),
            ("a.js", "text/plain"),
            ("%22%0D%0AX-Evil:%201%FF", "application/octet-stream"),
        ]:
            user.send("PUT", f"/api/files/~/{name}", b"<script>alert(1)</script>")
            headers = user.send("GET", f"/api/files/~/{name}").headers
            self.assertEqual(
                (headers["content-type"], headers["x-content-type-options"], headers["x-evil"]), (kind, "nosniff", None)
            )
            self.assertRegex(
                headers["content-disposition"], r"""^attachment; filename="[\w .-]+"; filename\*=UTF-8''[\w%.-]+$"""
            )
            self.assertTrue(
                headers["content-security-policy"].startswith("sandbox allow-downloads; default-src 'none'")
            )
        self.assertNotIn("'unsafe-", Caller().send("GET", "/").headers["content-security-policy"])

    def test_input_past_the_limits_is_refused(self):
        Caller().send("POST", "/api/login", {"name": "a", "password": "x" * 70_000}, expect=413)
        Caller().send("GET", "/", None, {f"X-{number}": "y" for number in range(200)}, expect=431)
        newcomer().send("POST", "/api/tokens", {"name": "x", "expires_in": f"{2**64 - 1}s 1000ms"}, expect=400)
        newcomer().send("GET", "/api/stat/" + "a/" * 3000, expect=400)
        with another_gateway() as other:
            caller = Caller(address=other.address)
            idle = [
                caller.begin("POST", "/api/login", 9, b"", {"Content-Type": "application/json"}) for _ in range(512)
            ]
            with self.assertRaises(ConnectionError):
                caller.send("GET", "/")
            for stream in idle:
                stream.close()

    def test_beyond_loopback_there_is_only_tls(self):
        private = ["unshare", "--net", "sh", "-c", 'ip link set lo up; exec "$@"', "-"]
        with another_gateway("--data", "kept", listen="0.0.0.0:0", prefix=private) as other:
            self.assertEqual(other.scheme, "https")
        with another_gateway("--certificate", "kept/tls.pem") as other:
            context, user = ssl.create_default_context(cafile="kept/tls.pem"), newcomer()
            body, headers = (
                json.dumps({"name": user.name, "password": PASSWORD}).encode(),
                {"Content-Type": "application/json"},
            )
            request = urllib.request.Request(
                f"https://localhost:{other.address.split(':')[1]}/api/login", body, headers
            )
            with urllib.request.urlopen(request, context=context) as response:
                self.assertRegex(response.headers["set-cookie"], "^__Host-.*; Secure")
        Path("bad.pem").write_text("no certificate")
        with self.assertRaises(subprocess.CalledProcessError):
            dfs("gateway", "--certificate", "bad.pem", stderr=subprocess.DEVNULL)
