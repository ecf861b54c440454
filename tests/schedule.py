"""Deals the tests out to pytest-xdist's processes, so that few servers are started and none idles long."""

import pytest
from xdist.scheduler import LoadScopeScheduling

# Their files share little, and are too slow for one process together.
BY_FILE = ("tests", "tests/process", "tests/server", "tests/server/twelve")
# These use the server that the plugin starts.
WITH_THE_PLUGIN = ("tests/examples", "tests/testing")


def _folder(nodeid):
    return nodeid.partition("::")[0].rpartition("/")[0]


def _unit(nodeid):
    folder = _folder(nodeid)
    if folder in WITH_THE_PLUGIN:
        return WITH_THE_PLUGIN[0]
    return nodeid.partition("::")[0] if folder in BY_FILE else folder


class ByFolder(LoadScopeScheduling):
    def _split_scope(self, nodeid):
        return _unit(nodeid)


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_make_scheduler(config, log):
    config.option.loadscopereorder = False
    return ByFolder(config, log)


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    """A shared server polls until the run ends, so its tests come late. Small files even out the end."""
    sharing = {_unit(item.nodeid) for item in items if "shared_service" in getattr(item, "fixturenames", ())}

    def lateness(item):
        folder = _folder(item.nodeid)
        return folder == "tests/server", folder in WITH_THE_PLUGIN, _unit(item.nodeid) in sharing

    items.sort(key=lateness)
