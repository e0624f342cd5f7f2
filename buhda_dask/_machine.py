"""Which machine this is, for telling whether another process can be looked up by its number."""

import os
import socket


def machine_name() -> str:
    """Containers can share a host name without sharing their process numbers."""
    try:
        return f"{socket.gethostname()}_{os.stat('/proc/self/ns/pid').st_ino}"
    except OSError:
        return f"{socket.gethostname()}_0"
