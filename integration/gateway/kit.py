"""Callers of the gateway that the test runner has started."""

import contextlib
import http.client
import itertools
import json
import os
import re
import socket
import subprocess
import time
from pathlib import Path
from types import SimpleNamespace

ADDRESS = os.environ["GATEWAY"].removeprefix("http://")
MOUNT = Path(os.environ["MOUNT"])
PASSWORD = "long enough"
numbers = itertools.count()


def dfs(*arguments, **options):
    return subprocess.run(
        [os.environ["DFS"], *arguments], check=True, stdout=subprocess.PIPE, text=True, **options
    ).stdout


def eventually(condition):
    deadline = time.monotonic() + 60
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.05)
    return value


class Caller:
    def __init__(self, headers=None, address=ADDRESS):
        self.headers, self.address = headers or {}, address

    def log_in(self, name, password=PASSWORD):
        reply = self.send("POST", "/api/login", {"name": name, "password": password}, expect=200)
        self.headers = {"Cookie": reply.headers["set-cookie"].split(";")[0], "X-Requested-With": "test"}
        self.name, self.uid, self.home = name, reply.json["uid"], reply.json["home"]
        self.folder = MOUNT / self.home[1:]
        return self

    def send(self, method, path, body=None, headers=None, expect=None):
        """A `~` in the path stands for the home."""
        headers = {
            **self.headers,
            **({"Content-Type": "application/json"} if isinstance(body, dict) else {}),
            **(headers or {}),
        }
        path = path.replace("/~", getattr(self, "home", ""))
        with contextlib.closing(http.client.HTTPConnection(self.address, timeout=120)) as connection:
            connection.request(method, path, json.dumps(body) if isinstance(body, dict) else body, headers)
            response = connection.getresponse()
            reply = SimpleNamespace(status=response.status, headers=response.headers, body=response.read(), json=None)
        assert reply.status == expect if expect else expect == 0 or reply.status < 300, (
            method,
            path,
            reply.status,
            reply.body[:300],
        )
        if reply.body and response.headers["content-type"] == "application/json":
            reply.json = json.loads(reply.body)
        return reply

    def get(self, path):
        return self.send("GET", path).json

    def begin(self, method, path, length, sent, headers=None):
        """Returns the socket of a request whose body is unfinished."""
        host, port = self.address.split(":")
        lines = {"Host": host, "Content-Length": length, **self.headers, **(headers or {})}
        head = f"{method} {path} HTTP/1.1\r\n" + "".join(f"{name}: {value}\r\n" for name, value in lines.items())
        stream = socket.create_connection((host, int(port)), timeout=120)
        stream.sendall(head.encode() + b"\r\n" + sent)
        return stream


def root():
    return Caller().log_in("root", os.environ["ROOT_PASSWORD"])


def newcomer():
    name = f"user{next(numbers)}"
    dfs("user", "add", name, "--password-stdin", input=PASSWORD)
    return Caller().log_in(name)


@contextlib.contextmanager
def another_gateway(*flags, listen="127.0.0.1:0", prefix=()):
    command = [*prefix, os.environ["DFS"], "gateway", "--listen", listen, *flags]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            found = next(filter(None, (re.search(r"serving (https?)://(\S+)/", line) for line in process.stderr)))
            yield SimpleNamespace(process=process, scheme=found[1], address=found[2])
        finally:
            process.terminate()
