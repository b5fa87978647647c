"""What the tests run against, all on loopback: an S3 that can be made to fail, and nodes."""

import json
import logging
import signal
import socket
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from wsgiref.types import StartResponse, WSGIEnvironment

import boto3
from moto.moto_server.werkzeug_app import create_backend_app
from pyignite import Client
from werkzeug.serving import make_server

DEADLINE_SECONDS = 120
KEYS = {"AWS_ACCESS_KEY_ID": "test-key", "AWS_SECRET_ACCESS_KEY": "test-secret"}
INSTANCE_KEY = "instance-key"

# Sees each request's method and path first. It may wait, and may return a status with which to fail the request.
Fault = Callable[[str, str], str | None]


class Storage:
    """moto's S3. The same port plays the metadata service, so no test can reach a real one."""

    def __init__(self) -> None:
        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        self.fault: Fault | None = None
        # The path and the Authorization header of each.
        self.requests: list[tuple[str, str]] = []
        self._moto = create_backend_app("s3")
        server = make_server("127.0.0.1", 0, self._serve, threaded=True)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.port}"
        self.variables = {"AWS_ENDPOINT_URL": url, "AWS_METADATA_ENDPOINT": url}
        keys = {name.lower(): value for name, value in KEYS.items()}
        self.client = boto3.client("s3", endpoint_url=url, region_name="us-east-1", **keys)

    def keys(self, bucket: str) -> list[str]:
        return [found["Key"] for found in self.client.list_objects_v2(Bucket=bucket).get("Contents", [])]

    def _serve(self, request: WSGIEnvironment, respond: StartResponse) -> Iterable[bytes]:
        path = request["PATH_INFO"]
        self.requests.append((path, request.get("HTTP_AUTHORIZATION", "")))
        if path.startswith("/latest/"):
            respond("200 OK", [])
            credentials = {"AccessKeyId": INSTANCE_KEY, "SecretAccessKey": "s", "Token": "t"}
            answer = json.dumps(credentials | {"Expiration": "2200-01-01T00:00:00Z"})
            return [answer.encode() if path.endswith("/role") else b"role"]
        status = self.fault(request["REQUEST_METHOD"], path) if self.fault else None
        if status is None:
            return self._moto(request, respond)
        request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0))
        respond(status, [])
        return [b"<Error><Code>Planted</Code></Error>"]


@dataclass
class Cluster:
    admin: str
    client: Client
    pids: list[int]


def until(what: str, holds: Callable[[], bool]) -> None:
    deadline = time.monotonic() + DEADLINE_SECONDS
    while not holds():
        if time.monotonic() > deadline:
            raise TimeoutError(f"still not true: {what}")
        time.sleep(0.05)


def reserve_port(stack: ExitStack) -> int:
    """A socket that is bound and does not listen keeps the port from strangers, and lets a node bind it."""
    holder = stack.enter_context(socket.socket())
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind(("127.0.0.1", 0))
    return int(holder.getsockname()[1])


@contextmanager
def cluster(size: int, *flags: str, memory: str = "256Mi") -> Iterator[Cluster]:
    with ExitStack() as stack:
        ports = [{kind: reserve_port(stack) for kind in ("client", "peer", "admin")} for _ in range(size)]
        seeds = ",".join(f"127.0.0.1:{node['peer']}" for node in ports)
        processes = []
        for node in ports:
            folder = stack.enter_context(tempfile.TemporaryDirectory())
            command = ["firesteel", "node", "--seeds", seeds, "--data-dir", folder, "--memory", memory, *flags]
            command += [f"--{kind}-port={port}" for kind, port in node.items()]
            process = stack.enter_context(subprocess.Popen([*command, "--log-level=error"]))
            processes.append(process)
            stack.callback(process.kill)
        # All stop before the first is killed, so that none reports the loss of the others.
        for process in processes:
            stack.callback(process.send_signal, signal.SIGSTOP)

        def is_whole(admin: int) -> bool:
            command = ["firesteel", "status", "--json", f"--admin=127.0.0.1:{admin}"]
            status = subprocess.run(command, capture_output=True, check=False)
            return status.returncode == 0 and sum(n["inBaseline"] for n in json.loads(status.stdout)["nodes"]) == size

        def accepts(port: int) -> bool:
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", port)) == 0

        until("the cluster is whole", lambda: all(is_whole(it["admin"]) and accepts(it["client"]) for it in ports))
        client = Client(timeout=DEADLINE_SECONDS, handshake_timeout=DEADLINE_SECONDS, partition_aware=False)
        stack.enter_context(client.connect("127.0.0.1", ports[0]["client"]))
        yield Cluster(f"127.0.0.1:{ports[-1]['admin']}", client, [process.pid for process in processes])
