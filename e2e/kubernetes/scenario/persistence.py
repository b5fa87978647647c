"""The steps with a persistent cluster. Any of them can run alone: each finds or makes a cluster with data in it."""

import json
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from . import rig, workload
from .grid import SAMPLES, Grid, manifest
from .kube import Failure, Kube, eventually, expect

ENTRIES = 4096
MIRRORED = workload.Dataset("mirrored", backups=1, entries=ENTRIES)
SINGLE = workload.Dataset("single", backups=0, entries=ENTRIES)
# Longer than the operator and the nodes wait for a deleted pod's process, after which they might act.
PATIENCE_SECONDS = 13


class Persistence:
    def __init__(self, kube: Kube, clean_up: ExitStack, *, on_rig: bool) -> None:
        self.kube, self.on_rig, self.grid = kube, on_rig, Grid(kube, "ledger")
        self.route = (workload.by_name if on_rig else workload.by_port_forward)(kube, self.grid.name)
        self.writes: dict[workload.Dataset, workload.Writes] = {}
        self.cluster_id = ""
        clean_up.callback(self._stop_writes)

    def steps(self) -> list[Callable[[], None]]:
        return [
            self.the_sample_becomes_ready_on_volumes,
            self.what_cannot_change_is_refused,
            self.deleting_all_pods_brings_back_the_data,
            self.a_changed_log_mode_rolls_one_pod_at_a_time,
            self.a_stop_comes_back_smaller_and_retires_a_volume,
            self.a_new_resource_finds_the_retained_data,
            self.volumes_that_are_not_retained_go_with_the_resource,
        ]

    def faults(self) -> list[Callable[[], None]]:
        on_rig: list[Callable[[], None]] = [self.empty_pods_found_nothing_while_retained_volumes_are_away]
        return [
            self.a_majority_that_is_away_is_awaited,
            *(on_rig if self.on_rig else []),
            self.a_deleted_claim_is_drained_and_replaced,
            self.a_lost_volume_is_reported_and_nothing_is_reset,
            self.losing_most_volumes_re_forms_the_group,
        ]

    def the_sample_becomes_ready_on_volumes(self) -> None:
        self._given(3)
        asked = {name: claim["spec"]["resources"]["requests"] for name, claim in self._claims().items()}
        expect("claims", asked, {f"data-{pod}": {"storage": "10Gi"} for pod in self.grid.pod_names(3)})
        expect("persistent", self.grid.own_status()["persistent"], True)

    def what_cannot_change_is_refused(self) -> None:
        self._given(3)
        for change, reason in (
            (None, "persistence.enabled cannot change"),
            ({"enabled": False}, "persistence.enabled cannot change"),
            ({"size": "20Gi"}, "size cannot change"),
            ({"storageClassName": "fast"}, "storageClassName cannot change"),
            ({"walMode": "none"}, "Unsupported value"),
        ):
            with self.kube.refusal(reason):
                self.grid.patch("--dry-run=server", persistence=change)
        self.grid.patch("--dry-run=server", persistence={"walMode": "fsync", "retain": False})

        self.kube.apply(manifest("plain", replicas=0, persistence={"size": "1Gi"}))
        plain = Grid(self.kube, "plain")
        plain.patch("--dry-run=server", persistence={"size": 1 << 31, "storageClassName": "fast"})
        with self.kube.refusal("persistence.enabled cannot change"):
            plain.patch("--dry-run=server", persistence={"enabled": True})
        self.kube("delete", plain.resource)

        # Another application's claim is neither mounted nor, at a later scale-in, deleted.
        spec = {"accessModes": ["ReadWriteOnce"], "storageClassName": "", "resources": {"requests": {"storage": "1Gi"}}}
        claim = {"apiVersion": "v1", "kind": "PersistentVolumeClaim", "metadata": {"name": "data-db-0"}, "spec": spec}
        self.kube.apply(claim)
        self.kube.apply(manifest("db", replicas=1, persistence={"enabled": True}))
        taken = Grid(self.kube, "db")
        eventually("the claim to be refused", lambda: "Claim data-db-0" in taken.condition("Ready").get("message", ""))
        expect("its pods", taken.pods(), {})
        self.kube("delete", taken.resource, "persistentvolumeclaim/data-db-0")

    def deleting_all_pods_brings_back_the_data(self) -> None:
        self._given(3)
        claims, changes = self._claim_uids(), len(self.grid.events("ChangingBaseline"))
        with self._writing():
            self.grid.force_delete(0, 1, 2)
            if self.on_rig:
                # Even a force-deleted pod gets SIGTERM. These get no chance to act on it.
                self._writes_go_on()
                for pod in self.grid.pods().values():
                    rig.signal_container(pod, "SIGSTOP")
                self.grid.force_delete(0, 1, 2)
        expect("claims", self._claim_uids(), claims)
        expect("changes of the baseline", len(self.grid.events("ChangingBaseline")), changes)

    def a_changed_log_mode_rolls_one_pod_at_a_time(self) -> None:
        self._given(3)
        before = self.grid.pod_uids()
        with self._writing():
            self.grid.patch(persistence={"walMode": "fsync"})
            self.grid.wait_until_ready(3)
        expect("pods that were not replaced", before.items() & self.grid.pod_uids().items(), set())
        pods = [pod for _, pod in sorted(self.grid.pods().items(), reverse=True)]
        expect("modes", [pod["spec"]["containers"][0]["args"][-1] for pod in pods], ["fsync"] * 3)
        times = []
        for pod in pods:
            ready = next(each for each in pod["status"]["conditions"] if each["type"] == "Ready")
            times += [pod["metadata"]["creationTimestamp"], ready["lastTransitionTime"]]
        expect("each pod was ready before the next was made", times, sorted(times))

    def a_stop_comes_back_smaller_and_retires_a_volume(self) -> None:
        self._given(3)
        claims = self._claim_uids()
        self._stop()
        expect("claims while stopped", self._claim_uids(), claims)
        self.grid.scale(2)
        self.grid.wait_until_ready(2)
        retired = claims.pop("data-ledger-2")
        eventually("the volume to be retired", lambda: self._claim_uids() == claims)
        self._expect_all_data()
        with self._writing():
            self.grid.scale(3)
            self.grid.wait_until_ready(3)
        expect("the retired volume is back", retired in self._claim_uids().values(), False)

    def a_new_resource_finds_the_retained_data(self) -> None:
        self._given(3)
        claims = self._claim_uids()
        self._delete_resource()
        self._create(replicas=3)
        self.grid.wait_until_ready(3)
        expect("claims", self._claim_uids(), claims)
        self._expect_all_data()

    def a_majority_that_is_away_is_awaited(self) -> None:
        self._given(3)
        generation, away = self.grid.own_status()["generation"], ["ledger-1", "ledger-2"]
        with self._no_new_pods():
            self.kube("delete", "pod", *away)
            eventually("both to be awaited", lambda: self.grid.status().get("awaitedNodes") == away)
            time.sleep(PATIENCE_SECONDS)
            ready = self.grid.condition("Ready")
            print(f"    {ready['message']}")
            expect("the reason", ready["reason"], "WaitingForVolumes")
        self.grid.wait_until_ready(3)
        expect("the generation", self.grid.own_status()["generation"], generation)
        self._expect_all_data()

    def empty_pods_found_nothing_while_retained_volumes_are_away(self) -> None:
        self._given(3)
        self._delete_resource()
        with rig.frozen("scheduler"):
            self._create(replicas=4)
            eventually("the new pod to be made", lambda: self.kube("get", "pod/ledger-3"))
            rig.schedule(self.kube, "ledger-3")

            def refrains() -> bool:
                node = json.loads(self.grid.admin("ledger-3", "v1/node"))
                if node["joined"]:
                    raise AssertionError("an empty pod founded a second grid")
                return "has a volume" in (node["waitingFor"] or "")

            eventually("the empty pod to wait for the volumes", refrains)
            expect("awaited", self.grid.status()["awaitedNodes"], self.grid.pod_names(3))
        self.grid.wait_until_ready(4)
        self._expect_all_data()

    def a_deleted_claim_is_drained_and_replaced(self) -> None:
        self._given(3)
        old = self._claim_uids()["data-ledger-1"]
        with self._writing():
            self.kube("delete", "persistentvolumeclaim/data-ledger-1", "--wait=false")
            eventually("a new claim", lambda: self._claim_uids().get("data-ledger-1", old) != old)
            self.grid.wait_until_ready(3)

    def a_lost_volume_is_reported_and_nothing_is_reset(self) -> None:
        self._given(3)
        with self._no_new_pods():
            self.kube("delete", "pod/ledger-1")
            eventually("the pod to be awaited", lambda: self.grid.status().get("awaitedNodes") == ["ledger-1"])
            expect("losses while the volume exists", self.grid.losses(), [])
            self.kube("delete", "persistentvolumeclaim/data-ledger-1")
        self.grid.wait_until_ready(3)
        expect("losses", self.grid.losses(), ["PartitionsLost"])
        expect("Degraded", self.grid.condition("Degraded")["reason"], "PartitionsLost")
        lost = self.grid.status()["lostPartitions"]
        expect(f"{lost} partitions are the third of one table", 300 < lost < 380, True)
        self.writes[MIRRORED].read_back(self.route)

        self.grid.scale(2)
        eventually("the scale-in to be refused", lambda: self.grid.condition("Ready")["reason"] == "PartitionsLost")
        expect("restarted partitions", self.grid.own_status()["restartedPartitions"], 0)
        self.grid.firesteel("reset-lost")
        self.grid.wait_until_ready(2)
        self.writes[MIRRORED].read_back(self.route)
        self._discard()

    def losing_most_volumes_re_forms_the_group(self) -> None:
        self._given(3)
        generation, entries = self.grid.own_status()["generation"], workload.size(self.route, MIRRORED) or 0
        self._stop()
        self.kube("delete", "persistentvolumeclaim", "data-ledger-0", "data-ledger-1")
        self.grid.scale(3)
        self.grid.wait_until_ready(3)
        own = self.grid.own_status()
        expect("the grid", (own["clusterId"], own["generation"]), (self.cluster_id, generation + 1))
        expect("losses", self.grid.losses(), ["PartitionsLost"])
        self.grid.firesteel("reset-lost")
        left = workload.size(self.route, MIRRORED) or 0
        expect(f"{left} of {entries} entries are about two thirds", 0.6 < left / entries < 0.73, True)
        self._discard()

    def volumes_that_are_not_retained_go_with_the_resource(self) -> None:
        def owners() -> list[int]:
            return [len(claim["metadata"].get("ownerReferences", [])) for claim in self._claims().values()]

        self._given(3)
        self.grid.patch(persistence={"retain": False})
        eventually("the claims to be owned", lambda: set(owners()) == {1})
        self._stop()
        for retain in (True, False):
            self.grid.patch(persistence={"retain": retain})
            eventually("the claims to follow", lambda: set(owners()) == {int(not retain)})  # noqa: B023 - called at once
        self._delete_resource()
        eventually("the claims to go", lambda: not self._claims())
        self.writes.clear()

    def _given(self, replicas: int) -> None:
        """A Ready cluster of this size, with both caches loaded."""
        if self.writes:
            self.grid.scale(replicas)
            self.grid.wait_until_ready(replicas)
            return
        self.kube("apply", f"--filename={SAMPLES}/persistent.yaml")
        self.grid.wait_until_ready(replicas)
        self.cluster_id = self.grid.status()["clusterId"]
        for dataset in (MIRRORED, SINGLE):
            workload.load(self.route, dataset)
            self.writes[dataset] = workload.Writes([self.route], dataset)

    def _create(self, replicas: int) -> None:
        self.kube.apply(manifest(self.grid.name, replicas=replicas, persistence={"enabled": True}))

    def _stop(self) -> None:
        self.grid.scale(0)
        eventually("the cluster to stop", lambda: self.grid.status()["phase"] == "Stopped")

    def _delete_resource(self) -> None:
        selector = self.grid.status()["selector"]
        self.kube("delete", self.grid.resource)
        kinds = "pods,statefulsets,services,configmaps,serviceaccounts,roles,rolebindings"
        eventually("its objects to go", lambda: not self.kube.get(kinds, f"--selector={selector}")["items"])

    def _discard(self) -> None:
        """After a step that has lost data."""
        self._delete_resource()
        self.kube("delete", "persistentvolumeclaim", *self._claims())
        self.writes.clear()

    def _claims(self) -> dict[str, Any]:
        found = self.kube.get("persistentvolumeclaims", f"--selector=app.kubernetes.io/instance={self.grid.name}")
        return {claim["metadata"]["name"]: claim for claim in found["items"]}

    def _claim_uids(self) -> dict[str, str]:
        return {name: claim["metadata"]["uid"] for name, claim in self._claims().items()}

    @contextmanager
    def _no_new_pods(self) -> Iterator[None]:
        """Stands in for a machine that is down, or a volume that is slow to attach."""
        self.kube("create", "quota", "no-pods", "--hard=pods=0")
        eventually("the quota to count", lambda: self.kube.get("quota/no-pods")["status"].get("used"))
        yield
        self.kube("delete", "quota/no-pods")
        # Spares the wait for the StatefulSet's next attempt.
        self.kube("annotate", f"statefulset/{self.grid.name}", f"nudged={time.time()}", "--overwrite")

    @contextmanager
    def _writing(self) -> Iterator[None]:
        """Writes to both caches throughout, and then checks that nothing acknowledged is lost."""
        for writes in self.writes.values():
            writes.start()
        self._writes_go_on()
        yield
        self._writes_go_on()
        self._stop_writes()
        for dataset, writes in self.writes.items():
            print(f"    backups={dataset.backups}: {writes.summary()}")
        self._expect_all_data()

    def _writes_go_on(self) -> None:
        for writes in self.writes.values():
            writes.go_on()

    def _stop_writes(self) -> None:
        for writes in self.writes.values():
            writes.stop()

    def _expect_all_data(self) -> None:
        if self.grid.status()["clusterId"] != self.cluster_id:
            raise Failure(f"grid {self.cluster_id} was replaced")
        for writes in self.writes.values():
            writes.read_back(self.route)
        self.grid.firesteel("verify")
        expect("reported losses", self.grid.losses(), [])
