"""A consumer group under the classic protocol and the Range assignor."""

from dataclasses import dataclass

from thompson_agent.core.errors import BrokerFault


@dataclass(eq=False)
class Membership:
    """What the coordinator knows of one member. Times are in seconds."""

    id: str
    topic: str
    session_timeout: float
    rebalance_timeout: float
    heard_at: float = 0.0
    is_joining: bool = False
    generation: int = 0
    partitions: frozenset = frozenset()


class Group:
    def __init__(self, scheduler, partition_count):
        self._now, self._partition_count = scheduler.monotonic, partition_count
        self.members, self.generation = [], 0
        self.offsets = {}
        self._rebalancing_since = None

    def join(self, member):
        if member not in self.members:
            self.members.append(member)
        member.is_joining = True
        self._rebalance()

    def leave(self, member):
        if member in self.members:
            self.members.remove(member)
            self._rebalance()

    def heartbeat(self, member):
        """Returns False if the member must join again."""
        member.heard_at = self._now()
        return member in self.members and self._rebalancing_since is None

    def check_generation(self, member, generation):
        """While a rebalance waits for its members, the old generation may still commit."""
        if member not in self.members or generation != self.generation:
            raise BrokerFault(f"generation {generation} of the group has ended")

    def expire(self):
        """Removes the members that are silent, and those that a rebalance cannot wait for."""
        now, since = self._now(), self._rebalancing_since
        longest = max((each.rebalance_timeout for each in self.members), default=0)
        is_overdue = since is not None and now - since > longest
        for member in [each for each in self.members if not each.is_joining]:
            if is_overdue or now - member.heard_at > member.session_timeout:
                self.leave(member)

    def _rebalance(self):
        """Starts a rebalance, and completes it once every member has joined."""
        if self._rebalancing_since is None:
            self._rebalancing_since = self._now()
        if not all(each.is_joining for each in self.members):
            return
        self.generation, self._rebalancing_since, start = self.generation + 1, None, 0
        for rank, member in enumerate(sorted(self.members, key=lambda each: each.id)):
            share, extra = divmod(self._partition_count(member.topic), len(self.members))
            end = start + share + (rank < extra)
            member.partitions, start = frozenset(range(start, end)), end
            member.generation, member.heard_at = self.generation, self._now()
            member.is_joining = False
