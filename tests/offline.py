"""Running this makes the process refuse every host but its own."""

import sys


def _refuse(event, arguments):
    if event in ("socket.connect", "socket.sendto") and isinstance(arguments[1], tuple):
        host = arguments[1][0]
    else:
        host = arguments[0] if event in ("socket.getaddrinfo", "socket.gethostbyname") else None
    if host not in (None, "", "localhost", "127.0.0.1", "::1"):
        raise RuntimeError(f"A test reached for the network: {host}")


sys.addaudithook(_refuse)
