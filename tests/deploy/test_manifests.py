"""Each file against its schema, and against the others: a schema cannot see a wrong port."""

import sys
from pathlib import PurePosixPath

import kubernetes_validate
import pytest
import yaml

from thompson_agent.config.loading import load_config

# Unknown fields are dropped by the models, so a resource must come back as it went in.
CHECK_RESOURCES = """
import sys, yaml
from cloudcoil.models.prometheus_operator import v1
for resource in yaml.safe_load_all(sys.stdin):
    model = getattr(v1, resource["kind"]).model_validate(resource)
    assert model.model_dump(mode="json", by_alias=True, exclude_unset=True) == resource
    print(resource["kind"])
"""


@pytest.mark.parametrize("name", ["deployment", "disruption-budget", "secret.example"])
def test_kubernetes_schemas(name, read):
    kubernetes_validate.validate(read(f"kubernetes/{name}.yaml"), "1.33", strict=True)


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
    assert kinds.split() == ["PrometheusRule", "PodMonitor"]
    groups = read("prometheus/records.yml")["groups"] + read("prometheus/alerts.yml")["groups"]
    assert yaml.safe_load(rules)["spec"]["groups"] == groups


def test_the_manifests_fit_each_other_and_the_production_config(deploy, read):
    kustomization = read("kustomization.yaml")
    resources = {each["kind"]: each["spec"] for each in map(read, kustomization["resources"])}
    assert set(resources) == {"Deployment", "PodDisruptionBudget", "PodMonitor"}
    pod = resources["Deployment"]["template"]
    for spec in resources.values():
        assert spec["selector"]["matchLabels"] == pod["metadata"]["labels"]

    (agent,) = pod["spec"]["containers"]
    assert agent["image"] == kustomization["images"][0]["name"]
    volumes = {each["name"]: each for each in pod["spec"]["volumes"]}
    mounts = {PurePosixPath(at["mountPath"]): volumes[at["name"]] for at in agent["volumeMounts"]}
    (generator,) = kustomization["configMapGenerator"]
    path = PurePosixPath(agent["args"][-1])
    assert mounts[path.parent]["configMap"]["name"] == generator["name"]
    assert generator["files"] == [f"{path.name}=production.toml"]

    config = load_config(deploy / "production.toml", {})
    secret = read("kubernetes/secret.example.yaml")
    for file in map(PurePosixPath, (config.kafka.sasl_password_file, config.kafka.ssl_ca_file)):
        assert mounts[file.parent]["secret"]["secretName"] == secret["metadata"]["name"]
        assert file.name in secret["stringData"]
    (port,) = agent["ports"]
    assert config.http.address == ("0.0.0.0", port["containerPort"])
    assert resources["PodMonitor"]["podMetricsEndpoints"][0]["port"] == port["name"]
    probes = [agent[f"{kind}Probe"]["httpGet"] for kind in ("startup", "liveness", "readiness")]
    assert probes == [
        {"path": f"/{p}z", "port": port["name"]} for p in ("health", "health", "ready")
    ]


def test_compose_schema(deploy, run):
    run("check-jsonschema", "--builtin-schema", "vendor.compose-spec", deploy / "compose.yaml")


def test_the_composed_services_are_wired_up(deploy, read):
    services = read("compose.yaml")["services"]
    config = load_config(deploy / "compose.toml", {})
    advertised = services["kafka"]["environment"]["KAFKA_ADVERTISED_LISTENERS"].split(",")
    assert f"INSIDE://{config.kafka.bootstrap_servers}" in advertised
    (job,) = read("prometheus/prometheus.yml")["scrape_configs"]
    assert config.http.address[0] == "0.0.0.0"
    assert job["static_configs"] == [{"targets": [f"agent:{config.http.address[1]}"]}]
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
