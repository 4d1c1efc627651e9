import io

import pytest
from rich.cells import cell_len
from rich.console import Console
from rich.text import Text

from thompson_agent.config.root import Config
from thompson_agent.demo import charts, scenes, view
from thompson_agent.demo.audience import total
from thompson_agent.demo.screen import Screen

NAMES = ["[red]x", "a\nb\x1b[2J", "日本語" * 30]


def scene_of(experiments, arms):
    means = {arm: 0.5 / (1 + rank) for rank, arm in enumerate(arms)}
    config = Config(experiments=dict.fromkeys(experiments, {"arms": arms, "true_means": means}))  # noqa: RUF024
    return scenes.configured(config, 1, None, 1)


def played(scene):
    """Even at first, then all on the best arm."""
    history = [total(scene.audiences)]
    for step in range(100):
        for audience in scene.audiences:
            arms = list(audience.rates)
            audience.visit(arms[step % len(arms) if step < 20 else 0])
        history.append(total(scene.audiences))
    return history


def drawn(scene, history, width, height):
    console = Console(file=io.StringIO(), width=width)
    console.print(view.frame(scene, history, [Text("the last line")], width, height))
    return console.file.getvalue()


def test_a_frame_shows_the_traffic_and_both_regrets():
    scene = scene_of(["home"], ["best", "worse"])
    text = drawn(scene, played(scene), 80, 24)
    rows = {line.split()[-6]: line.split() for line in text.splitlines() if "0.0%  " in line}
    assert rows["best"][0] == "★" and rows["best"][-1] == "90%"
    assert (
        text.index("Traffic on the best arm") < text.index("even split") < text.index("the agent")
    )


@pytest.mark.parametrize(
    ("experiments", "arms"),
    [(["home"], NAMES), (["home"], [*map(str, range(60))]), ([*"abcdefghijkl", NAMES[2]], NAMES)],
)
def test_a_frame_fits_any_terminal(experiments, arms):
    scene = scene_of(experiments, arms)
    history = played(scene)
    for width, height in [(200, 60), (80, 24), (66, 15), (44, 40), (32, 12), (12, 12)]:
        for moment in (history[:1], history):
            lines = drawn(scene, moment, width, height).splitlines()
            assert len(lines) <= height and "the last" in lines[-1]
            assert max(map(cell_len, lines)) <= width


def test_names_stay_text():
    scene = scene_of(["home"], NAMES)
    text = drawn(scene, played(scene), 120, 24)
    assert "[red]x" in text and r"a\nb\x1b[2J" in text and "\x1b" not in text


def test_a_terminal_without_unicode_gets_plain_lines():
    output = io.TextIOWrapper(io.BytesIO(), "ascii")
    console = Console(file=output, force_terminal=True, force_interactive=True)
    screen = Screen(console, scene_of(["home"], NAMES))
    with screen.playing("127.0.0.1:1"):
        screen.update(1, "")
    text = output.buffer.getvalue().decode()
    assert "on the best arm" in text and r"\u65e5" in text and "\x1b" not in text


def test_charts_draw_their_values():
    assert charts.bar(0.5, 5, "").plain == "━━╸──"
    assert [row.plain for row in charts.area([0, 0.25, 0.75, 1], 2, "")] == ["  ▄█", " ▄██"]
    assert [row.plain for row in charts.curves([([0, 1 / 3, 2 / 3, 1], "")], 1)] == ["⡠⠊"]
