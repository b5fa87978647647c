"""free_ports.py PORT...: fails if any is taken on loopback, so that no test ever talks to somebody else's server."""

import socket
import sys

for port in sys.argv[1:]:
    try:
        socket.create_server(("127.0.0.1", int(port))).close()
    except OSError as error:
        sys.exit(f"The client tests need port {port}: {error.strerror}")
