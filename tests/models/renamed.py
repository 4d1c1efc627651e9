"""Registers an empty subclass of each model under another name, and runs one traffic through both.

The config fixes its choices of `model` when it is imported, so this runs as a program of its own.
It prints all that a user can see of each run, as JSON.
"""

import sys
from importlib import import_module
from pathlib import Path
from types import ModuleType

import orjson

from thompson_agent.config.models import MODELS


def main(folder):
    originals = list(MODELS)
    MODELS.update({f"other_{name}": MODELS[name] for name in originals})
    for name in originals:
        module = ModuleType(f"thompson_agent.models.other_{name}")
        module.MODEL = type("Other", (import_module(f"thompson_agent.models.{name}").MODEL,), {})
        sys.modules[module.__name__] = module

    from tests.models.traffic import all_outputs

    found = {name: all_outputs(name, traits, folder) for name, traits in MODELS.items()}
    sys.stdout.buffer.write(orjson.dumps(found, option=orjson.OPT_SERIALIZE_NUMPY))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
