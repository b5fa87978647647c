"""kubectl and helm, pointed at the test's cluster and namespace."""

import json
import re
import select
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

T = TypeVar("T")

# Far above what any step takes, so that only a hang reaches it, even on a loaded machine.
DEADLINE_SECONDS = 240


class Failure(Exception):
    pass


def expect(what: str, found: object, wanted: object) -> None:
    if found != wanted:
        raise Failure(f"{what}: expected {wanted!r}, found {found!r}")


def eventually(what: str, look: Callable[[], T | None]) -> T:
    """Returns the first true result of `look`, which may raise Failure until then."""
    deadline, last = time.monotonic() + DEADLINE_SECONDS, "never true"
    while time.monotonic() < deadline:
        try:
            if result := look():
                return result
        except Failure as failure:
            last = str(failure)
        time.sleep(1)
    raise Failure(f"gave up waiting for {what}: {last}")


def run(*command: str, stdin: str = "") -> str:
    patience = DEADLINE_SECONDS + 30
    done = subprocess.run(command, input=stdin, capture_output=True, text=True, timeout=patience, check=False)
    if done.returncode != 0:
        raise Failure(f"`{' '.join(command)}` exited with {done.returncode}: {done.stdout}{done.stderr}")
    return done.stdout


@dataclass(frozen=True)
class Kube:
    kubeconfig: str
    namespace: str

    def command(self, *arguments: str) -> list[str]:
        return ["kubectl", "--kubeconfig", self.kubeconfig, "--namespace", self.namespace, *arguments]

    def __call__(self, *arguments: str, stdin: str = "") -> str:
        return run(*self.command(*arguments), stdin=stdin)

    def get(self, *arguments: str) -> Any:
        return json.loads(self("get", *arguments, "--output=json"))

    def apply(self, manifest: dict[str, Any], *flags: str) -> None:
        self("apply", "--filename=-", *flags, stdin=json.dumps(manifest))

    def helm(self, *arguments: str) -> str:
        return run("helm", "--kubeconfig", self.kubeconfig, "--namespace", self.namespace, *arguments)

    @staticmethod
    @contextmanager
    def refusal(reason: str) -> Iterator[None]:
        """Expects the command within to fail, and to say this."""
        try:
            yield
        except Failure as refusal:
            expect(f"{reason!r} is in {refusal}", reason in str(refusal), True)
        else:
            raise Failure(f"accepted what should be refused with {reason!r}")

    def attempt(self, *arguments: str) -> str:
        """For clean-ups and diagnoses, which go on after an error."""
        try:
            return self(*arguments)
        except (Failure, subprocess.TimeoutExpired) as failure:
            return f"{failure}\n"


class Tunnel:
    """`kubectl port-forward` or `kubectl proxy` on a free local port. These reach into any cluster."""

    def __init__(self, kube: Kube, *arguments: str) -> None:
        command = kube.command(*arguments)
        self._process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True)
        output = self._process.stdout
        assert output is not None
        line = output.readline() if select.select([output], [], [], 30)[0] else ""
        if not (found := re.search(r"127\.0\.0\.1:(\d+)", line)):
            self.close()
            raise Failure(f"`{' '.join(command)}` did not begin to listen")
        self.port = int(found[1])

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
