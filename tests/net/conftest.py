"""Fixtures: `net` runs a test on TC and on native XDP, `tc_net` and `auto_net` on one of them.

Each runs it over IPv4 and over IPv6. matrix.py chooses among the cases.
"""
import os
import zlib

import pytest

import matrix
from cbtnet import IPV4, IPV6, Network
from scene import Scene

NETWORK = pytest.StashKey()
LOSS_RATE = 0.15


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    selected = matrix.select(items)
    config.hook.pytest_deselected(items=list(set(items) - set(selected)))
    items[:] = selected


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(item):
    report = (yield).get_result()
    if report.when != "teardown" and report.failed and NETWORK in item.stash:
        report.sections.append(("network", item.stash[NETWORK].describe()))


@pytest.fixture(params=[IPV4, IPV6], ids=str)
def family(request):
    return request.param


@pytest.fixture
def group(family):
    return family.group(1)


@pytest.fixture(params=["tc", "xdp"])
def datapath(request):
    return request.param


def check_datapath(network, needs_tc, real_driver):
    """Guards against a silent fallback: each link got its datapath, and XDP carried data."""
    packets = by_xdp = 0
    for router in network.running_routers:
        assert router.daemon.process.poll() is None, f"{router} died:\n{router.daemon.log()}"
        for row in router.show("interfaces"):
            interface = router.interfaces.get(row["name"])
            if (interface and interface.configured and row["datapath"]
                    and interface.options["datapath"] != "auto"):
                assert row["datapath"] == network.datapath, row
        for row in router.show("counters")["interfaces"]:
            packets += row["in_packets"]
            by_xdp += row["in_by_xdp"]
    if network.datapath != "xdp" and not real_driver:
        assert by_xdp == 0
    elif network.datapath == "xdp" and packets and not needs_tc:
        assert by_xdp > packets / 2, f"XDP carried only {by_xdp} of {packets} packets"


def network_for(request, family, datapath, **options):
    with Network(datapath, family, daemon_arguments=["-v"], **options) as network:
        request.node.stash[NETWORK] = network
        network.global_next_hops = bool(request.node.get_closest_marker("global_next_hops"))
        # Naming the family halves the verifier's work. One test in four keeps the default.
        network.names_family = zlib.crc32(request.node.originalname.encode()) % 4 != 0
        yield network
        check_datapath(network, request.node.get_closest_marker("needs_tc"),
                       request.node.get_closest_marker("real_driver"))


@pytest.fixture
def net(request, family, datapath):
    yield from network_for(request, family, datapath)


@pytest.fixture
def tc_net(request, family):
    yield from network_for(request, family, "tc")


@pytest.fixture
def auto_net(request, family):
    yield from network_for(request, family, "auto")


@pytest.fixture(params=[0, LOSS_RATE], ids=["lossless", "lossy"])
def scene(request, net, group):
    seed = f"{os.environ.get('CBTD_SEED', 1)} {request.node.name}"
    print(f"loss seed: {seed}")
    return Scene(net, group, request.param, seed)
