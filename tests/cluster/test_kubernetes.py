import importlib.metadata

import jsonschema
import kubernetes_validate
import pytest
import yaml

from buhda_dask.cli import main as cli

from ..helpers import ROOT

FOLDER = ROOT / "cluster/kubernetes"
DEFINITION = "dask_kubernetes/operator/deployment/helm/dask-kubernetes-operator/crds/daskjob.yaml"


def closed(schema):
    """Kubernetes would drop an unknown field in silence, so refuse it here."""
    if isinstance(schema, dict):
        schema = {key: closed(value) for key, value in schema.items()}
        if schema.get("type") == "object" and "properties" in schema:
            schema["additionalProperties"] = False
        if schema.get("format") == "int-or-string" or schema.get("x-kubernetes-int-or-string"):
            return {"type": ["integer", "string"]}
    return schema


def test_the_dask_job():
    path = importlib.metadata.distribution("dask-kubernetes").locate_file(DEFINITION)
    (version,) = yaml.safe_load(path.read_text())["spec"]["versions"]
    schema = closed(version["schema"]["openAPIV3Schema"]["properties"]["spec"])
    job = yaml.safe_load((FOLDER / "daskjob.yaml").read_text())
    assert job["apiVersion"] == f"kubernetes.dask.org/{version['name']}"
    jsonschema.validate(job["spec"], schema)
    command = job["spec"]["job"]["spec"]["containers"][0]["args"]
    assert command[:2] == ["buhda", "monitor"]
    assert cli.monitor.make_context("monitor", command[2:]).params["state"]
    job["spec"]["cluster"]["spec"]["worker"]["replica"] = 1
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(job["spec"], schema)


def test_the_schedule():
    documents = list(yaml.safe_load_all((FOLDER / "nightly.yaml").read_text()))
    assert len(documents) == 4
    for document in documents:
        kubernetes_validate.validate(document, "1.31", strict=True)


def test_the_schedule_waits_for_a_running_job_before_it_deletes_it():
    schedule, _, role, _ = yaml.safe_load_all((FOLDER / "nightly.yaml").read_text())
    job = yaml.safe_load((FOLDER / "daskjob.yaml").read_text())
    pod = schedule["spec"]["jobTemplate"]["spec"]["template"]["spec"]
    wait, delete = (step["args"] for step in pod["initContainers"])
    assert wait[:3] == ["wait", "--for=delete", f"daskcluster/{job['metadata']['name']}"]
    assert delete[0] == "delete"
    (rule,) = [rule for rule in role["rules"] if rule["resources"] == ["daskclusters"]]
    assert {"get", "list", "watch"} <= set(rule["verbs"])


def test_only_the_jobs_own_pods_and_the_operator_reach_it():
    policy = yaml.safe_load((FOLDER / "network.yaml").read_text())
    kubernetes_validate.validate(policy, "1.31", strict=True)
    job = yaml.safe_load((FOLDER / "daskjob.yaml").read_text())
    own = {"matchLabels": {"dask.org/cluster-name": job["metadata"]["name"]}}
    (rule,) = policy["spec"]["ingress"]
    assert policy["spec"]["podSelector"] == rule["from"][0]["podSelector"] == own
    assert all(source["podSelector"]["matchLabels"] for source in rule["from"])
