"""Each of T1 to T12 fails on the example when it is broken in that way, and the others still pass."""

import re
from contextlib import ExitStack
from dataclasses import replace

import pytest

from examples.notes.tests.running import ROLES, migrate, running
from identity import errors
from identity.testing.twelve import Cast, Resource, Twelve
from tests.testing.broken import FAULTS, Fault

pytest_plugins = ["identity.testing"]
pytestmark = pytest.mark.usefixtures("forked_purge")

TESTS = {
    int(match[1]): getattr(Twelve(), name)
    for name in vars(Twelve)
    if (match := re.match(r"test_t(\d+)", name))
}
SLOW = {8, 9}  # Run only where they must fail.


@pytest.fixture(scope="module")
def cast(identity_service):
    identity_service.register("note")
    return Cast.of(identity_service)


@pytest.fixture(scope="module")
def sound_database(identity_service):
    with identity_service.database(ROLES) as database:
        migrate(database)
        yield database


@pytest.fixture
def broken(identity_service, sound_database, tmp_path):
    """A function that starts the example with a fault, and describes it."""
    with ExitStack() as stack:

        def start(fault):
            database = sound_database
            if fault.sql:
                database = stack.enter_context(identity_service.database(ROLES))
                migrate(database)
                with database.owner.begin() as owner:
                    owner.exec_driver_sql(fault.sql)
            stack.callback(database.app.dispose)  # A fault may leave its mark on connections.
            parts = fault.parts(database, identity_service.client)
            calls, more = stack.enter_context(running(identity_service, database, tmp_path, **parts))
            # `catch_up` has done all that it will when it returns, so there is nothing to wait for.
            return Resource("note", database, calls.create, calls.get, calls.list, **more, purge_seconds=0)

        yield start


def failures(numbers, resource, cast):
    found = {}
    for number in sorted(numbers):
        try:
            TESTS[number](resource, cast)
        except pytest.fail.Exception as failure:
            found[number] = failure.msg
        except pytest.skip.Exception as skip:
            pytest.fail(f"T{number} was skipped: {skip.msg}")
    return found


def test_there_is_a_fault_for_each_of_the_twelve():
    assert {fault.test for fault in FAULTS.values()} == set(TESTS) == set(range(1, 13))


@pytest.mark.parametrize("fault", FAULTS.values(), ids=[f"T{f.test}: {name}" for name, f in FAULTS.items()])
def test_a_fault_fails_its_own_test_and_no_other(broken, cast, fault):
    expected = {fault.test, *fault.also}
    found = failures((set(TESTS) - SLOW) | expected, broken(fault), cast)
    assert set(found) == expected, found
    assert re.search(fault.says, found[fault.test])


def test_a_service_that_finds_nothing_for_anyone_does_not_pass(broken, cast):
    def not_found(*_):
        raise errors.not_found()

    sound = broken(Fault(0, ""))
    blind = replace(
        sound,
        get=not_found,
        list=lambda *_: [],
        org=replace(sound.org, get=not_found),
        user=replace(sound.user, get=not_found),
    )
    assert set(failures({2, 3, 5, 6, 10, 11}, blind, cast)) == {2, 3, 5, 6, 10, 11}


def test_t8_is_skipped_when_it_sees_none_of_the_services_statements(broken, cast):
    sound = broken(Fault(0, ""))
    elsewhere = replace(sound, database=replace(sound.database, app=sound.database.owner))
    with pytest.raises(pytest.skip.Exception, match="run the service in this process"):
        TESTS[8](elsewhere, cast)
