"""Every metric, once. Tests hold the docs, the rules and the dashboard to this list.

Lines are formatted here and not by prometheus-client, so that an experiment's text can be kept
from one scrape to the next.
"""

from collections.abc import Iterable, Mapping
from enum import Enum

OTHER = "__other__"
"""The label under which the arms or segments past the cap are summed."""

_EXPERIMENT = ("experiment",)
_ARM = ("experiment", "arm")
_SEGMENT = ("experiment", "segment")
_PARTITION = ("topic", "partition")


class Metric(Enum):
    """Each is exported as `bandit_` and its name in lower case."""

    # Each arm.
    PULLS_TOTAL = "counter", _ARM, "Decisions and impressions."
    POSTERIOR_SUCCESSES = "gauge", _ARM, "Successes observed, without the prior or decay."
    POSTERIOR_FAILURES = "gauge", _ARM, "Failures observed, without the prior or decay."
    POSTERIOR_MEAN = "gauge", _ARM, "The posterior's mean reward."
    POSTERIOR_LOWER = "gauge", _ARM, "The lower end of the 95% credible interval."
    POSTERIOR_UPPER = "gauge", _ARM, "The upper end of the 95% credible interval."
    PROBABILITY_BEST = "gauge", _ARM, "The probability of being the best active arm."
    ALLOCATION_RATIO = "gauge", _ARM, "The probability of being drawn, floor and pause included."
    LIFT_RATIO = "gauge", _ARM, "The mean over that of `baseline`, minus 1."
    LIFT_LOWER_RATIO = "gauge", _ARM, "The lower end of the lift's interval."
    LIFT_UPPER_RATIO = "gauge", _ARM, "The upper end of the lift's interval, once it has one."
    WINNER = "gauge", _ARM, "1 for the arm that is proven best. Absent until one is."

    # Each experiment.
    EXPERIMENT_PULLS_TOTAL = "counter", _EXPERIMENT, "Pulls of all arms, forgotten ones too."
    REWARDS_TOTAL = "counter", _EXPERIMENT, "Reward events applied."
    EXPECTED_REGRET_TOTAL = "counter", _EXPERIMENT, "Regret that the posterior expected, by pull."
    TRUE_REGRET_TOTAL = "counter", _EXPERIMENT, "Regret against `true_means`, where they are set."
    ESTIMATED_REGRET = "gauge", _EXPERIMENT, "Regret in hindsight, by today's posterior."
    ESTIMATED_GAIN = "gauge", _EXPERIMENT, "Reward gained over an even split, or `baseline`."
    GAIN_LOWER = "gauge", _EXPERIMENT, "The lower end of the gain's interval."
    GAIN_UPPER = "gauge", _EXPERIMENT, "The upper end of the gain's interval."
    GAIN_COVERAGE_RATIO = "gauge", _EXPERIMENT, "The share of the traffic that the gain covers."
    DESIGN_EFFECT = "gauge", _EXPERIMENT, "The factor by which repeat visitors widen the variance."
    WARNING = "gauge", (*_EXPERIMENT, "kind"), "1 while this check on the data fails."
    STOPPING_RISK_RATIO = "gauge", _EXPERIMENT, "Share of reward risked by keeping only the leader."
    ACTIVE_ARMS = "gauge", _EXPERIMENT, "Arms that can be drawn."
    ARMS_WITHOUT_FEEDBACK = "gauge", _EXPERIMENT, "Active arms with 20 pulls or more and no reward."
    PENDING_DECISIONS = "gauge", _EXPERIMENT, "Decisions and impressions that await a reward."
    HELD_REWARDS = "gauge", _EXPERIMENT, "Rewards that await their decision."
    UNMATCHED_REWARDS_TOTAL = "counter", _EXPERIMENT, "Rewards counted without their decision."
    UNATTRIBUTED_REWARDS = "gauge", _EXPERIMENT, "Rewards of units that had no decision to credit."
    FALLBACKS_TOTAL = "counter", _EXPERIMENT, "Impressions that were made without an allocation."
    IGNORED_NAMES_TOTAL = "counter", _EXPERIMENT, "Unknown arms named in `eligible` or `exclude`."
    FORGOTTEN_EARLY_TOTAL = "counter", _EXPERIMENT, "Decisions and ids that a limit pushed out."
    REWARD_DELAY_SECONDS = "summary", _EXPERIMENT, "The learned delay from decision to reward."
    WINDOW_SECONDS = "gauge", _EXPERIMENT, "The setting `window`."
    WINDOW_CUT_OFF = "gauge", _EXPERIMENT, "1 if the window seems to end while rewards still come."
    FEEDBACK_STOPPED = "gauge", _EXPERIMENT, "1 if rewards are overdue, for longer than is usual."
    TREND_IGNORED = "gauge", _EXPERIMENT, "1 if the rates move together while `trend` is `none`."
    IMPRESSION_MISMATCH_RATIO = "gauge", _EXPERIMENT, "Share of recent impressions on a wrong arm."
    PAUSED = "gauge", _EXPERIMENT, "1 while paused on one arm."
    DORMANT = "gauge", _EXPERIMENT, "1 if the experiment has left the config."
    SEGMENTS = "gauge", _EXPERIMENT, "Segments that have posteriors of their own."

    # Each segment.
    SEGMENT_PULLS = "gauge", _SEGMENT, "Pulls of the arms that the experiment still has."
    SEGMENT_MEAN_REWARD = "gauge", _SEGMENT, "The reward observed for each trial."

    # Each agent.
    EVENTS_TOTAL = "counter", ("type", "outcome"), "Events that have ended, by how."
    DEAD_LETTERS_TOTAL = "counter", ("reason",), "Events refused."
    FORWARDED_EVENTS_TOTAL = "counter", (), "Events passed on to their experiment's owner."
    CONSUMER_LAG_RECORDS = "gauge", _PARTITION, "Records not yet read."
    INPUT_LOST_RECORDS_TOTAL = "counter", ("topic",), "Records that retention removed unread."
    INPUT_LOST_TIMESTAMP_SECONDS = "gauge", ("topic",), "When such a loss was last found."
    INPUT_BLOCKED_SECONDS = "gauge", _PARTITION, "How long an open transaction has stopped reading."
    THROTTLED_SECONDS_TOTAL = "counter", ("direction",), "Time held back by the brokers' quotas."
    DECISION_LATENCY_SECONDS = "histogram", (), "From a request's record timestamp to its commit."
    COMMIT_DURATION_SECONDS = "histogram", (), "The time that a transaction takes."
    SNAPSHOT_TIMESTAMP_SECONDS = "gauge", ("partition",), "When the last full snapshot was written."
    SNAPSHOT_SIZE_BYTES = "gauge", ("partition",), "The size of that snapshot."
    SNAPSHOT_OUTDATED = "gauge", ("partition",), "1 if the state has changed since that snapshot."
    SNAPSHOT_INTERVAL_SECONDS = "gauge", (), "The setting `snapshot_interval`."
    RESTORE_DURATION_SECONDS = "gauge", (), "The time that the last restore took."
    REBALANCES_TOTAL = "counter", (), "Changes of this agent's partitions."
    RECOVERIES_TOTAL = "counter", (), "Times that a broker fault made the agent start afresh."
    CONFIG_RELOAD_SUCCESSFUL = "gauge", (), "0 if the last SIGHUP found a bad config."
    SCHEMA_REGISTRY_UNAVAILABLE = "gauge", (), "1 while the input waits for the schema registry."
    READY = "gauge", (), "1 while `/readyz` passes."
    HEALTHY = "gauge", (), "1 while `/healthz` passes."
    EXPERIMENTS = "gauge", (), "Experiments that this agent owns."
    DEFERRED_EXPERIMENTS = "gauge", (), "Experiments whose estimates this scrape had no time for."
    BUILD_INFO = "gauge", ("version", "python", "client"), "Always 1."

    def __init__(self, kind: str, labels: tuple[str, ...], meaning: str) -> None:
        self.kind = kind
        self.labels = labels
        self.meaning = meaning
        self.series = f"bandit_{self.name.lower()}"

    # Enum's own is written in Python, and a scrape hashes each metric for each experiment.
    __hash__ = object.__hash__

    def line(self, value: float, labels: str = "", suffix: str = "") -> str:
        """One sample. `labels` is made by `label`, and joined with commas."""
        if labels:
            return f"{self.series}{suffix}{{{labels}}} {float(value)}\n"
        return f"{self.series}{suffix} {float(value)}\n"

    def lines(self, values: Iterable[float], labels: Iterable[str]) -> str:
        name, samples = self.series, zip(labels, values, strict=True)
        return "".join([f"{name}{{{each}}} {value}\n" for each, value in samples])


Lines = dict[Metric, str]
"""Samples in Prometheus's text format."""


def label(name: str, value: object) -> str:
    text = str(value).replace("\\", r"\\").replace("\n", r"\n").replace('"', r"\"")
    return f'{name}="{text}"'


def exposition(parts: Iterable[Mapping[Metric, str]]) -> str:
    """The parts as one page. The format wants each metric's samples together."""
    samples: dict[Metric, list[str]] = {metric: [] for metric in Metric}
    for part in parts:
        for metric, lines in part.items():
            samples[metric].append(lines)
    return "".join(
        f"# HELP {metric.series} {metric.meaning}\n# TYPE {metric.series} {metric.kind}\n{text}"
        for metric, lines in samples.items()
        if (text := "".join(lines))
    )
