"""The Helm chart: helm and a real kube-apiserver judge it, and its containers' commands run as processes."""

import json
import os
import re
import secrets
import subprocess
import sysconfig
from urllib.parse import urlsplit

import pytest
import urllib3
import yaml

from identity.client import Client, Tls
from identity.server.primitives.urls import with_login
from tests.certificates import issue
from tests.kubernetes import cluster  # noqa: F401
from tests.peers import installed
from tests.server.process.served import ROOT, Served, environment

CHART = ROOT / "deploy/helm/identity"
REQUIRED = {"image": "identity:test", "issuer": "https://identity.example.com"}
WITH_TLS = REQUIRED | {
    "secrets": {"tls": "identity-tls"},
    "metricsNetworks": ["192.0.2.0/24", "127.0.0.1/32"],
    "settings": {"IDENTITY_CACHE_ENTRIES": 1_000_000, "IDENTITY_HTTP_API": True},
    "imagePullSecrets": ["registry"],
}
PLACEMENT = {
    "serviceAccountName": "default",
    "nodeSelector": {"kubernetes.io/os": "linux"},
    "tolerations": [{"key": "dedicated", "operator": "Exists"}],
    "affinity": {"nodeAffinity": {}},
}
WITH_TLS |= PLACEMENT | {"podAnnotations": {"example.com/team": "platform"}}
PLAINTEXT = REQUIRED | {"allowPlaintext": True}


@pytest.fixture
def helm(tmp_path):
    def run(*arguments, values, succeeds=True):
        own_folders = {f"HELM_{kind}_HOME": tmp_path / "helm" for kind in ("CACHE", "CONFIG", "DATA")}
        done = subprocess.run(
            [installed("helm"), *map(str, arguments), "--values", "-"],
            input=json.dumps(values),
            env=environment(own_folders | {"KUBECONFIG": os.devnull}),
            capture_output=True,
            text=True,
            timeout=90,
        )
        assert (done.returncode == 0) is succeeds, done.stdout + done.stderr
        return done.stdout if succeeds else done.stderr

    return run


def rendered(helm, values):
    """Returns the objects by kind. Of the two Services, it keeps one."""
    objects = yaml.safe_load_all(helm("template", "identity", CHART, values=values))
    return {each["kind"]: each for each in objects if each}


class Container:
    """What a kubelet would give a pod's one container, with each volume in a folder of the test's."""

    def __init__(self, owner, stored, folder):
        pod = owner["spec"]["template"]["spec"]
        (self.spec,) = pod["containers"]
        self.env, self.data = {}, folder / "data"
        for source in self.spec["envFrom"]:
            self.env |= stored[source["secretRef"]["name"]]
        for variable in self.spec["env"]:
            key = variable.get("valueFrom", {}).get("secretKeyRef")
            self.env[variable["name"]] = stored[key["name"]][key["key"]] if key else variable["value"]
        for mount in self.spec["volumeMounts"]:
            (volume,) = [each for each in pod["volumes"] if each["name"] == mount["name"]]
            (here := folder / mount["name"]).mkdir(parents=True)
            here.chmod(0o2777)
            for name, text in stored[volume["secret"]["secretName"]].items() if "secret" in volume else ():
                (here / name).write_text(text)
            inside = re.compile(f"^{mount['mountPath']}/")
            self.env = {name: inside.sub(f"{here}/", value) for name, value in self.env.items()}

    def run(self, command):
        path = f"{sysconfig.get_path('scripts')}{os.pathsep}{os.environ['PATH']}"
        env = environment(self.env | {"PATH": path, "IDENTITY_DATA_DIR": self.data})
        done = subprocess.run(command, cwd=self.data, env=env, capture_output=True, text=True, timeout=100)
        assert done.returncode == 0, done.stderr
        return done


@pytest.mark.parametrize("values", [WITH_TLS, PLAINTEXT], ids=["tls", "plaintext"])
def test_helm_and_kubernetes_accept_the_chart(helm, cluster, values):  # noqa: F811
    assert "0 chart(s) failed" in helm("lint", "--strict", CHART, values=values)
    namespace = f"space-{secrets.token_hex(4)}"
    labels = {"pod-security.kubernetes.io/enforce": "restricted"}
    cluster.request("POST", "/api/v1/namespaces", {"metadata": {"name": namespace, "labels": labels}})
    cluster.create(f"/api/v1/namespaces/{namespace}/serviceaccounts", "default")

    # With no nodes the Job would never end, so it is sent apart.
    place = ["--kubeconfig", cluster.kubeconfig, "--namespace", namespace, "--no-hooks"]
    helm("install", "identity", CHART, *place, values=values)
    helm("upgrade", "identity", CHART, *place, values=values | {"image": "identity:next"})
    objects, strictly = rendered(helm, values), "?fieldValidation=Strict"
    cluster.request("POST", f"/apis/batch/v1/namespaces/{namespace}/jobs{strictly}", objects["Job"])
    for kind in ("Job", "Deployment"):
        pod = objects[kind]["spec"]["template"]
        pod["metadata"]["name"] = kind.lower()
        cluster.request("POST", f"/api/v1/namespaces/{namespace}/pods{strictly}", pod)

    for labels in (
        objects["Service"]["spec"]["selector"],
        objects["PodDisruptionBudget"]["spec"]["selector"]["matchLabels"],
    ):
        selector = ",".join(f"{name}%3D{value}" for name, value in labels.items())
        pods = cluster.request("GET", f"/api/v1/namespaces/{namespace}/pods?labelSelector={selector}")
        assert [pod["metadata"]["name"] for pod in json.loads(pods)["items"]] == ["deployment"]


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (REQUIRED, "set secrets.tls"),
        (PLAINTEXT | {"image": ""}, "set image"),
        (PLAINTEXT | {"issuer": ""}, "set issuer"),
        (PLAINTEXT | {"replicaCount": 3}, "replicaCount"),
        (PLAINTEXT | {"resources": {"limit": {"memory": "2Gi"}}}, "limit"),
        (REQUIRED | {"allowPlaintext": "false"}, "allowPlaintext"),
        (PLAINTEXT | {"settings": {"DATABASE_URL": "postgresql://"}}, "DATABASE_URL is secret"),
        (PLAINTEXT | {"settings": {"IDENTITY_LISTEN": "0.0.0.0:1"}}, "IDENTITY_LISTEN is set by the chart"),
    ],
)
def test_bad_values_are_refused_by_name(helm, values, cause):
    assert cause in helm("template", "identity", CHART, values=values, succeeds=False)


def test_placement_reaches_both_pods_and_annotations_join_those_for_prometheus(helm):
    job, server = (rendered(helm, WITH_TLS)[kind]["spec"]["template"] for kind in ("Job", "Deployment"))
    assert job["spec"].items() >= PLACEMENT.items() and server["spec"].items() >= PLACEMENT.items()
    assert {"example.com/team", "prometheus.io/scrape"} <= server["metadata"]["annotations"].keys()


def test_the_job_repeats_and_the_server_passes_its_probes(helm, empty_database, redis_url, tmp_path):
    privileged, ca, passwords = empty_database(), issue(), {}
    for role in ("owner", "app", "admin"):
        passwords[f"IDENTITY_{role.upper()}_PASSWORD"] = secrets.token_hex(16)

    def url_of(role):
        password, database = passwords[f"IDENTITY_{role.upper()}_PASSWORD"], urlsplit(privileged).path[1:]
        return with_login(privileged, user=f"koder_{role}", password=password, database=database)

    certificate = issue(ca)
    stored = {
        "identity-bootstrap": {"DATABASE_URL": privileged, **passwords},
        "identity-tls": {"tls.crt": certificate.pem.decode(), "tls.key": certificate.key_pem.decode()},
        "identity-server": {
            "DATABASE_URL": url_of("app"),
            "ADMIN_DATABASE_URL": url_of("admin"),
            "REDIS_URL": redis_url,
            "IDENTITY_MASTER_KEY": secrets.token_hex(32),
        },
    }
    objects = rendered(helm, WITH_TLS)
    for run in ("install", "upgrade"):
        job = Container(objects["Job"], stored, tmp_path / run)
        done = job.run(job.spec["command"])
        assert ("There is an operator already" in done.stderr) is (run == "upgrade")
        for secret in (*passwords.values(), job.env["IDENTITY_MASTER_KEY"]):
            assert secret not in done.stdout + done.stderr

    pod = Container(objects["Deployment"], stored, tmp_path / "server")
    assert not {privileged, *passwords.values()} & set(pod.env.values())
    assert (pod.spec["args"], pod.env["IDENTITY_CACHE_ENTRIES"]) == (["serve"], "1000000")
    with Served(pod.data, env=pod.env) as server, urllib3.PoolManager(ssl_context=ca.trusted()) as http:
        annotations = objects["Deployment"]["spec"]["template"]["metadata"]["annotations"]
        scrape = {part: annotations[f"prometheus.io/{part}"] for part in ("scheme", "path")}
        probes = [pod.spec[f"{kind}Probe"]["httpGet"] for kind in ("startup", "liveness", "readiness")]
        for get in (*probes, scrape):
            url = f"{get['scheme'].lower()}://{urlsplit(server.http_url).netloc}{get['path']}"
            assert http.request("GET", url).status == 200, url

        (script,) = re.findall(r"sh -c '(.*)'", (CHART / "templates/NOTES.txt").read_text())
        token = pod.run(["sh", "-c", script]).stdout.strip()
        (tmp_path / "ca.crt").write_bytes(ca.pem)
        with Client(server.address, tls=Tls(tmp_path / "ca.crt")) as client:
            assert client.check(token, "admin:system").user_id
        assert server.stop() == 0
