"""Fixtures: `net` runs a test on TC and on native XDP, `tc_net` and `auto_net` run it once."""
import os

import pytest

pytest.register_assert_rewrite("checks")

from cbtnet import IPV4, Network  # noqa: E402

NETWORK = pytest.StashKey()


def pytest_collection_modifyitems(config, items):
    if os.environ.get("CBTD_IN_VM") != "1":
        config.hook.pytest_deselected(
            items=[item for item in items if item.get_closest_marker("vm_only")])
        items[:] = [item for item in items if not item.get_closest_marker("vm_only")]


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(item):
    report = (yield).get_result()
    if report.when != "teardown" and report.failed and NETWORK in item.stash:
        report.sections.append(("network", item.stash[NETWORK].describe()))


@pytest.fixture
def family():
    return IPV4


@pytest.fixture
def group(family):
    return family.group(1)


@pytest.fixture(params=["tc", "xdp"])
def datapath(request):
    return request.param


def network_for(request, family, datapath):
    with Network(datapath, family, daemon_arguments=["-v"]) as network:
        request.node.stash[NETWORK] = network
        yield network


@pytest.fixture
def net(request, family, datapath):
    yield from network_for(request, family, datapath)


@pytest.fixture
def tc_net(request, family):
    yield from network_for(request, family, "tc")


@pytest.fixture
def auto_net(request, family):
    yield from network_for(request, family, "auto")
