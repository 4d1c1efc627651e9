"""The transaction coordinator, as it was before KIP-890: an epoch spans many transactions."""

from dataclasses import dataclass, field
from functools import partial

from thompson_agent.core.errors import BrokerFault


@dataclass(eq=False)
class Transaction:
    began_at: float
    logs: dict = field(default_factory=dict)
    """The logs that it has written to, as keys."""
    offsets: dict = field(default_factory=dict)
    """By group."""
    is_committed: bool = False


class TransactionalId:
    """What the coordinator knows of one transactional id."""

    def __init__(self, scheduler):
        self._scheduler, self._epoch, self._timeout = scheduler, 0, 0.0
        self.open = None
        self._unwritten_markers = 0
        self.marker_delay = 0.0
        """The most seconds by which the next markers are delayed, beyond what is usual."""

    def is_ready(self):
        """No transaction begins until the last one has all its markers."""
        return not self._unwritten_markers

    def new_epoch(self, timeout):
        """Fences every earlier producer, and aborts the transaction that one has left open."""
        self._finish(commit=False)
        self._epoch, self._timeout = self._epoch + 1, timeout
        return self._epoch

    def transaction(self, epoch):
        """The open transaction, which begins now if there is none."""
        self.check_epoch(epoch)
        self.open = self.open or Transaction(self._scheduler.monotonic())
        return self.open

    def end(self, epoch, commit):
        self.check_epoch(epoch)
        self._finish(commit)

    def check_epoch(self, epoch):
        if epoch != self._epoch:
            raise BrokerFault("the producer is fenced, or its transaction has timed out")

    def expire(self):
        if self.open and self._scheduler.monotonic() - self.open.began_at > self._timeout:
            self.new_epoch(self._timeout)

    def _finish(self, commit):
        """The outcome is settled at once. Each partition and group learns of it a little later."""
        transaction, self.open = self.open, None
        if transaction is None:
            return
        transaction.is_committed = commit
        markers = [partial(log.write_marker, transaction) for log in transaction.logs]
        for group, offsets in transaction.offsets.items():
            markers.append(partial(group.offsets.update, offsets if commit else {}))
        self._unwritten_markers += len(markers)
        for marker in markers:
            delay = self._scheduler.random.uniform(0, 0.005 + self.marker_delay)
            self._scheduler.after(delay, partial(self._write, marker))
        self.marker_delay = 0.0

    def _write(self, marker):
        marker()
        self._unwritten_markers -= 1
