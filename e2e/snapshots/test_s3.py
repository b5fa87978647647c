"""`firesteel snapshot` against S3. What does not depend on the storage is tested by `cargo test -p firesteel`."""

import hashlib
import json
import os
import pty
import random
import signal
import subprocess
import threading
import unittest
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from subprocess import PIPE
from typing import ClassVar

from pyignite import GenericObjectMeta
from pyignite.datatypes import IntObject, String

from rig import DEADLINE_SECONDS, INSTANCE_KEY, KEYS, Cluster, Storage, cluster

Person = GenericObjectMeta("Person", (), {}, schema={"name": String, "age": IntObject})
PEOPLE = 500
# More than two files' worth, so that one of the two nodes writes several.
BLOBS = {key: random.Random(key).randbytes(200_000) for key in range(100)}


class S3(unittest.TestCase):
    storage: ClassVar[Storage]
    source: ClassVar[Cluster]

    @classmethod
    def setUpClass(cls) -> None:
        cls.storage = Storage()
        cls.source = cls.enterClassContext(cluster(2, "--persistence"))
        people = {key: Person(name=f"person {key}", age=key) for key in range(PEOPLE)}
        cls.source.client.create_cache("people").put_all(people)
        blobs = cls.source.client.create_cache("blobs")
        for key, blob in BLOBS.items():
            blobs.put(key, blob)

    def setUp(self) -> None:
        self.bucket = f"bucket-{hashlib.sha256(self.id().encode()).hexdigest()[:8]}"
        self.location = f"s3://{self.bucket}/my grid/daily"
        self.variables = {"PATH": os.environ["PATH"], "TERM": "xterm"} | self.storage.variables | KEYS
        self.storage.fault = None
        self.storage.client.create_bucket(Bucket=self.bucket)
        self.storage.requests.clear()

    def command(self, action: str, *arguments: str) -> list[str]:
        admin = ["--admin", self.source.admin] if action == "create" else []
        return ["firesteel", "snapshot", action, self.location, *arguments, *admin]

    def snapshot(self, action: str, *arguments: str, fails_with: str | None = None) -> str:
        command = self.command(action, *arguments)
        done = subprocess.run(command, env=self.variables, capture_output=True, text=True, timeout=DEADLINE_SECONDS)
        self.assertEqual(done.returncode, 0 if fails_with is None else 1, done)
        self.assertIn(fails_with or "", done.stderr)
        self.assertNotIn(KEYS["AWS_SECRET_ACCESS_KEY"], done.stdout + done.stderr)
        return done.stdout + done.stderr

    def states(self) -> dict[str, str]:
        return {found["name"]: found["state"] for found in json.loads(self.snapshot("list", "--json"))}

    @contextmanager
    def stalled_before(self, file: str, command: list[str]) -> Iterator["subprocess.Popen[str]"]:
        """Runs the command up to its request for such a file, and lets it go on afterwards."""
        reached, resume = threading.Event(), threading.Event()

        def stall(method: str, path: str) -> None:
            if method == "PUT" and file in path:
                reached.set()
                resume.wait(DEADLINE_SECONDS)

        self.storage.fault = stall
        process = subprocess.Popen(command, env=self.variables, stdout=PIPE, stderr=PIPE, text=True)
        self.enterContext(process)
        self.addCleanup(process.kill)
        try:
            self.assertTrue(reached.wait(DEADLINE_SECONDS))
            yield process
        finally:
            self.storage.fault = None
            resume.set()

    def test_a_snapshot_is_restored_at_another_size_through_a_storage_that_fails_every_first_try(self) -> None:
        seen: set[tuple[str, str]] = set()

        def fail_once(method: str, path: str) -> str | None:
            is_new = (method, path) not in seen
            seen.add((method, path))
            return "503 Slow Down" if is_new else None

        self.storage.fault = fail_once
        self.assertIn("2 caches, 600 entries", self.snapshot("create", "monday"))
        self.assertEqual(self.states(), {"monday": "complete"})
        self.assertIn("is sound", self.snapshot("verify", "monday"))
        self.snapshot("create", "monday", fails_with="is taken")
        with cluster(3) as target:
            self.snapshot("restore", "monday", "--admin", target.admin)
            # This client has never seen the type, so it has to get it from the cluster.
            people = {key: (it.name, it.age) for key, it in target.client.get_cache("people").scan()}
            self.assertEqual(people, {key: (f"person {key}", key) for key in range(PEOPLE)})
            blobs = target.client.get_cache("blobs")
            self.assertTrue(all(bytes(blobs.get(key)) == blob for key, blob in BLOBS.items()))
        self.storage.fault = None
        self.assertGreaterEqual(sum("/monday/data/" in key for key in self.storage.keys(self.bucket)), 5)
        self.snapshot("delete", "monday")
        self.assertEqual(self.storage.keys(self.bucket), [])

    def test_objects_have_the_manifests_checksums_and_damaged_ones_are_named(self) -> None:
        self.snapshot("create", "s")
        s3 = self.storage.client

        def at(path: str) -> dict[str, str]:
            return {"Bucket": self.bucket, "Key": f"my grid/daily/s/{path}"}

        def read(path: str) -> bytes:
            return bytes(s3.get_object(**at(path))["Body"].read())

        files = [file for cache in json.loads(read("manifest.json"))["snapshot"]["caches"] for file in cache["files"]]
        for file in files:
            self.assertEqual(hashlib.sha256(read(file["path"])).hexdigest(), file["sha256"])
        missing, cut, changed = (file["path"] for file in files[:3])
        s3.delete_object(**at(missing))
        s3.put_object(**at(cut), Body=read(cut)[:10])
        s3.put_object(**at(changed), Body=read(changed)[::-1])
        report = self.snapshot("verify", "s", fails_with="is damaged")
        for line in (f"{missing}: it is missing", f"{cut}: it has 10 bytes", f"{changed}: its checksum does not match"):
            self.assertIn(line, report)

    def test_a_refused_write_fails_the_snapshot_and_leaves_nothing(self) -> None:
        for file in ("data/000002.lz4", "manifest.json"):

            def refuse(method: str, path: str, file: str = file) -> str | None:
                return "403 Forbidden" if method == "PUT" and path.endswith(file) else None

            self.storage.fault = refuse
            self.snapshot("create", "s", fails_with=f"cannot write {self.location}/s/{file}")
            self.assertEqual(self.storage.keys(self.bucket), [])

    def test_a_snapshot_is_unfinished_until_its_manifest_is_there(self) -> None:
        with self.stalled_before("manifest.json", self.command("create", "s")) as process:
            self.assertEqual(self.states(), {"s": "unfinished"})
            self.snapshot("restore", "s", "--admin", self.source.admin, fails_with="has no manifest.json")
        self.assertEqual(process.wait(DEADLINE_SECONDS), 0)
        self.assertEqual(self.states(), {"s": "complete"})

    def test_a_snapshot_that_is_deleted_just_before_its_manifest_lands_fails(self) -> None:
        with self.stalled_before("manifest.json", self.command("create", "s")) as process:
            self.snapshot("delete", "s")
        self.assertIn("was deleted while it was being written", process.communicate(timeout=DEADLINE_SECONDS)[1])
        self.assertEqual(self.storage.keys(self.bucket), [])

    def test_an_interrupted_snapshot_leaves_nothing_and_frees_the_cluster(self) -> None:
        with self.stalled_before("/data/", self.command("create", "s")) as process:
            process.send_signal(signal.SIGINT)
        self.assertIn("interrupted", process.communicate(timeout=DEADLINE_SECONDS)[1])
        self.assertEqual(self.storage.keys(self.bucket), [])
        self.snapshot("create")
        self.assertRegex("".join(self.states()), r"^\d{8}T\d{6}Z$")

    def test_a_missing_bucket_is_not_an_empty_one(self) -> None:
        self.location = "s3://no-such-bucket"
        self.snapshot("list", fails_with="NoSuchBucket")
        self.snapshot("create", "s", fails_with="NoSuchBucket")

    def test_the_metadata_service_is_asked_only_on_request(self) -> None:
        self.variables = {name: value for name, value in self.variables.items() if name not in KEYS}
        self.snapshot("list", fails_with="no credentials for S3")
        self.assertEqual(self.storage.requests, [])
        self.snapshot("list", "--s3-instance-credentials")
        self.assertIn(INSTANCE_KEY, self.storage.requests[-1][1])

    def test_a_terminal_shows_a_progress_bar(self) -> None:
        ours, theirs = pty.openpty()
        self.addCleanup(os.close, ours)
        shown = b""
        with subprocess.Popen(self.command("create", "s"), env=self.variables, stdout=theirs, stderr=theirs) as process:
            os.close(theirs)
            # Reading fails once the other end is closed.
            with suppress(OSError):
                while chunk := os.read(ours, 4096):
                    shown += chunk
        self.assertEqual(process.returncode, 0)
        self.assertRegex(shown.decode(), r"Saving +\[[=> ]+\] \d+/600 entries")


if __name__ == "__main__":
    unittest.main()
