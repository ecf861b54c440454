import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest
from sqlalchemy.exc import ProgrammingError

from identity import errors
from identity.isolation import ScopeError, org_tx
from identity.tenants import EventStore, NewEvent
from tests.service import unique
from tests.tenants.conftest import LEVELS, reason_of

OPENED = NewEvent("opened", {"by": 2**53 + 1, "note": "é\0'; --"})


@pytest.fixture(params=[*LEVELS, "off"])
def stores(request, world, pairs, new_router):
    """For each of two tenants, a function that opens its store."""
    router = new_router(enabled=request.param != "off")
    return [opener(router, world.caller(each)) for each in pairs.get(request.param, pairs["shared"])]


def opener(router, caller):
    @contextmanager
    def store():
        with router.tx(caller) as connection:
            yield EventStore(connection)

    return store


@pytest.fixture
def store(world, pairs, router):
    return opener(router, world.caller(pairs["shared"][0]))


def test_events_come_back_in_order_and_only_to_their_tenant(stores):
    (ann, bob), name = stores, unique("cart")
    with ann() as events:
        assert events.append(name, [OPENED, NewEvent("paid", {})], expected_version=0) == 2
        loaded = events.load(name)
        assert [(e.version, e.type, e.data) for e in loaded] == [(1, "opened", OPENED.data), (2, "paid", {})]
        assert list(events.load_all(after=loaded[0].position)) == loaded[1:]
    with bob() as events:
        with pytest.raises(errors.NotFound):
            events.load(name)
        with pytest.raises(errors.NotFound):
            events.append(name, [OPENED], expected_version=2)
        assert name not in {event.aggregate_id for event in events.load_all()}
        assert events.append(name, [OPENED], expected_version=0) == 1


def test_each_tenant_has_its_own_checkpoint(stores):
    name, seen = unique("totals"), []
    for store in stores:
        with store() as events:
            events.append(name, [OPENED, OPENED], expected_version=0)
            assert events.checkpoint(name) == 0
            seen.clear()
            assert events.project(name, seen.append, limit=1) == 1
            events.project(name, seen.append)
            assert seen == list(events.load_all()) and events.checkpoint(name) == len(seen)
            assert events.project(name, seen.append) == 0
    with stores[0]() as events:
        events.rewind(name)
        assert events.checkpoint(name) == 0
    with stores[1]() as events:
        assert events.checkpoint(name) == len(seen)


def test_of_writers_that_expect_one_version_one_wins_and_positions_have_no_gap(store):
    names = [unique("cart"), unique("cart")]

    def write(name):
        try:
            with store() as events:
                return str(events.append(name, [OPENED], expected_version=0))
        except errors.Aborted as conflict:
            return conflict.reason

    with ThreadPoolExecutor(8) as threads:
        assert sorted(threads.map(write, names * 4)) == ["1"] * 2 + ["STALE_VERSION"] * 6
    with store() as events:
        positions = [event.position for event in events.load_all()]
    assert positions == list(range(1, len(positions) + 1))


def test_a_projection_that_fails_keeps_neither_its_writes_nor_its_checkpoint(store):
    name, written = unique("totals"), unique("written")

    def apply(event):
        events.append(written, [OPENED], expected_version=0)

    with store() as events:
        events.append(name, [OPENED, OPENED], expected_version=0)
        with pytest.raises(errors.Aborted):
            events.project(name, apply)
    with store() as events:
        assert events.checkpoint(name) == 0
        assert written not in {event.aggregate_id for event in events.load_all()}


def test_plain_sql_sees_no_event_of_another_tenant_and_changes_none(world, pairs, router, store):
    ann, bob = pairs["shared"]
    with store() as events:
        events.append(unique("cart"), [OPENED], expected_version=0)
    count = f"SELECT count(*) FROM event_store_event WHERE org_id = {ann.org_id}"
    with router.tx(world.caller(bob)) as connection:
        assert connection.exec_driver_sql(count).scalar() == 0
        with org_tx(connection.engine, bob.org_id):
            assert connection.exec_driver_sql(count).scalar() == 0
    with pytest.raises(ProgrammingError, match="denied"), router.tx(world.caller(pairs["schema"][0])) as own:
        own.exec_driver_sql("UPDATE event_store_event SET type = 'changed'")


def test_every_index_leads_with_the_tenant_and_every_table_forces_its_policy(world, pairs):
    rows = world.service.sql(
        """SELECT pg_get_indexdef(indexrelid, 1, true), relforcerowsecurity
        FROM pg_index JOIN pg_class ON oid = indrelid
        WHERE relnamespace = %s::regnamespace AND relname <> 'event_store_version'""",
        pairs["schema"][0].tenant.schema_name,
    )
    assert rows == [("org_id", True)] * 4


def test_no_call_can_do_without_a_tenant(world, pairs, new_router, store):
    personal = world.admit(pairs["shared"][0].owner.token)
    assert reason_of(opener(new_router(enabled=False), personal)())[1] == "TENANT_ID_REQUIRED"
    with store() as events:
        pass
    with pytest.raises(ScopeError):
        events.load("cart")


def test_bad_input_names_its_field_and_stores_nothing(store):
    name, deep = unique("cart"), json.loads('{"a":' * 33 + "1" + "}" * 33)
    bad_data = [[], deep, {1: 2}, {"a": float("nan")}, {"a": b""}, {"a": "\ud800"}, {"a": "x" * 2**18}]
    with store() as events:
        for field, aggregate, new, version in [
            *(("aggregate_id", bad, [OPENED], 0) for bad in (" ", "a\0", "x" * 201, 7)),
            *(("expected_version", name, [OPENED], bad) for bad in (-1, None, True, 2**63)),
            *(("events", name, bad, 0) for bad in ([], [OPENED] * 1001)),
            ("type", name, [OPENED, NewEvent("", {})], 0),
            *(("data", name, [OPENED, NewEvent("t", bad)], 0) for bad in bad_data),
        ]:
            with pytest.raises(errors.InvalidArgument, match=f"^{field} must"):
                events.append(aggregate, new, expected_version=version)
        assert events.append(f" {name}\n", [OPENED], expected_version=0) == len(events.load(name)) == 1
