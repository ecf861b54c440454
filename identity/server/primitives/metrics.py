"""Prometheus metrics. Each worker process keeps its counts in a file, and a scrape sums them."""

import collections
import os
from functools import cache, lru_cache
from pathlib import Path

from prometheus_client import REGISTRY, CollectorRegistry, Counter, Gauge, Histogram, generate_latest
from prometheus_client.multiprocess import MultiProcessCollector

from identity.server.primitives.startup import METRICS_FOLDER

MAX_TENANTS = 100
_SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2, 5)

CALLS = Histogram(
    "identity_call_seconds", "Calls, and how long each took.", ["method", "status"], buckets=_SECONDS
)
LOOKUPS = Counter(
    "identity_cache_lookups", "Lookups, by what answered: local, redis or postgres.", ["answered_by"]
)
INVALIDATION = Histogram(
    "identity_invalidation_seconds", "From a commit until every worker confirmed it.", buckets=_SECONDS
)
UNCONFIRMED_CHANGES = Counter(
    "identity_unconfirmed_changes", "Changes that returned before every worker had confirmed them."
)
FOLLOW_LAG = Gauge(
    "identity_follow_lag_seconds",
    "The longest that a worker has gone without reading the changes in Postgres.",
    multiprocess_mode="livemax",
)
_PROBES = Histogram(
    "identity_probe_seconds", "Each worker's calls to its own gRPC server.", ["outcome"], buckets=_SECONDS
)
PROBES_ANSWERED, PROBES_SHED, PROBES_FAILED = map(_PROBES.labels, ("answered", "shed", "failed"))
THREAD_WAIT = Gauge(
    "identity_thread_wait_seconds",
    "The longest that a gRPC call now queued has waited for a thread.",
    multiprocess_mode="livemax",
)
HEARTBEAT_AGE = Gauge(
    "identity_worker_heartbeat_age_seconds",
    "The longest that the supervisor has gone without a heartbeat from a worker.",
    multiprocess_mode="livemax",
)
_REPLACEMENTS = Counter("identity_worker_replacements", "Workers that the supervisor replaced.", ["cause"])
WORKERS_ENDED, WORKERS_SILENT = _REPLACEMENTS.labels("ended"), _REPLACEMENTS.labels("silent")
POOL_IN_USE, POOL_LIMIT = (
    Gauge(f"identity_pool_{name}", meaning, ["pool"], multiprocess_mode="livesum")
    for name, meaning in (
        ("connections_in_use", "Connections to Postgres that are in use."),
        ("connections_limit", "The most connections to Postgres that may be open."),
    )
)
STORE_FAULTS = Counter("identity_store_faults", "Failures of Postgres and Redis.", ["store", "cause"])
AUDIT_FAILURES = Counter("identity_audit_failures", "Changes that committed without their audit row.")
CROSS_TENANT_ATTEMPTS = Counter(
    "identity_cross_tenant_attempts", "Calls and checks on another tenant's data."
)
COMMANDS = Counter("identity_tenant_commands", "Transactions that committed a change, by org.", ["tenant"])
EVENTS = Counter("identity_tenant_events", "Events that were committed, by org.", ["tenant"])
GROWTH = Gauge(
    "identity_sharding_threshold_ratio",
    "How near each measure is to the size at which to consider Citus, which is 1.",
    ["measure"],
    multiprocess_mode="livemostrecent",
)

# The library's own `labels` takes a lock and checks its arguments, every time.
calls, _commands, _events = cache(CALLS.labels), cache(COMMANDS.labels), cache(EVENTS.labels)

_labelled_here: set[str] = set()


def count_changes(org_ids: list[int | None]) -> None:
    """Counts one committed transaction and its events. `org_ids` has the org of each event."""
    for org_id, count in collections.Counter(org_ids).items():
        _events(_tenant(org_id)).inc(count)
        _commands(_tenant(org_id)).inc()


def exposition() -> bytes:
    if METRICS_FOLDER not in os.environ:
        return generate_latest(REGISTRY)
    return generate_latest(MultiProcessCollector(CollectorRegistry()))  # type: ignore[no-untyped-call]


@lru_cache(maxsize=4096)
def _tenant(org_id: int | None) -> str:
    """Returns the org's label value. Only the first MAX_TENANTS orgs to make a change get their own.

    Workers share the set of labelled orgs through empty files in the metrics folder.
    """
    if not org_id:
        return "personal"
    folder = os.environ.get(METRICS_FOLDER)
    labelled = {file.stem for file in Path(folder).glob("*.tenant")} if folder else _labelled_here
    if str(org_id) not in labelled and len(labelled) >= MAX_TENANTS:
        return "other"
    labelled.add(str(org_id))
    if folder:
        Path(folder, f"{org_id}.tenant").touch()
    return str(org_id)
