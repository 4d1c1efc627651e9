"""Chooses arms inside a serving process, from the probabilities that the agent publishes.

    client = Client("localhost:9092")
    decision = client.choose("home", fallback=["a", "b", "c"])
    client.reward(decision, 1)

docs/client.md is the manual.
"""

from thompson_agent.client.serving import Client, Decision, NoAllocation, Stats
from thompson_agent.config.kafka import KafkaSettings

__all__ = ["Client", "Decision", "KafkaSettings", "NoAllocation", "Stats"]
