"""Each file against its schema, and against the others: a schema cannot see a wrong port."""

import sys
import tomllib
from pathlib import PurePosixPath

import kubernetes_validate
import pytest
import yaml

from thompson_agent.config.loading import load_config
from thompson_agent.serve.guard import Guard
from thompson_agent.serve.server import DRAIN_SECONDS

# Unknown fields are dropped by the models, so a resource must come back as it went in.
CHECK_RESOURCES = """
import sys, yaml
from cloudcoil.models.prometheus_operator import v1
for resource in yaml.safe_load_all(sys.stdin):
    model = getattr(v1, resource["kind"]).model_validate(resource)
    assert model.model_dump(mode="json", by_alias=True, exclude_unset=True) == resource
    print(resource["kind"])
"""


@pytest.mark.parametrize("name", ["deployment", "disruption-budget", "serve", "secret.example"])
def test_kubernetes_schemas(name, read_all):
    for resource in read_all(f"kubernetes/{name}.yaml"):
        kubernetes_validate.validate(resource, "1.33", strict=True)


def test_prometheus_operator_schemas(deploy, read, run, tmp_path):
    # Installed apart, because the package brings a pytest plugin that fails to load.
    models = [
        "cloudcoil.models.prometheus_operator==0.80.1.0",
        "cloudcoil==0.6.0",
        "httpx==0.28.1",
        "idna",
    ]
    run(
        sys.executable, "-m", "pip", "install", "--no-deps", "--no-compile", "-t", tmp_path, *models
    )
    rules = run("sh", deploy / "kubernetes/prometheus-rule.sh")
    resources = f"{rules}---\n{(deploy / 'kubernetes/pod-monitor.yaml').read_text()}"
    kinds = run(sys.executable, "-c", CHECK_RESOURCES, input=resources, cwd=tmp_path)
    assert kinds.split() == ["PrometheusRule", "PodMonitor", "PodMonitor"]
    groups = read("prometheus/records.yml")["groups"] + read("prometheus/alerts.yml")["groups"]
    assert yaml.safe_load(rules)["spec"]["groups"] == groups


@pytest.mark.parametrize(
    ("name", "table"), [("thompson-agent", "http"), ("thompson-serve", "serve")]
)
def test_the_manifests_fit_each_other_and_the_production_config(
    name, table, deploy, read, read_all
):
    kustomization = read("kustomization.yaml")
    resources = {
        each["kind"]: each["spec"]
        for each in read_all(*kustomization["resources"])
        if each["metadata"]["name"] == name
    }
    service = resources.pop("Service", None)
    assert set(resources) == {"Deployment", "PodDisruptionBudget", "PodMonitor"}
    pod = resources["Deployment"]["template"]
    assert pod["metadata"]["labels"] == {"app.kubernetes.io/name": name}
    for spec in resources.values():
        assert spec["selector"]["matchLabels"] == pod["metadata"]["labels"]

    (container,) = pod["spec"]["containers"]
    assert container["image"] == kustomization["images"][0]["name"]
    volumes = {each["name"]: each for each in pod["spec"]["volumes"]}
    mounts = {
        PurePosixPath(at["mountPath"]): volumes[at["name"]] for at in container["volumeMounts"]
    }
    (generator,) = kustomization["configMapGenerator"]
    path = PurePosixPath(container["args"][-1])
    assert mounts[path.parent]["configMap"]["name"] == generator["name"]
    assert generator["files"] == [f"{path.name}=production.toml"]

    config = load_config(deploy / "production.toml", {})
    (port,) = container["ports"]
    assert getattr(config, table).listen == f"0.0.0.0:{port['containerPort']}"
    assert resources["PodMonitor"]["podMetricsEndpoints"][0]["port"] == port["name"]
    probes = [container[f"{kind}Probe"]["httpGet"] for kind in ("startup", "liveness", "readiness")]
    assert probes == [
        {"path": f"/{p}z", "port": port["name"]} for p in ("health", "health", "ready")
    ]

    files = [config.kafka.sasl_password_file, config.kafka.ssl_ca_file]
    if table == "serve":
        files.append(config.serve.token_file)
        assert service["selector"] == pod["metadata"]["labels"]
        assert service["ports"][0]["targetPort"] == port["name"]
        pause = container["lifecycle"]["preStop"]["sleep"]["seconds"]
        assert pause + DRAIN_SECONDS < pod["spec"]["terminationGracePeriodSeconds"]
    examples = read_all("kubernetes/secret.example.yaml")
    secrets = {each["metadata"]["name"]: each["stringData"] for each in examples}
    for file in map(PurePosixPath, files):
        assert file.name in secrets[mounts[file.parent]["secret"]["secretName"]]


def test_the_image_and_the_events_bear_the_projects_version(deploy, read):
    project = tomllib.loads((deploy.parent / "pyproject.toml").read_text())["project"]
    (image,), events = read("kustomization.yaml")["images"], read("../schemas/asyncapi.yaml")
    assert image["newTag"] == events["info"]["version"] == project["version"]


def test_compose_schema(deploy, run):
    run("check-jsonschema", "--builtin-schema", "vendor.compose-spec", deploy / "compose.yaml")


def test_the_composed_services_are_wired_up(deploy, read):
    services = read("compose.yaml")["services"]
    config = load_config(deploy / "compose.toml", {})
    advertised = services["kafka"]["environment"]["KAFKA_ADVERTISED_LISTENERS"].split(",")
    assert f"INSIDE://{config.kafka.bootstrap_servers}" in advertised
    jobs = read("prometheus/prometheus.yml")["scrape_configs"]
    listens = {"agent": config.http.listen, "serve": config.serve.listen}
    for job, (name, listen) in zip(jobs, listens.items(), strict=True):
        host, port = listen.split(":")
        assert host == "0.0.0.0" and services[name]["ports"] == [f"127.0.0.1:{port}:{port}"]
        assert job["job_name"] == f"thompson-{name}"
        assert job["static_configs"] == [{"targets": [f"{name}:{port}"]}]
    assert services["serve"]["command"] == ["serve", "--config", "/etc/thompson-agent/agent.toml"]
    guard = Guard(config.serve)
    guard.check_listening_on("0.0.0.0")
    for host in ("localhost:9465", "serve:9465"):
        guard.admit({"Host": host})
    assert int(services["serve"]["stop_grace_period"].removesuffix("s")) > DRAIN_SECONDS
    (source,) = read("grafana/provisioning/datasources/prometheus.yml")["datasources"]
    assert source["url"] == f"http://prometheus:{services['prometheus']['ports'][0][-4:]}"
    (provider,) = read("grafana/provisioning/dashboards/thompson-agent.yml")["providers"]
    dashboards = f"./grafana/dashboard.json:{provider['options']['path']}/"
    assert any(volume.startswith(dashboards) for volume in services["grafana"]["volumes"])
    for service in services.values():
        assert all((deploy / at.split(":")[0]).exists() for at in service.get("volumes", ()))
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", ()))


@pytest.mark.skipif(sys.platform != "linux", reason="hadolint is installed on Linux only")
def test_hadolint_finds_nothing(deploy, run):
    run("hadolint", deploy / "Dockerfile")


def test_the_dashboard_is_what_its_builder_makes(deploy, run):
    built = run(sys.executable, deploy / "grafana/dashboard.py")
    assert built == (deploy / "grafana/dashboard.json").read_text()
