"""Rewards that arrive together are checked as one batch."""

import asyncio

from tests.support.events import config_of
from thompson_agent.core.refusals import Refusal
from thompson_agent.serve.rewards import RewardRules

CONFIG = """
[experiments]
home = {arms = ["a"]}
stars = {arms = ["a"], reward_range = [1, 5]}
personal = {arms = ["a"], model = "contextual"}
"""
REWARDS = [
    ("home", {"arm": "a", "reward": 1}, None),
    ("stars", {"arm": "a", "reward": 0}, "outside the reward_range [1, 5]"),
    ("home", {"arm": "a", "reward": "many"}, "reward is 'many'"),
    ("stars", {"arm": "a", "reward": 4}, None),
    ("home", {"decision_id": "d", "reward": 4}, "outside the reward_range [0, 1]"),
    ("stars", {"arm": "a", "trials": 3, "successes": 1}, None),
    ("home", {"reward": 1}, "arm and decision_id are both missing"),
    ("personal", {"arm": "a", "reward": 1}, "decision"),
    ("personal", {"unit": "u", "reward": "1"}, None),
]


def test_a_previous_unit_that_is_no_name_is_left_out():
    body = {"unit": "u", "reward": 1, "previous_unit": {"note": "x" * 20_000}}
    assert "previous_unit" not in asyncio.run(RewardRules(config_of(CONFIG)).event("home", body))


def test_each_reward_of_a_batch_gets_its_own_answer():
    rules = RewardRules(config_of(CONFIG))

    async def together(rewards):
        checks = (rules.event(name, body) for name, body, _ in rewards)
        return await asyncio.gather(*checks, return_exceptions=True)

    for rewards in (REWARDS, REWARDS[::-1], *([each] for each in REWARDS)):
        answers = asyncio.run(together(rewards))
        for (name, body, fault), answer in zip(rewards, answers, strict=True):
            if fault:
                assert isinstance(answer, Refusal) and fault in answer.message
            else:
                assert answer == {"type": "reward", "experiment": name} | body
