"""One named fault at one named call, in a script."""

import pytest

from tests.simulation.simulation import Simulation

HOME = {"home": {"arms": ["a", "b"], "decide": "on_request"}}
CLICK = {"experiment": "home", "arm": "a", "reward": 1}


@pytest.mark.parametrize("kind", ["error", "lost reply", "late", "kill", "kill after", "freeze"])
@pytest.mark.parametrize("call", ["writer.flush", "writer.send_offsets", "writer.commit"])
def test_a_reward_counts_once_whatever_strikes_its_commit(kind, call):
    with Simulation(HOME, partitions=1) as simulation:
        simulation.start(), simulation.start()
        simulation.settle()
        fault = simulation.inject(kind, at=call)
        simulation.send(CLICK)
        simulation.until(lambda: fault.victim)
        simulation.run(fault.seconds)
        simulation.settle()
        assert simulation.counts()["a"] == (0, 1, 0)


def test_the_traffic_passes_the_verifier_across_a_takeover():
    with Simulation() as simulation:
        first, _ = simulation.start(), simulation.start()
        simulation.play(4)
        simulation.inject("kill", at="writer.commit", agent=first)
        simulation.play(10)
        assert not first.is_alive
        assert all(simulation.verify()[1:])
