"""Faults that no Kubernetes API offers, and that the test can cause only on its own rig."""

import json
import os
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .kube import Kube, run


def signal_container(pod: Any, name: str) -> None:
    container = pod["status"]["containerStatuses"][0]["containerID"].removeprefix("containerd://")
    run("ctr", "--namespace=k8s.io", "tasks", "kill", f"--signal={name}", container)


def schedule(kube: Kube, pod: str) -> None:
    """In place of a frozen scheduler."""
    binding = {"apiVersion": "v1", "kind": "Binding", "metadata": {"name": pod}, "target": {"name": "rig"}}
    kube("create", "--filename=-", stdin=json.dumps(binding))


@contextmanager
def frozen(component: str) -> Iterator[None]:
    pid = int((Path(os.environ["KUBE_RIG_DIR"]) / f"{component}.pid").read_text())
    os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(pid, signal.SIGCONT)
