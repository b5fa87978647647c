"""A real Prometheus that scrapes the annotated pods through the API server's proxy.

Debian builds Prometheus without Kubernetes discovery, so the test lists the pods for it, in a file.
"""

import json
import socket
import subprocess
import tempfile
import urllib.parse
import urllib.request
from pathlib import Path

from .kube import Failure, Kube, Tunnel, eventually


class Prometheus:
    def __init__(self, kube: Kube) -> None:
        self._temporary = tempfile.TemporaryDirectory()
        self._folder = folder = Path(self._temporary.name)
        self._proxy = Tunnel(kube, "proxy", "--port=0", "--reject-methods=^(POST|PUT|PATCH|DELETE)$")
        job = {"job_name": "pods", "file_sd_configs": [{"files": [f"{folder}/*.json"], "refresh_interval": "2s"}]}
        (folder / "config.yml").write_text(json.dumps({"global": {"scrape_interval": "3s"}, "scrape_configs": [job]}))
        with socket.create_server(("127.0.0.1", 0)) as free:
            self._address = f"127.0.0.1:{free.getsockname()[1]}"
        self._log = folder / "log"
        flags = [f"--config.file={folder}/config.yml", f"--storage.tsdb.path={folder}/data"]
        with self._log.open("w") as log:
            self._process = subprocess.Popen(
                ["prometheus", *flags, f"--web.listen-address={self._address}"], stderr=log
            )

    def scrape(self, kube: Kube) -> None:
        """Targets the pods that are in the namespace now, by name, and returns once each has been scraped."""
        targets, names = [], set()
        for pod in (each["metadata"] for each in kube.get("pods")["items"]):
            if pod["annotations"]["prometheus.io/scrape"] == "true":
                place = f"{pod['name']}:{pod['annotations']['prometheus.io/port']}"
                labels = {
                    "__metrics_path__": f"/api/v1/namespaces/{kube.namespace}/pods/{place}/proxy/metrics",
                    "instance": pod["name"],
                    "job": pod["labels"]["app.kubernetes.io/name"],
                }
                targets.append({"targets": [f"127.0.0.1:{self._proxy.port}"], "labels": labels})
                names.add(pod["name"])
        (self._folder / "next").write_text(json.dumps(targets))
        (self._folder / "next").replace(self._folder / f"{kube.namespace}.json")
        eventually(f"Prometheus to scrape {sorted(names)}", lambda: names <= self.query("up == 1").keys())

    def query(self, expression: str, label: str = "instance") -> dict[str, float]:
        """The value of each resulting series, by one of its labels."""
        url = f"http://{self._address}/api/v1/query?{urllib.parse.urlencode({'query': expression})}"
        try:
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=10) as answer:
                series = json.load(answer)["data"]["result"]
        except OSError as error:
            raise Failure(f"Prometheus did not answer ({error}): {self._log.read_text()[-2000:]}") from error
        return {each["metric"].get(label, ""): float(each["value"][1]) for each in series}

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        self._proxy.close()
        self._temporary.cleanup()
