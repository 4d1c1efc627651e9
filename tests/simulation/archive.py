"""The verifier's view of the Kafka in memory."""

from collections import Counter, defaultdict

from tests.faults.verifier.topics import PATIENCE, Record


def committed_records(place, entries):
    for each in entries:
        if each.is_committed:
            content = each.timestamp, each.key, each.value, dict(each.headers)
            yield Record(*place, each.offset, *content)


class Archive:
    """As the verifier's own. It reads each log's history, which no cleaning shortens."""

    def __init__(self, broker, prefix):
        self._broker, self._prefix = broker, prefix
        self.records = defaultdict(list)
        self._counts = Counter()
        """How many entries of each log have been read."""

    def catch_up(self, *names):
        """Reads all that has been written by now, waiting for open transactions to end."""
        ends = {log: log.end for name in names for log in self._logs(name)}
        wait = self._broker.scheduler.wait
        if not wait(lambda: all(log.stable >= end for log, end in ends.items()), PATIENCE):
            raise TimeoutError(f"a transaction stays open in {names}")
        for name in names:
            self.take_stable(name)

    def take_stable(self, name):
        """Reads up to the open transactions, without waiting. Returns the new records."""
        new = []
        for number, log in enumerate(self._logs(name)):
            entries = [
                each for each in log.history[self._counts[log] :] if each.offset < log.stable
            ]
            self._counts[log] += len(entries)
            new += committed_records((f"{self._prefix}.{name}", number), entries)
        self.records[name] += new
        return new

    def _logs(self, name):
        topic = self._broker.topics.get(f"{self._prefix}.{name}")
        return topic.logs if topic else []
