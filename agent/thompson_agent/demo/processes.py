"""Local servers as child processes that never outlive their parent."""

import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

LOOPBACK = "127.0.0.1"

# The kernel closes a dead parent's end of the pipe however it died, which ends the `read`.
_GUARD = 'read -r _ || kill -9 "$0"'


@contextmanager
def reserved_ports(count: int) -> Iterator[list[int]]:
    """Loopback ports for servers. Linux gives them to no socket that asks for any free port."""
    with ExitStack() as stack:
        holders = [stack.enter_context(socket.socket()) for _ in range(count)]
        for holder in holders:
            # A server that sets this option too can listen on a port that is merely bound.
            holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            holder.bind((LOOPBACK, 0))
        ports = [holder.getsockname()[1] for holder in holders]
        if sys.platform != "linux":  # Elsewhere the holders would keep the server out as well.
            stack.close()
        yield ports


class Server:
    """A process in a session of its own, so that Ctrl-C lets its clients finish first."""

    def __init__(self, command: Sequence[str], log: Path) -> None:
        self.log = log
        with log.open("ab") as output:
            self.process = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
        self._guard = None
        if sys.platform != "win32":
            self._guard = subprocess.Popen(
                ["/bin/sh", "-c", _GUARD, str(self.process.pid)],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                start_new_session=True,
            )

    def listens(self, port: int, timeout: float) -> bool:
        """Waits until the port accepts a connection. False if the process ends or time is up."""
        deadline = time.monotonic() + timeout
        while self.process.poll() is None and time.monotonic() < deadline:
            try:
                socket.create_connection((LOOPBACK, port), timeout=1).close()
            except OSError:
                time.sleep(0.02)
            else:
                return True
        return False

    def last_words(self) -> str:
        return self.log.read_text(errors="replace")[-2000:].strip()

    def stop(self, grace: float = 0) -> None:
        """Kills the process, after `grace` seconds in which it may obey SIGTERM."""
        try:
            if grace:
                self.process.terminate()
                self.process.wait(grace)
        except subprocess.TimeoutExpired:
            pass
        finally:
            self.process.kill()
            if self._guard:
                self._guard.communicate(b"\n")
                self._guard = None
            self.process.wait()
