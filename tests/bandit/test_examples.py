"""The examples of the library, in its page and its docstrings."""

import doctest
from pathlib import Path

import pytest

from thompson_agent.bandit import best, sampler, subsets
from thompson_agent.bandit.contextual import sampler as contextual_sampler
from thompson_agent.core import contexts


def test_the_page():
    page = Path(__file__).parents[2] / "docs/library.md"
    failed, attempted = doctest.testfile(str(page), module_relative=False, encoding="utf-8")
    assert failed == 0 < attempted


@pytest.mark.parametrize("module", [best, sampler, subsets, contextual_sampler, contexts])
def test_the_docstrings(module):
    failed, attempted = doctest.testmod(module)
    assert failed == 0 < attempted
