"""A reader for the agent's events: what their fields hold, and which a table must have."""

from collections.abc import Iterable

from thompson_agent.codec.event import FORMS
from thompson_agent.config.inputs import FEATURE
from thompson_agent.config.root import Config
from thompson_agent.core.errors import InputError
from thompson_agent.offline.layout import Layout
from thompson_agent.offline.readers.cells import Holds
from thompson_agent.offline.readers.headings import column_key
from thompson_agent.offline.readers.reader import FileReader
from thompson_agent.offline.terminal import notify

_FIELDS = {
    Holds.NAMES: ("type", "experiment", "arm", "segment", "action"),
    Holds.IDS: ("event_id", "decision_id", "request_id", "unit", "previous_unit"),
    Holds.NUMBERS: (
        *("reward", "trials", "successes", "probability", "count", "slate", "position"),
        *("restricted", "fallback", "arm_count"),
    ),
    Holds.TIMES: ("timestamp",),
    Holds.LISTS: ("eligible", "exclude", "add", "retire", "prior"),
}
_HOLDS = {field: holds for holds, fields in _FIELDS.items() for field in fields}


def event_reader(
    config: Config,
    topic: str,
    layout: Layout,
    encoding: str | None = None,
    names: Iterable[str] = (),
    number_columns: Iterable[str] = (),
) -> FileReader:
    """Reads files as if their records were on `topic`.

    `names` are those of experiments, arms and segments that the config does not know.
    """
    mappings = config.inputs_of(topic)
    wanted = {field: _HOLDS.get(field, Holds.OTHER) for field in FORMS}
    if not config.reads_contexts:
        # Tables often have a large column of this name for something else.
        del wanted["features"]
    wanted |= dict.fromkeys(number_columns, Holds.NUMBERS)
    known = {*names, *config.experiments, *layout.values.values()}
    known.update(arm for settings in config.experiments.values() for arm in settings.arms)
    for mapping in mappings:
        for path, given in mapping.where.items():
            values = given if isinstance(given, tuple) else (given,)
            wanted[path] = Holds.NUMBERS if isinstance(values[0], bool) else Holds.NAMES
            known.update(map(str, values))
    for mapping in mappings:
        wanted |= {path: _holds(name) for name, path in mapping.fields.items()}
    wanted.pop("", None)
    check = (lambda *_: None) if mappings else _check_columns
    return FileReader(wanted, notify, check, layout, known, encoding)


def _holds(field: str) -> Holds:
    return Holds.FEATURES if field.startswith(FEATURE) else _HOLDS.get(field, Holds.OTHER)


def _check_columns(name: str, headings: list[str], keys: list[str]) -> None:
    needs = {"--experiment NAME": {"experiment"}}
    if "type" not in keys:
        needs["--column arm=COLUMN"] = {"arm", "decision_id", "unit"}
        needs["--column reward=COLUMN"] = {"reward", "trials"}
    if lacking := [option for option, fields in needs.items() if fields.isdisjoint(keys)]:
        found = [repr(key) for key in map(column_key, headings) if key]
        raise InputError(
            f"{name} has the columns {', '.join(found[:20])}; "
            f"say how to read them with {' '.join(lacking)}"
        )
