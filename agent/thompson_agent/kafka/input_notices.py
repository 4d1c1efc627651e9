"""Log lines about the input: that it waits for the registry, or that a mapping matches nothing."""

from collections.abc import Callable

from thompson_agent import logs
from thompson_agent.host import Every, Host


class InputNotices:
    def __init__(self, host: Host) -> None:
        self._warn_of_wait, self._check_mappings = Every(host, 60), Every(host, 2)
        self._check_mappings.postpone(2)
        self._was_waiting = False
        self._unmatched_before: set[str] = set()
        self._reported: set[str] = set()

    def report(self, waiting: str | None, unmatched: Callable[[], dict[str, str]]) -> None:
        if waiting and self._warn_of_wait.due():
            logs.warning("registry_unavailable", f"{waiting}. The input waits for it")
        elif self._was_waiting and not waiting:
            logs.info("registry_available", "the input no longer waits for the schema registry")
            self._warn_of_wait.reset()
        self._was_waiting = bool(waiting)
        if self._check_mappings.due():
            self._report_unmatched(unmatched())

    def _report_unmatched(self, warnings: dict[str, str]) -> None:
        """Names a mapping once, when two checks in a row find that it has matched nothing."""
        for name in sorted((self._unmatched_before & warnings.keys()) - self._reported):
            logs.warning("input_unmatched", warnings[name], input=name)
            self._reported.add(name)
        self._unmatched_before = set(warnings)
