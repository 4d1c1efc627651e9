"""What must hold of the output once the agents have nothing left to do."""

import json
import math
from collections import Counter, defaultdict

from tests.faults.verifier.inputs import arms_after


def output_findings(history):
    for check in (_dead_letters, _decision_ids, _requests, _loops, _allocations):
        yield from check(history)


def _dead_letters(history):
    for event in history.events:
        fate = history.rules.fate(event)
        reasons = [said["reason"] for said in history.letters.get(event[:2], ())]
        if len(reasons) > 1:
            yield f"dead-lettered twice: {event[:3]}"
        elif fate.must_be_refused and not reasons:
            yield f"not dead-lettered: {event[:3]}"
        elif reasons and reasons[0] not in fate.reasons:
            yield f"wrongly dead-lettered as {reasons[0]}: {event[:3]}"
    for stray in history.letters.keys() - {event[:2] for event in history.events}:
        yield f"dead letter of no event: {stray}"


def _decision_ids(history):
    for decision_id, times in Counter(each["decision_id"] for each in history.decisions).items():
        if times > 1:
            yield f"decision id issued twice: {decision_id}"


def _requests(history):
    answers = defaultdict(list)
    for answer in history.answers:
        if answer["request_id"] is not None:
            answers[answer["experiment"], answer["request_id"]].append(answer)
    for name, settings in history.rules.settings.items():
        orders = history.orders(name)
        for event in history.applied[name, "request"]:
            asked = event.fields
            given = answers.pop((name, asked["request_id"]), [])
            if len(given) != (count := asked.get("count", 1)):
                how = "too often" if len(given) > count else "too seldom"
                yield f"request answered {how}: {len(given)} for {event[:2]}"
            # Orders bind a request that follows them in their partition, unless it is repeated.
            allowed = history.rules.arms[name]
            if asked.get("in_order") and all(o.place[:2] == event.place[:2] for o in orders):
                active, paused = arms_after(settings, [o for o in orders if o.place < event.place])
                allowed = {paused} if paused else active
            for answer in given:
                if not _fits(answer, asked, allowed, settings.get("min_probability", 0)):
                    yield f"answer breaks its request: {answer} for {event[:2]}"
    for key in answers:
        yield f"answer to no request: {key}"


def _allocations(history):
    latest, versions = {}, Counter()
    for record in history.records["allocations"]:
        allocation = json.loads(record.value)
        name, version = allocation["experiment"], allocation["version"]
        versions[name, version] += 1
        if versions[name, version] > 1 or version < latest.get(record.key, 0):
            yield f"allocation version repeats or falls: {allocation}"
        latest[record.key] = version
        shares = allocation["probabilities"].values()
        floor = history.rules.settings[name].get("min_probability", 0)
        if not math.isclose(sum(shares), 1, rel_tol=1e-6) or min(shares) < floor * 0.999:
            yield f"allocation is under its floor or does not add up: {allocation}"
    for name in history.rules.settings:
        if name.encode() not in latest:
            yield f"no allocation for {name}"


def _loops(history):
    """Holds while none of a loop's windows has closed, and each reward names a decision."""
    made = Counter(each["experiment"] for each in history.answers if each["request_id"] is None)
    for name, settings in history.rules.settings.items():
        due = 0
        if settings["decide"] == "on_reward":
            rewarded = {event.fields["decision_id"] for event in history.applied[name, "reward"]}
            due = settings["in_flight"] + len(rewarded)
        if made[name] != due:
            yield f"loop out of step: {name} made {made[name]} decisions and not {due}"


def _fits(answer, asked, allowed, floor):
    decisions = answer.get("decisions", [answer])
    arms = {each["arm"] for each in decisions}
    allowed = allowed.intersection(asked.get("eligible", allowed)) - set(asked.get("exclude", ()))
    least = 1 if len(allowed) == 1 else 0 if "slate" in asked else floor
    return (
        len(arms) == len(decisions) == asked.get("slate", 1)
        and arms <= allowed
        and answer.get("segment") == asked.get("segment")
        and all(least * 0.999 < each["probability"] <= 1 for each in decisions)
    )
