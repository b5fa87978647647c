"""Times `firesteel snapshot` on a folder, with values that do not compress, and watches the memory that it takes."""

import json
import random
import re
import struct
import subprocess
import tempfile
import time
import urllib.request
from contextlib import suppress
from pathlib import Path
from typing import Any

from rig import Cluster, cluster

BATCH_BYTES = 512 << 10
LONG, BYTE_ARRAY = 4, 12


def post(grid: Cluster, path: str, body: bytes) -> Any:
    request = urllib.request.Request(f"http://{grid.admin}{path}", body, {"firesteel-api-version": "1"})
    with urllib.request.urlopen(request) as answer:
        return json.load(answer)


def fill(grid: Cluster, entries: int, value_bytes: int, backups: int) -> None:
    """Through the routes of a restore, which Python can feed much faster than pyignite can put."""
    caches = [{"name": "c", "persistent": False, "config": {"backups": backups}}]
    request = {"catalog": {"caches": caches, "types": [], "classNames": []}, "replace": False, "checkOnly": False}
    target = post(grid, "/v1/restore/prepare", json.dumps(request).encode())["targets"][0]
    head, step = struct.Struct("<IIQBqBi"), max(1, BATCH_BYTES // value_bytes)
    for first in range(0, entries, step):
        records = (
            head.pack(9, 5 + value_bytes, 0, LONG, key, BYTE_ARRAY, value_bytes) + random.randbytes(value_bytes)
            for key in range(first, min(first + step, entries))
        )
        post(grid, "/v1/restore/entries?cache={cache}&created={created}".format(**target), b"".join(records))


def anonymous_mib(pid: int) -> int:
    with suppress(OSError):
        if found := re.search(r"RssAnon:\s+(\d+)", Path(f"/proc/{pid}/status").read_text()):
            return int(found[1]) >> 10
    return 0


def timed(grid: Cluster, *arguments: str) -> None:
    before, started = max(map(anonymous_mib, grid.pids)), time.monotonic()
    node, command = before, 0
    with subprocess.Popen(["firesteel", "snapshot", *arguments, "--admin", grid.admin]) as process:
        while process.poll() is None:
            node, command = max(node, *map(anonymous_mib, grid.pids)), max(command, anonymous_mib(process.pid))
            time.sleep(0.02)
    if process.returncode != 0:
        raise SystemExit(process.returncode)
    seconds = time.monotonic() - started
    print(f"  {seconds:.1f} s; the command held {command} MiB, the fullest node {before} to {node} MiB", flush=True)


def measure(nodes: int, memory: str, flags: list[str], entries: int, value_bytes: int) -> None:
    print(f"== {nodes} x {memory} {flags}: {entries} entries of {value_bytes} bytes", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        with cluster(nodes, *flags, memory=memory) as grid:
            fill(grid, entries, value_bytes, backups=1)
            timed(grid, "create", folder, "s")
        with cluster(nodes, *flags, memory=memory) as grid:
            timed(grid, "restore", folder, "s")


if __name__ == "__main__":
    measure(3, "1Gi", [], 3_000_000, 100)
    measure(1, "256Mi", ["--persistence"], 1_000_000, 1000)
    measure(2, "1Gi", [], 3, 60 << 20)
