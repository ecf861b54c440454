"""Deals the tests out to pytest-xdist's processes, so that few servers are started and none idles long."""

import pytest
from xdist.scheduler import LoadScopeScheduling

# Their files share little, and are too slow for one process together.
BY_FILE = ("tests", "tests/process", "tests/server", "tests/server/twelve")
# Both use the server that the plugin starts.
TOGETHER = {"tests/testing": "tests/examples"}


def _folder(nodeid):
    return nodeid.partition("::")[0].rpartition("/")[0]


class ByFolder(LoadScopeScheduling):
    def _split_scope(self, nodeid):
        folder = _folder(nodeid)
        return nodeid.partition("::")[0] if folder in BY_FILE else TOGETHER.get(folder, folder)


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_make_scheduler(config, log):
    config.option.loadscopereorder = False
    return ByFolder(config, log)


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    """Many small files come last, so that the processes end together."""
    items.sort(key=lambda item: _folder(item.nodeid) == "tests/server")
