"""From format 2 to format 3.

Format 3 only adds cells and columns, which an older agent would drop unnoticed. The groups of units
are built when the experiment is loaded, from the decisions that it remembers.
"""

import orjson


def to_format_3(old: dict[str, bytes]) -> dict[str, bytes]:
    head = orjson.loads(old["head"])
    joiner = head["joiner"]
    # Pulls among subsets were counted together with those that were tied to a unit.
    restricted = joiner.pop("restricted", 0)
    if not any(joiner[store].get("has_had_units") for store in ("decisions", "impressions")):
        joiner["subset_pulls"] = restricted
    return old | {"head": orjson.dumps(head)}
