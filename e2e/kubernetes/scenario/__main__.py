"""Runs the steps until one fails, and then prints what is needed to see why."""

import argparse
import re
import secrets
import signal
import sys
import time
import traceback
from contextlib import ExitStack

from .kube import Kube
from .persistence import Persistence
from .steps import Scenario


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="e2e/kubernetes/run",
        description="Tests this tree's binaries on a private Kubernetes. With --kubeconfig and --image, tests an image "
        "on your cluster: it installs the CRD, a ClusterRole and two namespaces there, and removes them at the end.",
    )
    parser.add_argument("--kubeconfig", required=True, metavar="FILE", help="its current context is used")
    parser.add_argument("--image", required=True, metavar="NAME:TAG", help="an image that the cluster can pull")
    parser.add_argument(
        "--only",
        default="^(memory|persistence):",
        type=re.compile,
        metavar="REGEX",
        help="after the installation, run the steps whose names match; '.' is all of them. Those that begin 'memory:' "
        "need the ones before them, and 'persistence:' and 'volume faults:' do not [default: %(default)s]",
    )
    parser.add_argument("--rig", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if ":" not in arguments.image.rsplit("/", 1)[-1]:
        parser.error("--image needs a tag")
    return arguments


def diagnose(kube: Kube) -> None:
    def show(*arguments: str) -> None:
        print(f"\n===== kubectl -n {kube.namespace} {' '.join(arguments)}\n{kube.attempt(*arguments)}", end="")

    show("get", "igniteclusters,configmaps", "--output=yaml")
    show("get", "pods,statefulsets,persistentvolumeclaims", "--output=wide")
    show("get", "events", "--sort-by=.metadata.creationTimestamp")
    for pod in kube.attempt("get", "pods", "--output=name").splitlines():
        if pod.startswith("pod/"):
            show("logs", pod, "--tail=150")
            show("logs", pod, "--tail=40", "--previous")
            if pod.startswith(("pod/demo-", "pod/ledger-")):
                show("exec", pod, "--", "firesteel", "status")


def main() -> int:
    arguments = parse_arguments()
    # So that a test that is told to stop still cleans up.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    kube = Kube(arguments.kubeconfig, f"firesteel-e2e-{secrets.token_hex(3)}")
    passed = 0
    with ExitStack() as clean_up:
        scenario = Scenario(kube, arguments.image, clean_up, on_rig=arguments.rig)
        persistence = Persistence(kube, clean_up, on_rig=arguments.rig)
        groups = {"memory": scenario.steps(), "persistence": persistence.steps(), "volume faults": persistence.faults()}
        named = {f"{group}: {step.__name__.replace('_', ' ')}": step for group in groups for step in groups[group]}
        chosen = {name: step for name, step in named.items() if arguments.only.search(name)}
        if not chosen:
            sys.exit("\n".join(["--only matches none of these steps:", *named]))
        steps = {"helm installs the operator": scenario.helm_installs_the_operator, **chosen}
        for name, step in steps.items():
            start = time.monotonic()
            try:
                step()
            except Exception:  # noqa: BLE001 - whatever went wrong, the pods' logs must be shown before they go
                failure = traceback.format_exc()
                diagnose(scenario.operator)
                diagnose(kube)
                print(f"\nFAILED: {name}\n{failure}", flush=True)
                break
            passed += 1
            print(f"ok {time.monotonic() - start:5.1f} s  {name}", flush=True)
    failed = int(passed < len(steps))
    print(f"kubernetes: {passed} passed, {failed} failed, {len(steps) - passed - failed} skipped")
    return failed


if __name__ == "__main__":
    sys.exit(main())
