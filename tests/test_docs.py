"""The README's examples run, and every link between the pages leads somewhere."""

import doctest
import re
import tomllib
from pathlib import Path

import pytest

from tests.support.agents import Deployment
from tests.support.clients import until
from thompson_agent.client import Client

ROOT = Path(__file__).parents[1]
README = ROOT / "README.md"
PAGES = [README, ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def block(language):
    return re.search(f"```{language}\n(.*?)```", README.read_text(), re.DOTALL)[1]


def test_the_library_example():
    failed, attempted = doctest.testfile(str(README), module_relative=False, encoding="utf-8")
    assert failed == 0 < attempted


def test_the_config_and_the_client_example(broker, prefix, tmp_path):
    experiments = tomllib.loads(block("toml"))["experiments"]
    code = block("python").replace(
        '"localhost:9092"', f"{broker.bootstrap!r}, topic_prefix={prefix!r}"
    )
    with Deployment(tmp_path, broker.bootstrap, prefix, experiments) as deployment:
        deployment.start()
        totals = {"experiment": "home", "trials": 1000}
        deployment.send(*(totals | {"arm": arm, "successes": 900 * (arm == "c")} for arm in "abc"))
        with Client.from_config(deployment.config_path) as watcher:
            until(lambda: watcher.allocation("home").get("c", 0) > 0.9999)
        exec(code, names := {})
        assert (names["decision"].arm, names["decision"].is_fallback) == ("c", False)
        until(lambda: deployment.counts()["c"][1:] == (901, 100))


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"
    assert page == README or f"({page.relative_to(ROOT)})" in README.read_text()


def test_the_source_names_only_pages_that_exist():
    folders = ("agent", "benchmarks", "deploy", "schemas", "tests")
    kinds = ("*.py", "*.toml", "*.yml", "*.yaml")
    sources = [path for name in folders for kind in kinds for path in (ROOT / name).rglob(kind)]
    named = {page for path in sources for page in re.findall(r"docs/[\w-]+\.md", path.read_text())}
    assert named and not {page for page in named if not (ROOT / page).exists()}
