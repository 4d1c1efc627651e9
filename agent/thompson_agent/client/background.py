"""The client's background threads. Each stays at its job through every fault."""

import logging
import random
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from queue import Empty
from typing import Any

from thompson_agent.core.errors import AgentError

log = logging.getLogger("thompson_agent.client")

_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 5.0


def unpatched(module: str, name: str) -> Any:
    """A name from the standard library, as it was before gevent replaced it.

    gevent turns threads into greenlets, and one that waits inside librdkafka would freeze the whole
    application. So the client's threads, and the locks that they share, are always real ones.
    """
    if monkey := sys.modules.get("gevent.monkey"):
        return monkey.get_original(module, name)
    return getattr(import_module(module), name)


def _start_real_thread(run: Callable[[], None], name: str) -> None:
    monkey = sys.modules.get("gevent.monkey")
    if monkey is None or not monkey.is_module_patched("threading"):
        threading.Thread(target=run, name=name, daemon=True).start()
        return
    gevent, blocking = import_module("gevent"), import_module("gevent.resolver.blocking")

    def run_beside_gevent() -> None:
        # gevent's own resolver starts a thread, which Python 3.12 refuses during exit.
        gevent.get_hub().resolver = blocking.Resolver()
        run()

    unpatched("_thread", "start_new_thread")(run_beside_gevent, ())


def wait_until(condition: Callable[[], object], timeout: float) -> bool:
    """Returns False if time ran out. It polls, so that under gevent other greenlets go on."""
    deadline = time.monotonic() + timeout
    while not condition():
        if time.monotonic() >= deadline:
            return False
        time.sleep(0.002)
    return True


class RetryingThread:
    """Calls `work` again and again until stopped, with a growing pause after each fault."""

    def __init__(self, job: str, work: Callable[[], None]) -> None:
        """`work` opens its own connections, and returns soon after `stopping` is set."""
        self.stopping = False
        self.running = False
        self.fault: str | None = None
        """Why the job is not getting done."""
        self._job = job
        self._work = work
        self._pause = _FIRST_PAUSE
        # Unlike an event, this queue is safe to use from a signal handler.
        self._wakeups = unpatched("queue", "SimpleQueue")()

    def start(self) -> None:
        self.running = True
        try:
            _start_real_thread(self._run, f"thompson-agent {self._job}")
        except RuntimeError as error:
            # Python 3.12 starts no thread once the program is exiting.
            self.running, self.fault = False, str(error)

    def stop(self) -> None:
        self.stopping = True
        self.wake()

    def wake(self) -> None:
        """Ends the thread's sleep, and makes its next pauses short."""
        self._pause = _FIRST_PAUSE
        if self._wakeups.empty():
            self._wakeups.put(None)

    def sleep(self, seconds: float) -> None:
        with suppress(Empty):
            self._wakeups.get(timeout=seconds)

    def failed(self, error: Exception) -> None:
        self.fault = str(error)

    def succeeded(self) -> None:
        if self.fault is not None:
            log.info("%s works again", self._job)
        self.fault, self._pause = None, _FIRST_PAUSE

    def _run(self) -> None:
        # The application may have seeded the global generator for its own use.
        jitter = random.Random()
        while not self.stopping:
            try:
                self._work()
            # Even a wrong password is tried again: it may be mended, and serving must go on.
            except Exception as error:
                if self.fault is None and not self.stopping:
                    unforeseen = not isinstance(error, AgentError)
                    log.warning("%s failed; retrying: %s", self._job, error, exc_info=unforeseen)
                self.fault = str(error)
                pause, self._pause = self._pause, min(2 * self._pause, _LONGEST_PAUSE)
                self.sleep(pause * jitter.uniform(0.5, 1))
        self.running = False
