import pytest

from tests.support.simulated import SimulatedDeployment
from thompson_agent.cli.arms import is_typo_of


@pytest.mark.parametrize("typed", ["hoem", "ohme", "hom", "homes", "hone", "Home", "ome"])
def test_a_slip_of_the_hand_is_a_typo(typed):
    assert is_typo_of(typed, "home")


@pytest.mark.parametrize(
    ("typed", "known"),
    [("home2", "home"), ("sale-2", "sale-1"), ("home-b", "home-a"), ("hero", "home"), ("y", "x")],
)
def test_another_name_or_the_next_in_a_series_is_not(typed, known):
    assert not is_typo_of(typed, known)


def test_adding_to_a_name_near_a_known_one_asks_first(tmp_path):
    with SimulatedDeployment(tmp_path, {"home": {"arms": ["a"]}}) as deployment:
        deployment.start()

        def add(name, *options, **expected):
            return deployment.command("arms", "add", name, "x", *options, **expected)

        add("checkout")
        for typed, known, answer in (("hoem", "home", None), ("chekout", "checkout", "n\n")):
            assert f"but there is {known!r}" in add(typed, answer=answer, code=1).stderr
        add("homes", answer="y\n")
        add("dome", "--yes")
        add("homes")
        assert set(deployment.views()) == {"home", "checkout", "homes", "dome"}
