"""Builds the dashboard with Grafana's Foundation SDK.

After an edit: python deploy/grafana/dashboard.py > deploy/grafana/dashboard.json
"""

import itertools

from grafana_foundation_sdk.builders import (
    bargauge,
    common,
    dashboard,
    prometheus,
    stat,
    timeseries,
)
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import common as style
from grafana_foundation_sdk.models import dashboard as model

SOURCE = style.DataSourceRef(type_val="prometheus", uid="${datasource}")
JOB = 'job="$job"'
ONE = f'{JOB}, experiment="$experiment"'
SERVE = 'job="$serve"'
SHARE = "percentunit"
Property = model.DynamicConfigValue


def now(metric: str) -> str:
    """While an experiment moves, two agents may be seen with it for one scrape."""
    return f"max(bandit_{metric}{{{ONE}}})"


def by_arm(metric: str) -> str:
    return f"max by (arm) (bandit_{metric}{{{ONE}}})"


def rate(series: str, labels: str = JOB) -> str:
    return f"rate({series}{{{labels}}}[$__rate_interval])"


def percentiles(histogram: str) -> dict[str, str]:
    buckets = f"sum by (le) ({rate(f'bandit_{histogram}_bucket')})"
    return {f"p{p}": f"histogram_quantile({p / 100}, {buckets})" for p in (50, 99)}


def filled(panel, title: str, about: str, unit: str, queries: dict[str, str], instant=False):
    """`queries` maps each legend to its expression. Their ids are A, B, C and so on."""
    panel.title(title).description(about).unit(unit).datasource(SOURCE)
    for name, (legend, expression) in zip("ABCDEF", queries.items(), strict=False):
        query = prometheus.Dataquery().ref_id(name).expr(expression).legend_format(legend)
        panel.with_target(query.instant() if instant else query.range())
    return panel


def colours(first: str, *steps: tuple[float, str]) -> dashboard.ThresholdsConfig:
    levels = [model.Threshold(value, colour) for value, colour in ((None, first), *steps)]
    return dashboard.ThresholdsConfig().mode(model.ThresholdsMode.ABSOLUTE).steps(levels)


def last_value() -> common.ReduceDataOptions:
    return common.ReduceDataOptions().calcs(["lastNotNull"])


def by_name() -> dashboard.FieldColor:
    """An arm has the same colour in every panel."""
    return dashboard.FieldColor().mode(model.FieldColorModeId.PALETTE_CLASSIC_BY_NAME)


def figure(title: str, about: str, unit: str, expression: str, legend: str = "") -> stat.Panel:
    panel = filled(stat.Panel(), title, about, unit, {legend or title: expression}, instant=True)
    panel.span(4).height(4).reduce_options(last_value()).thresholds(colours("text"))
    return panel.graph_mode(style.BigValueGraphMode.NONE)


def alarm(title: str, about: str, expression: str) -> stat.Panel:
    """A count that should be 0."""
    return figure(title, about, "short", expression).thresholds(colours("green", (1, "red")))


def chart(title: str, about: str, unit: str, queries: dict[str, str]) -> timeseries.Panel:
    legend = common.VizLegendOptions().show_legend(True).display_mode(style.LegendDisplayMode.LIST)
    tooltip = common.VizTooltipOptions().mode(style.TooltipDisplayMode.MULTI)
    return (
        filled(timeseries.Panel(), title, about, unit, queries)
        .span(8)
        .height(8)
        .line_width(2)
        .show_points(style.VisibilityMode.NEVER)
        .legend(legend.placement(style.LegendPlacement.BOTTOM))
        .tooltip(tooltip.sort(style.SortOrder.DESCENDING))
    )


def headline() -> list:
    none = 'label_replace(vector(0), "arm", "none yet", "", "")'
    winner = figure(
        "Proven winner",
        "By a test that holds however often it is read.",
        "short",
        f"{by_arm('winner')} or on () {none}",
        "{{arm}}",
    )
    faults = f"sum(max by (kind) (bandit_warning{{{ONE}}}))"
    figures = [
        winner.text_mode(style.BigValueTextMode.NAME).thresholds(colours("text", (1, "green"))),
        figure(
            "Largest allocation",
            "The arm that is drawn most now. That is no proof that it is better.",
            SHARE,
            f'topk(1, max by (arm) (bandit_allocation_ratio{{{ONE}, arm!="__other__"}}))',
            "{{arm}}",
        ).text_mode(style.BigValueTextMode.VALUE_AND_NAME),
        figure(
            "Risk of stopping now",
            "The share of the reward that keeping only the leader is expected to lose.",
            SHARE,
            now("stopping_risk_ratio"),
        ),
        figure("Reward gained", "Over an even split or baseline.", "short", now("estimated_gain")),
        figure("Cost of exploring", "Regret, in hindsight.", "short", now("estimated_regret")),
        figure("Pulls", "Decisions and impressions.", "short", now("experiment_pulls_total")),
        alarm("Arms with no feedback", "`status` names them.", now("arms_without_feedback")),
        alarm("Warnings", "Checks on the data that fail, or many fallbacks.", faults),
    ]
    return [each.span(3) for each in figures]


def learning() -> list:
    named = rate("arm:bandit_pulls_total:max", f'{ONE}, arm!="__other__"')
    share = f"{named} / ignoring (arm) group_left {rate('experiment:bandit_pulls_total:max', ONE)}"
    # By subtraction, because the counter of the rest jumps when an arm is forgotten.
    rest = f'clamp_min(1 - sum({share}), 0) and on () bandit_pulls_total{{{ONE}, arm="__other__"}}'
    traffic = chart(
        "Traffic share", "Each arm's share of the pulls.", SHARE, {"{{arm}}": share, "others": rest}
    )
    traffic.stacking(common.StackingConfig().mode(style.StackingMode.NORMAL))
    traffic.fill_opacity(80).line_width(0).min(0).max(1)

    ends = {"{{arm}}": by_arm("posterior_mean")}
    means = chart("Posterior means", "Dotted: the 95% credible band.", "short", ends)
    for name, metric in (("B", "posterior_lower"), ("C", "posterior_upper")):
        query = prometheus.Dataquery().ref_id(name).expr(by_arm(metric)).legend_format("{{arm}}")
        means.with_target(query.range()).override_by_query(
            name,
            [
                Property("custom.lineWidth", 1),
                Property("custom.lineStyle", {"fill": "dot", "dash": [0, 6]}),
                Property("custom.hideFrom", {"legend": True, "tooltip": True, "viz": False}),
            ],
        )

    best = by_arm("probability_best")
    top = {"{{arm}}": f"sort_desc(topk(10, {best}))"}
    ranking = filled(bargauge.Panel(), "Likeliest best", "The top ten.", SHARE, top, instant=True)
    ranking.span(8).height(8).min(0).max(1).reduce_options(last_value())
    ranking.orientation(style.VizOrientation.HORIZONTAL).display_mode(
        style.BarGaugeDisplayMode.BASIC
    )
    odds = chart("Probability of being best", "Among active arms.", SHARE, {"{{arm}}": best})
    regrets = {
        "expected": now("expected_regret_total"),
        "in hindsight": now("estimated_regret"),
        "true (simulations only)": now("true_regret_total"),
    }
    gain = {"upper": now("gain_upper"), "gained": now("estimated_gain"), "lower": now("gain_lower")}
    about = "Over an even split or baseline. The band holds however often it is read."
    return [
        traffic.span(12).color_scheme(by_name()),
        means.span(12).color_scheme(by_name()),
        odds.span(16).min(0).max(1).color_scheme(by_name()),
        ranking.color_scheme(by_name()),
        chart("Cumulative regret", "It flattens as the agent learns.", "short", regrets).span(12),
        banded(chart("Gain", about, "short", gain)).span(12),
    ]


def band() -> timeseries.Panel:
    """A fill needs series with fixed names, and so a panel for each arm."""
    queries = {
        end: f'max(bandit_posterior_{end}{{{ONE}, arm=~"$arm"}})'
        for end in ("upper", "mean", "lower")
    }
    panel = chart("$arm", "The posterior mean in its 95% credible band.", "short", queries)
    return banded(panel).repeat("arm").repeat_direction("h").max_per_row(4).span(24)


def banded(panel: timeseries.Panel) -> timeseries.Panel:
    """Fills the space between the series named `upper` and `lower`."""
    edge = Property("custom.lineWidth", 0)
    fill = [Property("custom.fillBelowTo", "lower"), Property("custom.fillOpacity", 25)]
    blue = dashboard.FieldColor().mode(model.FieldColorModeId.FIXED).fixed_color("blue")
    panel.override_by_name("upper", [edge, *fill]).override_by_name("lower", [edge])
    return panel.color_scheme(blue)


def feedback() -> list:
    delays = {
        f"p{p}": f'max(bandit_reward_delay_seconds{{{ONE}, quantile="{p / 100}"}})'
        for p in (50, 90, 99)
    }
    flow = {name: rate(f"experiment:bandit_{name}_total:max", ONE) for name in ("pulls", "rewards")}
    waiting = {"decisions": now("pending_decisions"), "rewards": now("held_rewards")}
    return [
        chart(
            "Feedback delay",
            "From a decision to its reward. Near the window, rewards are being cut off.",
            "s",
            delays | {"window": now("window_seconds")},
        ).min(0),
        chart("Pulls and rewards", "Each second.", "ops", flow).min(0),
        chart("Waiting", "Decisions for a reward, and the reverse.", "short", waiting).min(0),
    ]


def health() -> list:
    def in_range(counter: str) -> str:
        return f"round(sum(increase(bandit_{counter}_total{{{JOB}}}[$__range])))"

    lag = f"max by (topic, partition) (bandit_consumer_lag_records{{{JOB}}})"
    outdated = f"bandit_snapshot_outdated{{{JOB}}}"
    age = f"max((time() - bandit_snapshot_timestamp_seconds{{{JOB}}}) * {outdated})"
    ready, lost = f"sum(bandit_ready{{{JOB}}})", f"sum(bandit_input_lost_records_total{{{JOB}}})"
    events = f"sum by (type, outcome) ({rate('bandit_events_total')}) > 0"
    refused = f"sum by (reason) ({rate('bandit_dead_letters_total')})"
    memory = f"process_resident_memory_bytes{{{JOB}}}"
    restore = f"max(bandit_restore_duration_seconds{{{JOB}}})"
    charts = [
        chart("Events", "By type and outcome.", "ops", {"{{type}} {{outcome}}": events}),
        chart("Dead letters", "By reason.", "ops", {"{{reason}}": refused}),
        chart("Consumer lag", "Unread records.", "short", {"{{topic}}": f"sum by (topic) ({lag})"}),
        chart(
            "Decision latency", "Request to commit.", "s", percentiles("decision_latency_seconds")
        ),
        chart("Commit time", "One transaction.", "s", percentiles("commit_duration_seconds")),
        chart(
            "Snapshot size",
            "The last full one of each partition, summed.",
            "bytes",
            {"size": f"sum(max by (partition) (bandit_snapshot_size_bytes{{{JOB}}}))"},
        ),
        chart(
            "Processor",
            "Of one core, which is about all that an agent can use.",
            SHARE,
            {"{{instance}}": rate("process_cpu_seconds_total")},
        ).span(12),
        chart("Memory", "Resident.", "bytes", {"{{instance}}": memory}).span(12),
    ]
    return [
        figure("Agents ready", "Joined and restored.", "short", f"{ready} or vector(0)").thresholds(
            colours("red", (1, "green"))
        ),
        figure("Rebalances", "In the time shown.", "short", in_range("rebalances")),
        alarm("Broker faults", "Recoveries in the time shown.", in_range("recoveries")),
        alarm("Input lost", "Records removed unread, since the agents started.", lost),
        figure("Snapshot age", "The oldest whose state has changed since.", "s", age),
        figure("Restore time", "The slowest agent's last.", "s", restore),
        *(each.min(0) for each in charts),
    ]


def serving() -> list:
    def total(counter: str) -> str:
        return f"sum({rate(f'bandit_serve_{counter}_total', SERVE)})"

    requests = f"sum by (route, status) ({rate('bandit_serve_requests_total', SERVE)}) > 0"
    queue = f"bandit_serve_queued_events{{{SERVE}}} / bandit_serve_max_queued_events{{{SERVE}}}"
    dropped = f"round(sum(increase(bandit_serve_dropped_impressions_total{{{SERVE}}}[$__range])))"
    ready = f"sum(bandit_serve_ready{{{SERVE}}})"
    flow = {"sent to Kafka": total("sent_events"), "fallbacks": total("fallbacks")}
    figures = [
        figure("Instances ready", "They have read the allocations.", "short", ready).thresholds(
            colours("red", (1, "green"))
        ),
        alarm("Cut off from Kafka", "Instances.", f"sum(bandit_serve_kafka_fault{{{SERVE}}})"),
        alarm("Impressions dropped", "By a full queue, in the time shown.", dropped),
    ]
    charts = [
        chart("Requests", "By route and status.", "reqps", {"{{route}} {{status}}": requests}),
        chart("Events and fallbacks", "Each second.", "ops", flow),
        chart("Queue", "Of `max_queued`. Impressions stop at 90%.", SHARE, {"{{instance}}": queue}),
        chart(
            "Processor of serve",
            "Of one core, which is about all that an instance can use.",
            SHARE,
            {"{{instance}}": rate("process_cpu_seconds_total", SERVE)},
        ),
    ]
    return [*(each.span(8) for each in figures), *(each.span(12).min(0) for each in charts)]


def variable(name: str, selector: str, label: str | None = None) -> dashboard.QueryVariable:
    """Offers the values of `label`, which is the variable's own name unless given."""
    return (
        dashboard.QueryVariable(name)
        .label(name.capitalize())
        .datasource(SOURCE)
        .query(f"label_values({selector}, {label or name})")
        .refresh(model.VariableRefresh.ON_TIME_RANGE_CHANGED)
        .sort(model.VariableSort.ALPHABETICAL_ASC)
    )


def build() -> model.Dashboard:
    every = model.VariableOption(selected=True, text=["All"], value=["$__all"])
    arms = variable("arm", f"bandit_posterior_lower{{{ONE}}}").label("Bands of")
    board = (
        dashboard.Dashboard("thompson-agent")
        .uid("thompson-agent")
        .tags(["bandit"])
        .refresh("15s")
        .time("now-30m", "now")
        .tooltip(model.DashboardCursorSync.CROSSHAIR)
        .with_variable(
            dashboard.DatasourceVariable("datasource").label("Data source").type("prometheus")
        )
        .with_variable(variable("job", "bandit_build_info"))
        .with_variable(variable("experiment", f"bandit_experiment_pulls_total{{{JOB}}}"))
        .with_variable(arms.multi(True).include_all(True).current(every))
        .with_variable(variable("serve", "bandit_serve_ready", "job").label("Job of serve"))
    )
    ids = itertools.count(1)

    def add(title: str, panels: list) -> None:
        board.with_row(dashboard.Row(title).id(next(ids)))
        for panel in panels:
            board.with_panel(panel.id(next(ids)))

    add("Which arm wins, and at what cost", headline() + learning())
    bands = dashboard.Row("Credible band of each arm").id(next(ids))
    board.with_row(bands.with_panel(band().id(next(ids))))
    add("Feedback", feedback())
    add("Health of all agents", health())
    # Folded, like the bands, since many deployments have no `serve`.
    serve = dashboard.Row("Decisions over HTTP (serve)").id(next(ids))
    for panel in serving():
        serve.with_panel(panel.id(next(ids)))
    board.with_row(serve)
    return board.build()


if __name__ == "__main__":
    print(JSONEncoder(sort_keys=True, indent=1).encode(build()))
