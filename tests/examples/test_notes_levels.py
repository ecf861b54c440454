"""Collects the example's twelve tests at each level of isolation."""

import pytest

from examples.notes.tests.test_levels import TestRoutedNotes, routed  # noqa: F401

pytest_plugins = ["identity.testing"]
pytestmark = pytest.mark.usefixtures("forked_purge")
