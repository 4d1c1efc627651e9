"""The peer: Quix Streams, exactly once, with River's Thompson Sampling.

Run as `python -m benchmarks.stream.quix BOOTSTRAP GROUP SOURCE TARGET ARM...`. In the peer's
favour, the policy stays in memory with no state store, and a decision has no id or probability.
"""

import gc
import sys
import tempfile
from typing import Any

from quixstreams import Application
from river import bandit, proba


def main(bootstrap: str, group: str, source: str, target: str, *names: str) -> None:
    policy, arms = bandit.ThompsonSampling(reward_obj=proba.Beta(), seed=0), list(names)

    def decide(event: dict[str, Any]) -> dict[str, Any]:
        policy.update(event["arm"], event["reward"])
        return {"type": "decision", "experiment": event["experiment"], "arm": policy.pull(arms)}

    with tempfile.TemporaryDirectory() as state:
        app = Application(
            bootstrap,
            consumer_group=group,
            auto_offset_reset="earliest",
            processing_guarantee="exactly-once",
            commit_interval=1.0,
            consumer_extra_config={"fetch.queue.backoff.ms": 5},
            producer_extra_config={"linger.ms": 50},
            state_dir=state,
            loglevel="WARNING",
        )
        app.dataframe(app.topic(source)).apply(decide).to_topic(app.topic(target))
        app.run()


if __name__ == "__main__":
    gc.set_threshold(500_000)  # As the agent does.
    main(*sys.argv[1:])
