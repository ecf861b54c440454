import subprocess
import sys

import pytest

from identity.tenants import Router, RouterSettings


def test_multi_tenancy_is_off_and_the_cache_lasts_a_day_unless_told():
    settings = RouterSettings.from_env({"MULTI_TENANT_ENABLED": " ", "MULTI_TENANT_CACHE_TTL": '""'})
    assert (settings.enabled, settings.cache_ttl) == (False, 86_400)


@pytest.mark.parametrize("typed", ["true", " TRUE\r", '"yes"', "'On'", "\ufeff1"])
def test_a_flag_is_read_as_people_type_it(typed):
    assert RouterSettings.from_env({"MULTI_TENANT_ENABLED": typed, "ENV_KEY": "dev"}).enabled


@pytest.mark.parametrize(
    ("typed", "seconds"),
    [("24h", 86_400), (" 24 H ", 86_400), ("1h30m", 5400), ("1.5 hours", 5400), ("90", 90), ("500ms", 0.5)],
)
def test_a_length_of_time_is_read_as_people_type_it(typed, seconds):
    assert RouterSettings.from_env({"MULTI_TENANT_CACHE_TTL": typed}).cache_ttl == seconds


@pytest.mark.parametrize(
    ("typed", "read"),
    [
        ("127.0.0.1:7", ("127.0.0.1:7", False)),
        (" HTTP://localhost:7/ ", ("localhost:7", False)),
        ("grpc://[::1]", ("[::1]:50051", False)),
        ("https://localhost", ("localhost:443", True)),
    ],
)
def test_the_address_is_read_with_or_without_a_scheme(typed, read):
    assert RouterSettings.from_env({"POOL_MANAGER_URL": typed}).pool_manager() == read


@pytest.mark.parametrize(
    ("variable", "typed"),
    [
        ("MULTI_TENANT_ENABLED", "maybe"),
        ("ENV_KEY", " "),
        ("MULTI_TENANT_CACHE_TTL", "-1h"),
        ("MULTI_TENANT_CACHE_TTL", "1 fortnight"),
        ("POOL_MANAGER_URL", ""),
        ("POOL_MANAGER_URL", "localhost:70000"),
        ("IDENTITY_SERVICE_TOKEN", ""),
        ("IDENTITY_TENANT_MAX_CONNECTIONS", "0"),
        ("IDENTITY_TENANT_IDLE_TIMEOUT", "0s"),
        ("DATABASE_URL", "mysql://ann:hunter2@localhost"),
    ],
)
def test_a_bad_setting_is_refused_by_name(variable, typed):
    good = {"MULTI_TENANT_ENABLED": "true", "ENV_KEY": "dev", "POOL_MANAGER_URL": "localhost:1"}
    with pytest.raises(ValueError, match=variable) as caught:
        Router(RouterSettings.from_env(good | {variable: typed}))
    assert "hunter2" not in str(caught.value)


def test_the_package_loads_neither_the_server_nor_any_extra():
    code = "import sys, identity.tenants; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "identity.tenants.router" in loaded
    assert not loaded & {"identity.server", "pymongo", "pika", "alembic", "redis", "pydantic"}
