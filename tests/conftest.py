"""The fixtures load the whole server. pytest-xdist's controller runs no test, and so is spared that."""

import gc


def pytest_configure(config):
    # Most objects here last until the end, so the collector would walk them again and again for nothing.
    gc.set_threshold(100_000)
    gc.disable()
    if config.getoption("dist") == "no":
        config.pluginmanager.import_plugin("tests.fixtures")


def pytest_collection_finish():
    gc.freeze()
    gc.enable()
