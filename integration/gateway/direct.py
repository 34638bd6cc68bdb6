"""What the API lets a browser do with stripes, and downloads that wait. No block server is called from here."""

import base64
import io
import os
import unittest
import zipfile

from kit import Caller, another_gateway, dfs, eventually, newcomer

MIB = 1 << 20
TUS = {"Tus-Resumable": "1.0.0"}
# The BLAKE3 of 128 KiB of the letter a.
DIGEST = "2e84161bbff3c0150f3530b6a21304961d50c49477ce7c3030bf0067b1d9582e"
KNOWN = b"a" * MIB
RUN = {"offset": 0, "len": MIB, "digests": [DIGEST] * 8}


def begin(user, path, length=MIB, query=""):
    """Returns where the upload's runs go."""
    metadata = f"path {base64.b64encode(path.replace('~', user.home).encode()).decode()}"
    headers = TUS | {"Upload-Length": str(length), "Upload-Metadata": metadata}
    return user.send("POST", f"/api/uploads{query}", None, headers).headers["location"] + "/runs"


def share(owner, visitor, **terms):
    made = owner.send("POST", "/api/shares", {"path": owner.home, "user": visitor.name, **terms})
    return made.json["id"]


def gather(user, path, query=""):
    made = user.send("POST", f"/api/gather{path}{query}").json["id"]
    return eventually(
        lambda: next(
            (one for one in user.get("/api/gatherings") if one["id"] == made and one["state"] != "gathering"), None
        )
    )


class Direct(unittest.TestCase):
    def test_a_stripe_that_was_not_stored_or_is_anothers_is_not_committed(self):
        alice, bob = newcomer(), newcomer()
        runs = begin(alice, "~/new")
        named = {"stripes": [alice.send("POST", runs, RUN).json["stripe"]]}
        self.assertIn("not known to be stored", alice.send("PUT", runs, named, expect=400).json["error"])
        for method, body in (("GET", None), ("POST", RUN), ("PUT", named)):
            bob.send(method, runs, body, expect=404)
        self.assertIn("no such stripe", bob.send("PUT", begin(bob, "~/new"), named, expect=400).json["error"])
        alice.send("PUT", runs, {"stripes": ["zz"]}, expect=400)
        alice.send("POST", runs, {"offset": 1, "len": MIB}, expect=413)
        alice.send("POST", runs, {"offset": 2**64 - 1, "len": MIB}, expect=413)
        alice.send("POST", begin(alice, "~/long", 9 * MIB), {"offset": 0, "len": 9 * MIB}, expect=400)
        self.assertEqual(alice.get(runs)["offset"], 0)
        self.assertFalse((alice.folder / "new").exists())

    def test_one_user_can_reserve_only_so_many_stripes(self):
        alice, bob = newcomer(), newcomer()
        runs = begin(alice, "~/new")
        self.assertEqual([alice.send("POST", runs, RUN).status for _ in range(50)], [200] * 48 + [204] * 2)
        bob.send("POST", begin(bob, "~/new"), RUN, expect=200)

    def test_a_digest_finds_only_the_callers_own_bytes(self):
        alice, bob = newcomer(), newcomer()
        for user in (alice, bob):
            dfs("policy", "set", user.folder, "--dedup", "on")
        alice.send("PUT", "/api/files/~/first", KNOWN)
        self.assertEqual(bob.send("POST", begin(bob, "~/guess"), RUN).json["wanted"], [[0, MIB]])
        lent = begin(bob, "/guess", query=f"?share={share(alice, bob, write=True)}")
        bob.send("POST", lent, RUN, expect=204)

        runs = begin(alice, "~/second", 2 * MIB)
        for digests in ([], [DIGEST] * 9, ["00"] * 8):
            alice.send("POST", runs, RUN | {"digests": digests}, expect=400)
        first, second = (alice.send("POST", runs, RUN | {"offset": offset}).json for offset in (0, MIB))
        self.assertEqual((first["wanted"], first["pass"]), ([], None))
        self.assertIn(
            "file ends at 0", alice.send("PUT", runs, {"stripes": [second["stripe"]]}, expect=400).json["error"]
        )
        alice.send("PUT", runs, {"stripes": [first["stripe"]]})
        alice.send("PUT", runs, {"stripes": [first["stripe"]]}, expect=400)
        alice.send("PUT", runs, {"stripes": [second["stripe"]]})
        self.assertEqual((alice.folder / "second").read_bytes(), 2 * KNOWN)

        # There is room for either upload, but not for both.
        dfs("quota", "set", alice.folder, "--bytes", "4500K")
        both = [begin(alice, f"~/{name}") for name in ("third", "fourth")]
        named = [{"stripes": [alice.send("POST", runs, RUN).json["stripe"]]} for runs in both]
        alice.send("PUT", both[0], named[0])
        alice.send("PUT", both[1], named[1], expect=507)

    def test_bytes_that_trickle_through_the_gateway_are_recognised_later(self):
        alice = newcomer()
        dfs("policy", "set", alice.folder, "--dedup", "on", "--encrypt", "on")
        runs, chunk = begin(alice, "~/slow"), MIB // 8
        headers = TUS | {"Content-Type": "application/offset+octet-stream", "Upload-Offset": 0}
        data = os.urandom(chunk) + KNOWN[:chunk] + os.urandom(MIB - 2 * chunk)
        with alice.begin("PATCH", runs.removesuffix("/runs"), MIB, data[: chunk + 1000], headers) as stream:
            # Asking closes a handle of the file, which ends the run that is being written.
            eventually(lambda: alice.get(runs)["offset"] >= chunk)
            stream.sendall(data[chunk + 1000 :])
            self.assertIn(b" 204 ", stream.recv(100))
        self.assertEqual((alice.folder / "slow").read_bytes(), data)
        alice.send("POST", begin(alice, "~/again"), RUN, expect=200)

    def test_grants_are_only_for_plain_bytes_of_a_file_that_the_caller_may_read(self):
        alice, bob = newcomer(), newcomer()
        alice.send("PUT", "/api/files/~/plain", KNOWN)
        located = alice.get("/api/stripes/~/plain")
        self.assertEqual([(part["len"], len(part["pass"]["servers"])) for part in located["parts"]], [(MIB, 3)])
        bob.send("GET", f"/api/stripes{alice.home}/plain", expect=403)
        bob.send("GET", f"/api/stripes/plain?share={share(alice, bob)}", expect=200)
        link = alice.send("POST", "/api/shares", {"path": alice.home}).json["key"]
        Caller().send("GET", f"/api/stripes/plain?share={link}", expect=401)
        alice.send("PUT", "/api/files/~/plain", KNOWN)
        alice.send("GET", f"/api/stripes/~/plain?tag={located['tag']}", expect=412)

        dfs("policy", "set", bob.folder, "--encrypt", "on")
        bob.send("POST", begin(bob, "~/new"), RUN, expect=204)
        bob.send("PUT", "/api/files/~/secret", KNOWN)
        self.assertEqual(bob.get("/api/stripes/~/secret")["parts"], [{"offset": 0, "len": MIB}])

    def test_a_gathering_is_its_users_alone_and_ends_with_the_right_to_read(self):
        alice, bob, data = newcomer(), newcomer(), os.urandom(MIB)
        alice.send("PUT", "/api/files/~/file", data)
        bob.send("POST", f"/api/gather{alice.home}/file", expect=403)
        tree = f"/api/gatherings/{gather(alice, '/~')['id']}"
        with zipfile.ZipFile(io.BytesIO(alice.send("GET", tree).body)) as archive:
            self.assertIn(data, [archive.read(name) for name in archive.namelist()])
        for method in ("GET", "DELETE"):
            bob.send(method, tree, expect=404)
        self.assertEqual(bob.get("/api/gatherings"), [])
        lent = share(alice, bob)
        file = f"/api/gatherings/{gather(bob, '/file', f'?share={lent}')['id']}"
        self.assertEqual(bob.send("GET", file).body, data)
        alice.send("DELETE", f"/api/shares/{lent}")
        bob.send("GET", file, expect=404)

    def test_the_spool_is_bounded(self):
        alice = newcomer()
        for name, size in (("large", 3 * MIB), ("small", MIB)):
            alice.send("PUT", f"/api/files/~/{name}", os.urandom(size))
        with another_gateway("--spool-size", "4M") as gateway:
            there = Caller(address=gateway.address).log_in(alice.name)
            self.assertIn("--spool-size", there.send("POST", "/api/gather/~/large", expect=507).json["error"])
            failed = gather(there, "/~")
            self.assertEqual((failed["state"], failed["spooled"]), ("failed", 0))
            self.assertIn("--spool-size", failed["error"])
            there.send("GET", f"/api/gatherings/{failed['id']}", expect=409)
            self.assertEqual(gather(there, "/~/small")["state"], "ready")
