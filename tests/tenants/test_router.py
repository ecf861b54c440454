import asyncio
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest
from sqlalchemy.exc import ProgrammingError

from identity import errors
from identity.client import GuardMiddleware, Needs, current_caller
from identity.client.guard import CallCheck
from identity.isolation import KeyTenant, ScopeError
from identity.tenants import Router, RouterSettings, spaces
from tests.tenants.conftest import LEVELS, reason_of

WHERE = "SELECT current_user, current_schema(), current_setting('app.write_workspace_ids')"
NOT_FOUND = ("NOT_FOUND", "TENANT_NOT_FOUND")
CONNECTION_ERROR = ("UNAVAILABLE", "CONNECTION_ERROR")


def where(router, caller):
    with router.tx(caller) as connection:
        return tuple(connection.exec_driver_sql(WHERE).one())


def home(world, customer):
    tenant = customer.tenant
    shared = tenant is None or tenant.isolation == LEVELS["shared"]
    names = (world.login, world.login) if shared else (tenant.role_name, tenant.schema_name)
    return *names, f"{{{customer.workspace_id}}}"


def jwt_of(customer):
    return customer.owner.ExchangeToken(audience="notes", org_id=customer.org_id).access_token


@pytest.fixture
def resolutions(monkeypatch):
    asked, resolve = [], spaces.Spaces._resolve
    monkeypatch.setattr(spaces.Spaces, "_resolve", lambda self, key: asked.append(key) or resolve(self, key))
    return asked


def test_tenants_interleaved_on_one_connection_each_keep_their_own_schema(world, pairs, new_router):
    router, backends = new_router(max_connections=1), set()
    for customer in [*pairs["schema"], pairs["shared"][0]] * 3:
        with router.tx(world.caller(customer)) as connection:
            assert connection.exec_driver_sql(WHERE).one() == home(world, customer)
            backends.add(connection.exec_driver_sql("SELECT pg_backend_pid()").scalar())
            connection.exec_driver_sql(f"SET search_path TO {pairs['schema'][1].tenant.schema_name}")
    assert len(backends) == 1


def test_a_database_tenant_is_served_from_its_own_database(world, pairs, router):
    for customer in pairs["database"]:
        with router.tx(world.caller(customer)) as connection:
            assert connection.exec_driver_sql(WHERE).one() == home(world, customer)
            database = connection.exec_driver_sql("SELECT current_database()").scalar()
            assert database == customer.tenant.database_name


def test_one_tenants_transaction_is_refused_on_anothers_schema(world, pairs, router):
    ann, bob = pairs["schema"]
    with pytest.raises(ProgrammingError, match="permission denied"), router.tx(world.caller(ann)) as inside:
        inside.exec_driver_sql(f"SELECT * FROM {bob.tenant.schema_name}.event_store_event")


def test_with_multi_tenancy_off_nothing_is_resolved_and_the_grant_still_holds(world):
    customer = world.customer(None)
    with Router(RouterSettings(world.settings.database_url)) as router:
        assert where(router, world.caller(customer)) == home(world, customer)
        assert where(router, world.admit(customer.owner.token)) == (world.login, world.login, "{}")


def test_a_router_is_made_from_the_environment_alone(world, pairs):
    typed = {
        "MULTI_TENANT_ENABLED": "True ",
        "ENV_KEY": '"test"',
        "POOL_MANAGER_URL": f"http://{world.service.address}/",
        "IDENTITY_SERVICE_TOKEN": world.token + "\r\n",
        "DATABASE_URL": world.settings.database_url,
    }
    with Router(RouterSettings.from_env(typed)) as router:
        assert where(router, world.caller(pairs["schema"][0])) == home(world, pairs["schema"][0])


@pytest.mark.parametrize("level", LEVELS)
def test_a_nested_transaction_joins_for_the_same_tenant_and_is_refused_for_another(
    world, pairs, router, level
):
    ann, bob = (router.unchecked_space(customer.org_id) for customer in pairs[level])
    with router.tx(world.caller(pairs[level][0])) as outer:
        with router.tx(ann) as inner:
            assert inner is outer
        with pytest.raises(ScopeError, match="another tenant"), router.tx(bob):
            pass


def test_a_call_that_names_no_tenant_is_refused_unless_personal_data_is_allowed(world, pairs, new_router):
    caller = world.admit(pairs["schema"][0].owner.token)
    assert reason_of(new_router().tx(caller)) == ("UNAUTHENTICATED", "TENANT_ID_REQUIRED")
    assert where(new_router(personal=True), caller) == (world.login, world.login, "{}")


def test_a_claim_selects_the_tenant_by_uuid_or_by_auth_key(world, pairs, router):
    ann = pairs["schema"][0]
    plain = world.admit(ann.owner.token)
    for caller in [
        world.admit(jwt_of(ann)),
        plain.claiming({"tenantId": f" {ann.tenant.id.upper()} "}),
        plain.claiming({"tenantId": ann.tenant.auth_key}),
        plain.claiming({"firebase": {"tenant": ann.tenant.auth_key}}),
    ]:
        assert where(router, caller) == (ann.tenant.role_name, ann.tenant.schema_name, "{}")


def test_a_foreign_tenant_is_the_same_as_an_unknown_one_whatever_its_status(world, pairs, router):
    ann, bob = pairs["schema"]
    pending, disabled = world.customer("shared", provisioned=False), world.customer("shared")
    world.operator.DisableTenant(tenant_id=disabled.tenant.id)
    where(router, world.caller(bob))
    unknown = ["00000000-0000-4000-8000-000000000000", f"prod-{ann.tenant.slug}", "a'b", "x" * 9000, ["x"]]
    answers = set()
    for tenant in [bob.tenant.id, bob.tenant.auth_key, pending.tenant.id, disabled.tenant.id, *unknown]:
        with pytest.raises(errors.NotFound) as caught:
            router.space(world.admit(ann.owner.token).claiming({"tenantId": tenant}))
        answers.add((caught.value.reason, caught.value.message, str(caught.value.metadata)))
    assert answers == {("TENANT_NOT_FOUND", "tenant not found", "{}")}


def test_a_claim_for_another_tenant_than_the_targets_is_refused(world, pairs, router):
    ann, bob = pairs["schema"]
    assert where(router, world.admit(jwt_of(ann), workspace_id=ann.workspace_id)) == home(world, ann)
    assert reason_of(router.tx(world.caller(ann).claiming({"tenantId": bob.tenant.id}))) == NOT_FOUND


def test_a_lookup_in_one_org_is_routed_to_that_orgs_space(world, pairs, new_router):
    def looking_in(org_id):
        needs = Needs("write:repo", everywhere=True, org="org")
        return CallCheck.of(needs, ann.owner.token, lambda _: org_id, "").run(world.client)

    (ann, bob), router = pairs["schema"], new_router(personal=True)
    assert where(router, looking_in(ann.org_id)) == home(world, ann)
    assert reason_of(router.tx(looking_in(ann.org_id).claiming({"tenantId": bob.tenant.id}))) == NOT_FOUND
    with pytest.raises(errors.NotFound):
        looking_in(bob.org_id)


def test_an_org_with_no_tenant_or_no_grant_or_of_another_environment_is_not_found(world, pairs, new_router):
    for customer in (world.customer(None), world.customer("shared", granted=False)):
        assert reason_of(new_router().tx(world.caller(customer))) == NOT_FOUND
    assert reason_of(new_router(env_key="tes").tx(world.caller(pairs["shared"][0]))) == NOT_FOUND


def test_disabling_stops_a_cached_tenant_at_once_and_enabling_brings_it_back(world, router):
    customer = world.customer("shared")
    token, earlier = jwt_of(customer), world.caller(customer)
    where(router, world.admit(token))
    world.operator.DisableTenant(tenant_id=customer.tenant.id)
    assert reason_of(router.tx(world.admit(token))) == ("PERMISSION_DENIED", "TENANT_DISABLED")
    with pytest.raises(errors.PermissionDenied, match="tenant disabled"):
        world.caller(customer)
    router.forget(customer.org_id)
    assert reason_of(router.tx(earlier)) == ("PERMISSION_DENIED", "TENANT_DISABLED")
    world.operator.EnableTenant(tenant_id=customer.tenant.id)
    assert where(router, world.caller(customer)) == home(world, customer)


def test_a_tenant_is_http_422_until_the_moment_it_is_provisioned(world, router):
    customer = world.customer("shared", provisioned=False)

    async def application(scope, receive, send):
        await asyncio.to_thread(where, router, current_caller())
        await send({"type": "http.response.start", "status": 200})

    async def get():
        sent = asyncio.Queue()
        headers = [(b"authorization", f"Bearer {jwt_of(customer)}".encode())]
        guarded = GuardMiddleware(application, world.client, {"GET /notes": Needs("read:repo")})
        await guarded({"type": "http", "path": "/notes", "headers": headers}, None, sent.put)
        return sent.get_nowait()["status"]

    assert reason_of(router.tx(world.caller(customer))) == ("FAILED_PRECONDITION", "TENANT_NOT_PROVISIONED")
    assert asyncio.run(get()) == 422
    world.operator.ProvisionTenant(tenant_id=customer.tenant.id)
    assert asyncio.run(get()) == 200


def test_a_space_is_resolved_once_until_its_time_is_up(world, pairs, new_router, resolutions):
    caller = world.caller(pairs["schema"][0])
    with ThreadPoolExecutor(8) as threads:
        assert len(set(threads.map(new_router().space, [caller] * 16))) == len(resolutions) == 1
    forgetful = new_router(cache_ttl=0)
    assert forgetful.space(caller) == forgetful.space(caller) and len(resolutions) == 3


@pytest.mark.parametrize("stale", ["password", "level", "schema"])
def test_a_stale_space_is_resolved_again_within_the_call(world, pairs, router, stale):
    customer = pairs["database"][0]
    caller = world.caller(customer)
    space = router.space(caller)
    old = {
        "password": {"postgres_url": space.postgres_url.replace("@", "old@", 1)},
        "level": {"postgres_url": ""},
        "schema": {"search_path": ("gone", "public")},
    }[stale]
    cache = router._spaces._cached
    cache[space.org_id] = replace(cache[space.org_id], space=replace(space, **old))
    assert where(router, caller) == home(world, customer)


def test_a_space_that_stays_broken_is_a_connection_error_and_is_not_resolved_on_each_call(
    world, router, resolutions, monkeypatch
):
    monkeypatch.setattr(spaces, "RECOVERY_SECONDS", 600)
    customer = world.customer("schema")
    world.service.sql(f"DROP SCHEMA {customer.tenant.schema_name} CASCADE")
    assert {reason_of(router.tx(world.caller(customer))) for _ in range(5)} == {CONNECTION_ERROR}
    assert len(resolutions) == 2
    world.operator.DisableTenant(tenant_id=customer.tenant.id)  # Or a later test's purge would visit it.


def test_a_refusal_of_the_services_own_token_is_not_blamed_on_the_caller(world, pairs):
    settings = replace(world.settings, pool_manager_url=world.service.address, service_token="revoked")
    with Router(settings) as router:
        assert reason_of(router.tx(world.caller(pairs["shared"][0]))) == CONNECTION_ERROR


def test_redis_keys_get_the_tenants_prefix(world, pairs, new_router):
    customer = pairs["shared"][0]
    on, off = (new_router(enabled=enabled).space(world.caller(customer)) for enabled in (True, False))
    assert off.redis_key("views", KeyTenant.user(7), "a:b") == "views:user:7:a%3Ab"
    assert on.redis_key("views", KeyTenant.user(7), 1) == f"{customer.tenant.base_prefix}views:user:7:1"


def test_a_space_does_not_print_its_credentials(world, pairs, router):
    space = router.space(world.caller(pairs["database"][0]))
    assert "://" in space.postgres_url and "://" not in repr(space)


def test_an_extensions_operators_are_found_at_every_level(world, pairs, router):
    world.service.sql("CREATE EXTENSION citext SCHEMA public")
    world.service.sql("GRANT USAGE ON SCHEMA public TO PUBLIC")
    try:
        for level, (customer, _) in pairs.items():
            with router.tx(world.caller(customer)) as connection:
                if level == "database":
                    connection.exec_driver_sql("CREATE EXTENSION citext SCHEMA public")
            with router.tx(world.caller(customer)) as connection:
                assert connection.exec_driver_sql(
                    "SELECT 'Ann'::public.citext = 'ann'::public.citext"
                ).scalar()
                assert connection.exec_driver_sql(WHERE).one() == home(world, customer)
                if level == "database":
                    connection.exec_driver_sql("DROP EXTENSION citext")
    finally:
        world.service.sql("DROP EXTENSION citext")
