"""Names, the trash, snapshots, the history, quotas and users."""

import json
import os
import unittest
import urllib.request

from kit import ADDRESS, MOUNT, PASSWORD, Caller, eventually, newcomer, root


class Files(unittest.TestCase):
    def test_names_are_made_listed_found_moved_and_removed(self):
        user = newcomer()
        user.send("POST", "/api/mkdir/~/a/b", expect=404)
        user.send("POST", "/api/mkdir/~/a/b?parents=true", expect=201)
        user.send("PUT", "/api/files/~/a/b/Caf%C3%A9%20%5B1%5D%FF%0A?modified=1000", b"text", expect=201)
        stored = user.folder / os.fsdecode(b"a/b/Caf\xc3\xa9 [1]\xff\n")
        self.assertEqual((stored.read_text(), stored.stat().st_uid, stored.stat().st_mtime), ("text", user.uid, 1000))
        [entry] = user.get("/api/list/~/a/b")
        self.assertEqual((entry["name"], entry["size"]), ("Café [1]\\xff\\n", 4))
        self.assertEqual(user.get("/api/search/~?q=CAF%C3%89%20%5B1"), {"entries": [entry], "complete": True})
        user.send("PUT", "/api/files/~/taken", b"other")
        user.send("POST", f"/api/move{entry['path']}", {"to": f"{user.home}/taken"}, expect=409)
        user.send("POST", f"/api/move{entry['path']}", {"to": f"{user.home}/taken", "replace": True})
        self.assertEqual((user.folder / "taken").read_text(), "text")
        user.send("DELETE", "/api/files/~/a", expect=409)
        user.send("DELETE", "/api/files/~/a?recursive=true")
        self.assertEqual(os.listdir(user.folder), ["taken"])
        self.assertIn("missing field `to`", user.send("POST", "/api/move/~/taken", {}, expect=422).json["error"])

    def test_a_long_listing_is_whole(self):
        user = newcomer()
        for number in range(1200):
            (user.folder / str(number)).mkdir()
        self.assertEqual(sorted(int(entry["name"]) for entry in user.get("/api/list/~")), list(range(1200)))
        self.assertEqual(len(user.get("/api/list/~?limit=7")), 7)
        self.assertFalse(user.get("/api/search/~?q=*")["complete"])

    def test_the_trash_and_snapshots_give_back_what_was(self):
        user = newcomer()
        user.send("POST", "/api/mkdir/~/d")
        user.send("PUT", "/api/files/~/d/f", b"first")
        for name in ("one", "two"):
            user.send("POST", "/api/snapshots/~", {"name": name}, expect=201)
        user.send("POST", "/api/snapshots/~", {"name": "two"}, expect=400)
        user.send("PUT", "/api/files/~/d/f", b"second", expect=200)
        [version] = user.get("/api/versions/~/d/f")
        user.send("POST", f"/api/copy{version['entry']['path']}", {"to": f"{user.home}/old"})
        self.assertEqual((user.folder / "old").read_text(), "first")
        user.send("DELETE", "/api/snapshots/~?name=two")
        self.assertEqual([one["name"] for one in user.get("/api/snapshots/~")], ["one"])

        user.send("DELETE", "/api/files/~/d?recursive=true")
        [tree] = user.get("/api/trash/")["items"]
        user.send("POST", f"/api/trash{tree['path']}", {"id": tree["id"]})
        self.assertEqual((user.folder / "d/f").read_text(), "second")
        deeds = [(event["user"], event["event"]) for event in user.get("/api/history/~/d/f?limit=3")]
        self.assertEqual(deeds, [(user.name, deed) for deed in ("restored", "removed", "created")])
        self.assertEqual(user.send("DELETE", "/api/trash/").json, {"purged": 1})
        self.assertEqual(user.get("/api/trash/")["items"], [])

    def test_a_change_on_a_mount_is_streamed(self):
        user = newcomer()
        with urllib.request.urlopen(
            urllib.request.Request(f"http://{ADDRESS}/api/events{user.home}", headers=user.headers)
        ) as stream:
            messages = (json.loads(line[5:])["events"] for line in stream if line.startswith(b"data:"))
            next(messages)
            (user.folder / "new").touch()
            self.assertEqual(next(filter(None, messages))[0]["path"], f"{user.home}/new")

    def test_an_administrator_manages_users_and_sees_the_cluster(self):
        admin = root()
        admin.send("POST", "/api/users", {"name": "carol", "password": "short"}, expect=400)
        admin.send("POST", "/api/users", {"name": "carol", "password": PASSWORD}, expect=201)
        self.assertIn(
            "already",
            admin.send("POST", "/api/users", {"name": "carol", "password": PASSWORD}, expect=400).json["error"],
        )
        admin.send("PATCH", "/api/users/carol", {"quota": "1,5G"}, expect=400)
        admin.send("PATCH", "/api/users/carol", {"quota": "300K"})
        carol = Caller().log_in("carol")
        carol.send("PUT", "/api/files/~/fits", bytes(200_000))
        carol.send("PUT", "/api/files/~/more", bytes(200_000), expect=507)
        with carol.begin("PUT", f"/api/files{carol.home}/huge", 1 << 40, b"") as stream:
            self.assertIn(b" 507 ", stream.recv(100))
        self.assertEqual((carol.get("/api/quota/~")["used_bytes"], os.listdir(carol.folder)), (200_000, ["fits"]))
        self.assertEqual(admin.get("/api/cluster")["status"]["health"], "ok")
        eventually(
            lambda: sum(disk["written_bytes"] for disk in admin.get("/api/cluster")["status"]["blocks"]) >= 300_000
        )
        admin.send("DELETE", "/api/users/carol")
        carol.send("GET", "/api/me", expect=401)
        self.assertTrue((MOUNT / "home/carol/fits").exists())
