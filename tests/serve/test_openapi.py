"""schemas/openapi.yaml, held to the answers of a running `serve`."""

import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from thompson_agent.serve.routes import ROUTES

OPENAPI = Path(__file__).parents[2] / "schemas/openapi.yaml"

# A body that fits the schema may still name an arm, a time or a range that the config rules out,
# and the service takes more than the schema promises, such as a number in quotes. So the checks
# are of the answers, and not of which requests are accepted.
CHECKS = (
    "not_a_server_error",
    "status_code_conformance",
    "content_type_conformance",
    "response_schema_conformance",
    "unsupported_method",
)


def test_the_file_describes_every_route():
    paths = yaml.safe_load(OPENAPI.read_text())["paths"]
    assert set(paths) == {"/healthz", "/readyz", "/metrics", *(route.path for route in ROUTES)}


@pytest.mark.parametrize(
    ("experiment", "phases", "statuses", "least"),
    [
        ("home", "examples,coverage,fuzzing", ("200", "202", "202", "200"), 30),
        ("missing", "examples", ("404", "404", "404", "404"), 1),
    ],
    ids=["known", "unknown"],
)
def test_real_answers_fit_the_file(locked, experiment, phases, statuses, least, tmp_path):
    """Each route must give its status `least` times, or the run has judged only refusals."""
    (tmp_path / "schemathesis.toml").write_text(f'[parameters]\n"path.name" = "{experiment}"')
    options = {
        "url": f"http://{locked.address}",
        "header": f"Authorization: Bearer {locked.token}",
        "checks": ",".join(CHECKS),
        "seed": 1,
        "max-examples": 60,
        "phases": phases,
        "generation-database": "none",
        "suppress-health-check": "all",
    }
    command = [sys.executable, "-c", "from schemathesis.cli import schemathesis; schemathesis()"]
    command += ["run", OPENAPI, *(f"--{name}={value}" for name, value in options.items())]

    def answers():
        wanted = zip(("choose", "rewards", "identify", "ofrep"), statuses, strict=True)
        return [locked.metric("bandit_serve_requests_total", route=r, status=s) for r, s in wanted]

    before = answers()
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=200)
    assert result.returncode == 0, result.stdout[-6000:] + result.stderr[-2000:]
    assert min(now - then for now, then in zip(answers(), before, strict=True)) >= least
