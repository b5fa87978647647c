"""The installation, and the steps with a memory-only cluster. Each builds on the cluster that the one before left."""

import json
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace

from . import rig, workload
from .grid import ROOT, SAMPLES, Grid, manifest
from .kube import DEADLINE_SECONDS, Failure, Kube, eventually, expect
from .prometheus import Prometheus

CRD = "customresourcedefinition/igniteclusters.firesteel.dev"
RELEASE = "firesteel-e2e"
# The operator looks at a settled cluster every 10 s.
IDLE_SECONDS = 12
# Longer than the deadline of any call that a node makes to the API server.
OUTAGE_SECONDS = 8
ORDERS = workload.Dataset("orders", backups=1, entries=100_000)
# Enough to put some into every partition.
FEW = replace(ORDERS, entries=2048)


class Scenario:
    prometheus: Prometheus
    entries: int

    def __init__(self, kube: Kube, image: str, clean_up: ExitStack, *, on_rig: bool) -> None:
        self.kube, self.image, self.clean_up, self.on_rig = kube, image, clean_up, on_rig
        # On the rig both ways are used: the first for loading, each for writing, and the last for reading back.
        self.routes = [workload.by_name(kube, "demo")] if on_rig else []
        self.routes.append(workload.by_port_forward(kube, "demo"))
        self.operator = Kube(kube.kubeconfig, f"{kube.namespace}-operator")
        self.grid, self.writes = Grid(kube, "demo"), workload.Writes(self.routes, ORDERS)

    def steps(self) -> list[Callable[[], None]]:
        faults: list[Callable[[], None]] = [
            self.the_grid_serves_without_the_api_server,
            self.a_majority_that_dies_without_a_word_is_re_formed,
            self.restarting_all_containers_founds_one_new_grid,
        ]
        return [
            self.three_replicas_become_ready,
            self.pyignite_loads_100_000_entries,
            self.scaling_to_5_changes_the_baseline_once,
            self.a_force_deleted_pod_takes_its_old_seat,
            self.scaling_to_3_changes_the_baseline_once,
            self.every_acknowledged_write_reads_back,
            self.prometheus_has_scraped_nodes_and_operator,
            self.nothing_is_written_at_rest,
            self.bad_resources_are_refused,
            self.nodes_have_only_the_rights_of_discovery,
            self.a_changed_template_rolls_without_loss,
            self.deleting_most_pods_ends_ready_with_any_loss_reported,
            self.deleting_all_pods_ends_ready_with_the_loss_reported,
            *(faults if self.on_rig else []),
            self.zero_replicas_stop_the_cluster,
        ]

    def helm_installs_the_operator(self) -> None:
        if self.kube("get", CRD, "--ignore-not-found"):
            raise Failure("this cluster has the IgniteCluster CRD already, and the test would disturb its operator")
        self.clean_up.callback(self.kube.attempt, "delete", CRD, "--ignore-not-found")
        for kube in (self.operator, self.kube):
            kube("create", "namespace", kube.namespace)
            self.clean_up.callback(kube.attempt, "delete", "namespace", kube.namespace, "--wait=false")
            kube("label", "namespace", kube.namespace, "pod-security.kubernetes.io/enforce=restricted")
        repository, tag = self.image.rsplit(":", 1)
        values = f"--set-string=image.repository={repository},image.tag={tag}"
        self.clean_up.callback(self.operator.helm, "uninstall", RELEASE, "--ignore-not-found")
        chart = str(ROOT / "charts/firesteel-operator")
        self.operator.helm("install", RELEASE, chart, values, "--wait", f"--timeout={DEADLINE_SECONDS}s")
        self.prometheus = self.clean_up.enter_context(closing(Prometheus(self.kube)))
        self.prometheus.scrape(self.operator)

    def three_replicas_become_ready(self) -> None:
        self.kube("apply", f"--filename={SAMPLES}/minimal.yaml")
        self.grid.wait_until_ready(3)
        expect("the pinned image", self.grid.status()["defaultImage"], self.image)
        self._expect_baseline_changes(1)
        self.prometheus.scrape(self.kube)
        for kube, pods in ((self.kube, "demo-0"), (self.operator, f"deployment/{RELEASE}-firesteel-operator")):
            levels = {json.loads(line)["level"] for line in kube("logs", pods).splitlines()}
            expect(f"{pods} logs JSON at INFO", "INFO" in levels, True)

    def pyignite_loads_100_000_entries(self) -> None:
        workload.load(self.routes[0], ORDERS)
        expect("entries that REST counts", self.grid.rest(f"cmd=size&cacheName={ORDERS.cache}"), ORDERS.entries)
        self._start_writes()

    def scaling_to_5_changes_the_baseline_once(self) -> None:
        before = self.grid.pod_uids()
        self.grid.scale(5)
        self.grid.wait_until_ready(5)
        self._expect_baseline_changes(2)
        expect("the first pods were kept", before.items() <= self.grid.pod_uids().items(), True)
        expect("nodes without data", [node for node in self.grid.own_status()["nodes"] if not node["copies"]], [])
        self.prometheus.scrape(self.kube)
        self.writes.go_on()

    def a_force_deleted_pod_takes_its_old_seat(self) -> None:
        before, received = self.grid.own_status(), self.grid.partitions_received()
        # The metadata group's leader is the hardest one to lose.
        victim = before["leader"]
        self.grid.force_delete(int(victim.removeprefix("demo-")))
        self._expect_baseline_changes(2)
        after = self.grid.own_status()
        for figure in ("primaryPartitions", "copies"):
            expect(figure, [node[figure] for node in after["nodes"]], [node[figure] for node in before["nodes"]])
        expect("copies made on other nodes", self.grid.partitions_received() | {victim: ""}, received | {victim: ""})
        self.writes.go_on()

    def scaling_to_3_changes_the_baseline_once(self) -> None:
        self.grid.scale(3)
        self.grid.wait_until_ready(3)
        self._expect_baseline_changes(3)
        self.writes.go_on()

    def every_acknowledged_write_reads_back(self) -> None:
        self._expect_no_loss()
        restarts = [pod["status"]["containerStatuses"][0]["restartCount"] for pod in self.grid.pods().values()]
        expect("container restarts", restarts, [0, 0, 0])

    def prometheus_has_scraped_nodes_and_operator(self) -> None:
        query = self.prometheus.query

        def scraped() -> bool:
            ever = query('max by (instance) (max_over_time(up{job="firesteel"}[1h]))')
            expect("nodes ever scraped", ever, dict.fromkeys(self.grid.pod_names(5), 1))
            primary = query(f'sum(firesteel_cache_entries{{cache="{ORDERS.cache}",role="primary"}})')
            expect("primary entries", primary, {"": self.entries})
            sizes = "firesteel_cluster_baseline_nodes"
            expect("the largest baseline", query(f"max(max_over_time({sizes}[1h]))"), {"": 5})
            expect("nodes that saw a baseline of 4", query(f"count_over_time(({sizes} == 4)[1h:1s])"), {})
            conditions = query('firesteel_operator_cluster_condition{name="demo"}', "condition")
            expect("conditions", conditions, {"Ready": 1, "Rebalancing": 0, "Degraded": 0})
            expect("baseline changes", query("firesteel_operator_steps_total", "step").get("ChangingBaseline"), 3)
            return True

        eventually("Prometheus to have the figures", scraped)

    def nothing_is_written_at_rest(self) -> None:
        def versions() -> dict[str, str]:
            kinds = "igniteclusters,statefulsets,services,configmaps,serviceaccounts,roles,rolebindings"
            found = self.kube.get(kinds)["items"]
            return {f"{it['kind']}/{it['metadata']['name']}": it["metadata"]["resourceVersion"] for it in found}

        def counts() -> tuple[dict[str, float], float]:
            turns = self.prometheus.query("firesteel_operator_reconciles_total", "result")["ok"]
            return self.prometheus.query("firesteel_operator_steps_total", "step"), turns

        before, (steps, turns) = versions(), counts()
        time.sleep(IDLE_SECONDS)
        eventually("the operator to look again", lambda: counts()[1] > turns)
        expect("versions", versions(), before)
        expect("steps taken", counts()[0], steps)

    def bad_resources_are_refused(self) -> None:
        for bad, reason in (
            (manifest("a" * 53, replicas=1), "at most 52 characters"),
            (manifest("1st", replicas=1), "begin with a letter"),
            (manifest("a.b", replicas=1), "no dots"),
            (manifest("a", replicas=-1), "greater than or equal to 0"),
            (manifest("a"), "spec.replicas: Required"),
            (manifest("a", replicas=1, resources={"limits": {"memory": "1GB"}}), "limits.memory"),
            (manifest("a", replicas=1, persistence={"enabled": True, "size": "10m"}), "at least 256Mi"),
            (manifest("a", replicas=1, persistence={"enabled": True, "size": 10}), "at least 256Mi"),
            (manifest("a", replicas=1, persistence={"enabled": True, "size": None}), "size may not be null"),
            (manifest("a", replicas=1, persistence={"storageClassName": "Fast SSD"}), "storageClassName"),
        ):
            with self.kube.refusal(reason):
                # `apply` would drop a null.
                self.kube("create", "--filename=-", "--dry-run=server", stdin=json.dumps(bad))
        self.kube.apply(manifest("a" * 52, replicas=1), "--dry-run=server")
        self.kube("apply", f"--filename={SAMPLES}", "--dry-run=server")

        self.kube("create", "service", "clusterip", "taken", "--tcp=80")
        theirs, taken = self.kube.get("service/taken"), Grid(self.kube, "taken")
        self.kube.apply(manifest("taken", replicas=1))
        eventually("the name to be refused", lambda: taken.condition("Ready").get("reason") == "NameTaken")
        expect("their Service", self.kube.get("service/taken"), theirs)
        expect("its pods", taken.pods(), {})
        self.kube("delete", taken.resource)

    def nodes_have_only_the_rights_of_discovery(self) -> None:
        def rights(account: str) -> set[tuple[str, ...]]:
            who = f"--as=system:serviceaccount:{self.kube.namespace}:{account}"
            return {tuple(line.split()) for line in self.kube("auth", "can-i", "--list", who).splitlines()}

        wanted = ["configmaps [] [demo-peers] [get update]", "endpointslices.discovery.k8s.io [] [] [list watch]"]
        expect("rights beyond anybody's", sorted(map(" ".join, rights("demo") - rights("default"))), wanted)

    def a_changed_template_rolls_without_loss(self) -> None:
        before = self.grid.pod_uids()
        self._start_writes()
        self.grid.patch(resources={"limits": {"memory": "768Mi"}})
        self.grid.wait_until_ready(3)
        expect("pods that were not replaced", before.items() & self.grid.pod_uids().items(), set())
        limits = [pod["spec"]["containers"][0]["resources"]["limits"] for pod in self.grid.pods().values()]
        expect("limits", limits, [{"memory": "768Mi"}] * 3)
        self._expect_baseline_changes(3)
        self.writes.go_on()
        self._expect_no_loss()

    def deleting_most_pods_ends_ready_with_any_loss_reported(self) -> None:
        """Even a force-deleted pod gets SIGTERM and two seconds, so how much it hands over is a matter of luck."""
        before = self.grid.status()["clusterId"]
        self.grid.force_delete(0, 1)
        expect("the grid", self.grid.status()["clusterId"], before)
        left = workload.size(self.routes[0], ORDERS) or 0
        print(f"    {left} of {self.entries} entries are left")
        # The survivor had a copy of two thirds of the partitions.
        expect("over 60% are left", left > 0.6 * self.entries, True)
        if left == self.entries:
            expect("reported losses", self.grid.losses(), [])
        else:
            self._expect_loss("PartitionsRestarted")
        self._expect_baseline_changes(3)
        self.grid.firesteel("verify")

    def deleting_all_pods_ends_ready_with_the_loss_reported(self) -> None:
        before = self.grid.status()["clusterId"]
        self.grid.force_delete(0, 1, 2)
        self._expect_new_grid(before)

    def the_grid_serves_without_the_api_server(self) -> None:
        with rig.frozen("apiserver"):
            end = time.monotonic() + OUTAGE_SECONDS
            while time.monotonic() < end:
                workload.load(self.routes[0], FEW)
        self.grid.wait_until_ready(3)

    def a_majority_that_dies_without_a_word_is_re_formed(self) -> None:
        before, pods = self.grid.own_status(), self.grid.pods()
        for name in ("demo-1", "demo-2"):
            rig.signal_container(pods[name], "SIGSTOP")
        self.grid.force_delete(1, 2)
        after = self.grid.own_status()
        expect("the grid", (after["clusterId"], after["generation"]), (before["clusterId"], before["generation"] + 1))
        self._expect_loss("PartitionsRestarted")
        left = workload.size(self.routes[0], ORDERS) or 0
        expect(f"{left} of {FEW.entries} entries are about two thirds", 0.6 < left / FEW.entries < 0.73, True)
        self.grid.firesteel("verify")

    def restarting_all_containers_founds_one_new_grid(self) -> None:
        before, pods = self.grid.status()["clusterId"], self.grid.pods()
        for name in ("SIGSTOP", "SIGKILL"):
            for pod in pods.values():
                rig.signal_container(pod, name)
        eventually("a new grid", lambda: self.grid.status()["clusterId"] != before)
        self.grid.wait_until_ready(3)
        expect("pods", self.grid.pod_uids(), {name: pod["metadata"]["uid"] for name, pod in pods.items()})
        self._expect_new_grid(before)

    def zero_replicas_stop_the_cluster(self) -> None:
        self.grid.scale(0)
        eventually("the cluster to stop", lambda: self.grid.status()["phase"] == "Stopped")
        expect("pods", self.grid.pods(), {})
        self._expect_loss("ScaledToZero")

    def _start_writes(self) -> None:
        self.writes.start()
        self.clean_up.callback(self.writes.stop)
        self.writes.go_on()

    def _expect_no_loss(self) -> None:
        self.writes.stop()
        print(f"    {self.writes.summary()}")
        self.entries = self.writes.read_back(self.routes[-1])
        self.grid.firesteel("verify")
        expect("reported losses", self.grid.losses(), [])

    def _expect_new_grid(self, old_id: str) -> None:
        ids = {self.grid.own_status(pod)["clusterId"] for pod in range(3)}
        expect(f"one new grid in place of {old_id}, among {ids}", (len(ids), old_id in ids), (1, False))
        self._expect_loss("ClusterReplaced")
        expect("the report names the old grid", old_id in self.grid.status()["dataLosses"][0]["message"], True)
        expect("the old cache's size", workload.size(self.routes[0], ORDERS), None)
        workload.load(self.routes[0], FEW)

    def _expect_loss(self, reason: str) -> None:
        newest = self.grid.status().get("dataLosses", [{}])[0]
        expect("the newest loss", newest.get("reason"), reason)
        warning = ("Warning", newest["message"])
        eventually("a warning", lambda: warning in [(it["type"], it["message"]) for it in self.grid.events("DataLost")])

    def _expect_baseline_changes(self, count: int) -> None:
        expect("changes of the baseline so far", len(self.grid.events("ChangingBaseline")), count)
