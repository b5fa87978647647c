"""One IgniteCluster, seen as its user sees it: through kubectl."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .kube import DEADLINE_SECONDS, Kube, eventually, expect

ROOT = Path(__file__).resolve().parents[3]
SAMPLES = ROOT / "deploy/samples"


def manifest(name: str, **spec: object) -> dict[str, Any]:
    return {"apiVersion": "firesteel.dev/v1", "kind": "IgniteCluster", "metadata": {"name": name}, "spec": spec}


@dataclass(frozen=True)
class Grid:
    kube: Kube
    name: str

    @property
    def resource(self) -> str:
        return f"ignitecluster/{self.name}"

    def status(self) -> Any:
        return self.kube.get(self.resource).get("status", {})

    def condition(self, kind: str) -> Any:
        return next((each for each in self.status().get("conditions", []) if each["type"] == kind), {})

    def losses(self) -> list[str]:
        return [loss["reason"] for loss in self.status().get("dataLosses", [])]

    def events(self, reason: str) -> list[Any]:
        selector = f"--field-selector=involvedObject.name={self.name},reason={reason}"
        return list(self.kube.get("events", selector)["items"])

    def pods(self) -> dict[str, Any]:
        found = self.kube.get("pods", f"--selector={self.status()['selector']}")["items"]
        return {pod["metadata"]["name"]: pod for pod in found}

    def pod_uids(self) -> dict[str, str]:
        return {name: pod["metadata"]["uid"] for name, pod in self.pods().items()}

    def pod_names(self, replicas: int) -> list[str]:
        return [f"{self.name}-{ordinal}" for ordinal in range(replicas)]

    def firesteel(self, *arguments: str, pod: int = 0) -> str:
        return self.kube("exec", f"{self.name}-{pod}", "--", "firesteel", *arguments)

    def own_status(self, pod: int = 0) -> Any:
        """What the nodes say, as opposed to what the operator says of them."""
        return json.loads(self.firesteel("status", "--json", pod=pod))

    def admin(self, pod: str, path: str) -> str:
        return self.kube("get", f"--raw=/api/v1/namespaces/{self.kube.namespace}/pods/{pod}:9400/proxy/{path}")

    def rest(self, query: str) -> Any:
        """The response of a REST command, through the clients' Service."""
        service = f"/api/v1/namespaces/{self.kube.namespace}/services/{self.name}:http"
        return json.loads(self.kube("get", f"--raw={service}/proxy/ignite?{query}"))["response"]

    def partitions_received(self) -> dict[str, str]:
        def count(pod: str) -> str:
            text = self.admin(pod, "metrics")
            return next(
                line for line in text.splitlines() if line.startswith("firesteel_rebalance_received_partitions")
            )

        return {pod: count(pod) for pod in self.pods()}

    def patch(self, *flags: str, **spec: object) -> None:
        self.kube("patch", self.resource, "--type=merge", f"--patch={json.dumps({'spec': spec})}", *flags)

    def scale(self, replicas: int) -> None:
        self.kube("scale", self.resource, f"--replicas={replicas}")

    def wait_until_ready(self, replicas: int) -> None:
        """Also checks that Ready meant what it promises at the moment when `kubectl wait` returned."""
        self.kube("wait", self.resource, "--for=condition=Ready", f"--timeout={DEADLINE_SECONDS}s")
        self._expect_at_rest(replicas)

    def force_delete(self, *ordinals: int) -> None:
        """Returns once the cluster is Ready with new pods in their places."""
        before, names = self.pod_uids(), [f"{self.name}-{ordinal}" for ordinal in ordinals]
        # kubectl waits by name, and so for ever if the StatefulSet is quick to make the next pod.
        self.kube("delete", "pod", *names, "--force", "--grace-period=0", "--wait=false")

        def recovered() -> bool:
            now = self.pod_uids()
            expect("replaced pods", [name for name in before if now.get(name) != before[name]], names)
            # Deleting a pod changes no generation, so for a moment Ready is still the one from before.
            self._expect_at_rest(len(before))
            status, own = self.status(), self.own_status()
            expect("the reported grid", status["clusterId"], own["clusterId"])
            expect("reported restarts", status["restartedPartitions"], own["restartedPartitions"])
            return True

        eventually(f"{', '.join(names)} to be replaced", recovered)
        self.wait_until_ready(len(before))

    def _expect_at_rest(self, replicas: int) -> None:
        names = self.pod_names(replicas)
        for own in [self.own_status(pod) for pod in range(replicas)]:
            expect("online nodes", [node["consistentId"] for node in own["nodes"] if node["online"]], names)
            expect("the baseline", [node["consistentId"] for node in own["nodes"] if node["inBaseline"]], names)
            expect("rebalancing", own["rebalancing"], False)
            expect("under-replicated partitions", own["underReplicatedPartitions"], 0)
        expect("pods", sorted(self.pods()), names)
        status = self.status()
        summary = (status["phase"], status["replicas"], status["readyReplicas"], status.get("baseline"))
        expect("phase, pods, ready pods and baseline in status", summary, ("Running", replicas, replicas, names))
