#!/usr/bin/env python3
"""Stands in for Ignite's `bin/ignite.sh`, through which pyignite's suite starts its servers.

The suite passes a Spring XML file, waits for a line that begins "Topology snapshot" in a log file, and later kills
the process. This script turns the XML into flags and becomes `firesteel node`. A watcher that it leaves behind writes
the line once the node is ready, or one that begins "Launch failed" if the node ends first.
"""

import http.client
import os
import select
import sys
import xml.etree.ElementTree as ElementTree
from pathlib import Path

HOST = "127.0.0.1"
# Node N has the client port 10800 + N, and gets the admin port 9400 + N.
ADMIN_PORT_OFFSET = 9400 - 10800
POLL_SECONDS = 0.01
LAUNCH_FAILED = "Launch failed"
# Ignite's properties that no flag stands for.
UNSUPPORTED = ("authenticationEnabled", "sslEnabled")


class Beans:
    """The settings in a Spring XML file."""

    def __init__(self, path: Path) -> None:
        self._root = ElementTree.parse(path).getroot()

    def is_on(self, name: str) -> bool:
        return self._root.find(f".//{{*}}property[@name='{name}'][@value='true']") is not None

    def value(self, name: str) -> str:
        """The text of a property, or the first that is nested in it."""
        for found in self._root.iterfind(f".//{{*}}property[@name='{name}']"):
            for element in found.iter():
                if text := element.get("value") or (element.text or "").strip():
                    return text
        raise KeyError(f"the configuration has no property {name}")


def log_path(beans: Beans) -> Path:
    appender = ElementTree.parse(beans.value("gridLogger")).find(".//RollingFile")
    if appender is None:
        raise KeyError("the logging configuration names no file")
    return Path(appender.attrib["fileName"])


def node_command(beans: Beans, admin_port: int) -> list[str]:
    consistent_id = beans.value("consistentId")
    seeds = beans.value("addresses")
    flags = {
        "--consistent-id": consistent_id,
        "--host": HOST,
        "--client-port": beans.value("port"),
        "--admin-port": str(admin_port),
        "--http-port": "0",
        # Every node names the same range, and takes the first port of it that is free.
        "--peer-port": seeds.rpartition(":")[2],
        "--seeds": seeds,
        "--data-dir": str(Path(os.environ["IGNITE_HOME"], "work", consistent_id)),
    }
    command = ["firesteel", "node", *(word for flag in flags.items() for word in flag)]
    if beans.is_on("persistenceEnabled"):
        command += ["--persistence", "--start-inactive"]
    return command


def is_ready(admin_port: int) -> bool:
    connection = http.client.HTTPConnection(HOST, admin_port, timeout=5)
    try:
        connection.request("GET", "/readyz")
        return connection.getresponse().status == http.HTTPStatus.OK
    except (OSError, http.client.HTTPException):
        return False
    finally:
        connection.close()


def watch(lifeline: int, admin_port: int) -> str:
    """The line for the log. `lifeline` is a pipe that ends when the node does."""
    while not select.select([lifeline], [], [], POLL_SECONDS)[0]:
        if is_ready(admin_port):
            return "Topology snapshot: the node is ready\n"
    return f"{LAUNCH_FAILED}: the node ended; its standard error says why\n"


def leave_watcher(log: Path, admin_port: int) -> None:
    """Forks twice: the suite kills a server's children too, and fails if one has ended just then."""
    lifeline, held_by_node = os.pipe()
    os.set_inheritable(held_by_node, True)
    if child := os.fork():
        os.waitpid(child, 0)
        return
    try:
        if os.fork() == 0:
            os.close(held_by_node)
            log.write_text(watch(lifeline, admin_port))
    finally:
        os._exit(0)


def main() -> None:
    beans = Beans(Path(sys.argv[1]))
    log = log_path(beans)
    log.parent.mkdir(exist_ok=True)
    if wanted := [name for name in UNSUPPORTED if beans.is_on(name)]:
        log.write_text(f"{LAUNCH_FAILED}: Firesteel has nothing for {', '.join(wanted)}\n")
        sys.exit(1)
    admin_port = int(beans.value("port")) + ADMIN_PORT_OFFSET
    command = node_command(beans, admin_port)
    leave_watcher(log, admin_port)
    os.execvp(command[0], command)


if __name__ == "__main__":
    main()
