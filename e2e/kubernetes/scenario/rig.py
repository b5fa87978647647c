"""Faults that no Kubernetes API offers, and that the test can cause only on its own rig."""

import os
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .kube import run


def signal_container(pod: Any, name: str) -> None:
    container = pod["status"]["containerStatuses"][0]["containerID"].removeprefix("containerd://")
    run("ctr", "--namespace=k8s.io", "tasks", "kill", f"--signal={name}", container)


@contextmanager
def api_server_frozen() -> Iterator[None]:
    pid = int((Path(os.environ["KUBE_RIG_DIR"]) / "apiserver.pid").read_text())
    os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(pid, signal.SIGCONT)
