#!/usr/bin/env python3
"""Stands in for Ignite's `bin/ignite.sh`, through which pyignite's suite starts its servers.

The suite passes a Spring XML file, waits for a line that begins "Topology snapshot" in a log file, and later kills
the process. This script becomes `firesteel node --config` with that file, which it does not even read. A watcher that
it leaves behind writes the line once the node is ready, or one that begins "Launch failed" if the node ends first.
"""

import http.client
import os
import select
import sys
from pathlib import Path

HOST = "127.0.0.1"
# Node N gets this port + N, so that the watcher knows where to ask. Ignite's XML has no such port.
FIRST_ADMIN_PORT = 9400
POLL_SECONDS = 0.01
LAUNCH_FAILED = "Launch failed"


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
    config = sys.argv[1]
    # The suite writes ignite-config-N.xml, and looks at logs/ignite-log-N.txt in its working directory.
    number = int(Path(config).stem.rpartition("-")[2])
    log = Path("logs", f"ignite-log-{number}.txt")
    log.parent.mkdir(exist_ok=True)
    admin_port = FIRST_ADMIN_PORT + number
    leave_watcher(log, admin_port)
    os.execvp("firesteel", ["firesteel", "node", "--config", config, "--admin-port", str(admin_port)])


if __name__ == "__main__":
    main()
