"""The checks on the data. There is one rule: while a check fails, no winner is called.

To add a check, add a row to `CHECKS`, and its line to the table in docs/monitoring.md. The verdict,
`status`, the page, `bandit_warning` and the alert `BanditCheckFailing` all follow from the row.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from thompson_agent.analysis import symptoms, unit_symptoms
from thompson_agent.analysis.summary import Summary
from thompson_agent.core.printable import printable


class Check(NamedTuple):
    kind: str
    """Its name for people and programs, and its value of the label `kind` of `bandit_warning`."""
    test: Callable[[Summary], symptoms.Found]
    warning: str
    """What is wrong. The test fills in the blanks, here and in the cure."""
    cure: str


class Finding(NamedTuple):
    kind: str
    text: str
    """The warning, and then the cure."""


CHECKS = (
    Check(
        "only_successes",
        symptoms.only_successes,
        "Only successes arrive, so the arm that is shown most looks best.",
        'Set feedback = "implicit", or send a reward of 0 for each failure. '
        "Then reset the experiment.",
    ),
    Check(
        "arm_without_feedback",
        symptoms.silent_arms,
        "Pulled, but no feedback: {arms}.",
        "Check the reward events.",
    ),
    Check(
        "feedback_stopped",
        symptoms.feedback_stopped,
        "Feedback has stopped: no rewards for {pause}, though many are due.",
        "Check the reward pipeline.",
    ),
    Check(
        "rewards_do_not_join",
        symptoms.rewards_do_not_join,
        "Rewards arrive, but for many pulls none has joined a decision of {arms}.",
        "Send the same unit or decision_id with a view and its reward, and check their timestamps. "
        "Then reset the experiment.",
    ),
    Check(
        "refused_rewards",
        symptoms.refused_rewards,
        "Many rewards have been refused, so their decisions {effect} and the means are off.",
        "{remedy} Mend the cause, and then retry them or reset the experiment.",
    ),
    Check(
        "one_unit_dominates",
        unit_symptoms.one_unit_dominates,
        "One unit has about {share:.0%} of the reward of {arm}.",
        'If it is a robot, leave it out of the input; if not, set trial = "unit". '
        "Then reset the experiment.",
    ),
    Check(
        "unequal_views",
        unit_symptoms.unequal_views,
        "Views for each unit differ by arm: {own:.1f} in a visit on {arm}, and {rest:.1f} on the "
        "others. More views make an arm's rate look lower.",
        'Set trial = "unit", and reset the experiment.',
    ),
    Check(
        "window_cut_off",
        symptoms.window_cut_off,
        "The window of {window} seems to cut off rewards{whose}.",
        "Lengthen it, and reset the experiment.",
    ),
    Check(
        "sample_ratio",
        symptoms.sample_ratio,
        "Pulls contradict their logged probabilities: {arms} got {share:.0%} {way} than is due.",
        "Look for impressions that are lost or sent twice, or for a wrong probability. "
        "Then reset the experiment.",
    ),
    Check(
        "ignored_refunds",
        symptoms.ignored_refunds,
        "Refunds of {amount:,.6g} have been ignored, as only a decision's first reward counted.",
        'Set combine = "sum". If they are over 1% of the total, also reset the experiment.',
    ),
    Check(
        "outlier",
        symptoms.outlier,
        "One reward, of {size:,.6g}, is {part} of the total.",
        "Set reward_range and clip = true, and reset the experiment.",
    ),
)

FALLBACKS = Check(
    "fallbacks",
    symptoms.many_fallbacks,
    "Many recent impressions are fallbacks ({count:,} in all), which ignore what was learned.",
    "Check that the clients can read the allocations.",
)
"""The one notice that has a series in `bandit_warning`."""

NOTICES = (
    Check(
        "dormant",
        lambda summary: summary.view.dormant,
        "Not in the config: it keeps its counts and takes no events.",
        "",
    ),
    Check(
        "paused",
        lambda summary: (arm := summary.view.paused_on) is not None and {"arm": printable(arm, 60)},
        "Paused: all traffic goes to {arm}.",
        "",
    ),
    Check(
        "trend_ignored",
        lambda summary: summary.ignores_trend,
        "The arms' rates move together over time, which can put the wrong arm first.",
        'Set trend = "shared".',
    ),
    Check(
        "short_window",
        symptoms.window_is_short,
        "The window of {window} seems to cut off rewards, but no arm is seen to lose by it.",
        "Lengthen it to count them.",
    ),
    Check(
        "model_too_large",
        lambda summary: (context := summary.view.context) is not None and not context.fits_record,
        "The model is too large to publish, so clients may ignore the context.",
        "Reset the experiment, or replace arms that have long names.",
    ),
    Check(
        "forgotten_early",
        lambda summary: (count := summary.view.forgotten_early) > 0 and {"count": count},
        "A limit has pushed out {count:,} decisions or ids early.",
        "Raise max_pending or max_ids.",
    ),
    FALLBACKS,
)
"""What an operator should know, though it holds back no winner.

These affect where the traffic goes. The winner's test compares arms only where they ran side by
side, whatever their shares. Rewards that a limit keeps from their decision fail `refused_rewards`.
"""


def findings(rows: Iterable[Check], summary: Summary) -> list[Finding]:
    """One for each of the rows whose test finds something."""
    found = []
    for row in rows:
        if blanks := row.test(summary):
            text = f"{row.warning} {row.cure}".strip()
            found.append(Finding(row.kind, text if blanks is True else text.format_map(blanks)))
    return found
