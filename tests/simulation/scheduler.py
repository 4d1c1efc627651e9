"""Simulated time, and processes whose threads take turns in it.

A thread is a greenlet, and runs until it sleeps. Computing takes no simulated time. Time passes
only while the test itself sleeps, which runs whatever is due in a fixed order.
"""

import heapq
import itertools
import math
import random

from greenlet import GreenletExit, getcurrent, greenlet

from thompson_agent.host import Host

EPOCH = 1_800_000_000_000
"""The wall clock at the start, in epoch milliseconds."""
_CHECK_EVERY = 0.02
"""Seconds between two looks at a condition that something waits for."""


class Scheduler:
    def __init__(self, seed):
        self.random = random.Random(seed)
        """The source of every choice in a run."""
        self._seconds, self._queue, self._numbers = 0.0, [], itertools.count()
        self._main, self._threads = getcurrent(), []

    def monotonic(self):
        return self._seconds

    def now(self):
        return EPOCH + int(self._seconds * 1000)

    def after(self, seconds, action):
        """The action must not sleep."""
        heapq.heappush(self._queue, (self._seconds + seconds, next(self._numbers), action))

    def sleep(self, seconds):
        if isinstance(thread := getcurrent(), _Thread):
            thread.process.check_alive()
            self.after(seconds, thread.resume)
            self._main.switch()
            return
        end = self._seconds + seconds
        while self._queue and self._queue[0][0] <= end:
            self._seconds, _, action = heapq.heappop(self._queue)
            action()
        self._seconds = end

    def wait(self, condition, seconds=math.inf):
        """Returns the condition's first true value, or its last value once the time is up."""
        deadline = self._seconds + seconds
        while not (value := condition()) and self._seconds < deadline:
            self.sleep(min(_CHECK_EVERY, max(deadline - self._seconds, 1e-6)))
        return value

    def spawn(self, process, function):
        thread = _Thread(function, self._main)
        thread.process = process
        self._threads = [*(each for each in self._threads if not each.dead), thread]
        self.after(0, thread.resume)
        return thread

    def running_process(self):
        return getattr(getcurrent(), "process", None)

    def close(self):
        """Ends every thread, since a suspended greenlet is never collected."""
        for thread in self._threads:
            thread.process.is_alive = False
            thread.resume()
        self._queue.clear()


class _Thread(greenlet):
    def resume(self):
        scheduler = self.process.scheduler
        if not self.process.is_alive:
            self.throw()
        elif (frozen_for := self.process.frozen_until - scheduler.monotonic()) > 0:
            scheduler.after(frozen_for + scheduler.random.uniform(1e-6, 0.01), self.resume)
        else:
            self.switch()


class Process:
    """Threads that freeze together, lose the network together and die together."""

    def __init__(self, scheduler):
        self.scheduler, self.is_alive = scheduler, True
        self.frozen_until = self.offline_until = 0.0
        self.host = Host(
            now=scheduler.now,
            monotonic=scheduler.monotonic,
            sleep=scheduler.sleep,
            entropy=scheduler.random.randbytes,
            in_parallel=self._in_parallel,
            open_url=None,
            collect_garbage=lambda: None,
        )

    def spawn(self, function):
        return self.scheduler.spawn(self, function)

    def is_online(self):
        return self.scheduler.monotonic() >= self.offline_until

    def disconnect(self, seconds):
        self.offline_until = self.scheduler.monotonic() + seconds

    def freeze(self, seconds):
        """As SIGSTOP, with a SIGCONT after this long."""
        self.frozen_until = self.scheduler.monotonic() + seconds
        if self.scheduler.running_process() is self:
            self.scheduler.sleep(0)

    def kill(self):
        """As SIGKILL. Its threads unwind, and no call of theirs reaches Kafka any more."""
        self.is_alive = False
        if self.scheduler.running_process() is self:
            self.check_alive()

    def check_alive(self):
        if not self.is_alive:
            raise GreenletExit

    def _in_parallel(self, task, items):
        def run(item):
            try:
                task(item)
            except Exception as error:
                errors.append(error)

        self.check_alive()
        errors, threads = [], [self.spawn(lambda item=item: run(item)) for item in items]
        self.scheduler.wait(lambda: all(thread.dead for thread in threads))
        if errors:
            raise errors[0]
