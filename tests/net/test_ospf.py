"""Trees follow real unicast routing: BIRD's OSPFv2 and v3 on a ring, with cbtd's default timers."""
import json
import pathlib
import shutil
import subprocess

import pytest

from cbtnet import IPV4, check_delivery, wait_equal
from cbtnet.outage import measure_outage

FETCH = pathlib.Path(__file__).parents[2] / "vmtest/fetch"
CONFIGURATION = """
router id {router_id};
protocol device {{ }}
protocol kernel {{ {family} {{ export all; }}; merge paths on; }}
protocol ospf v{version} {{
    ecmp yes;
    {family} {{ import all; }};
    area 0 {{
        stubnet {loopback};
        interface "*-*" {{ type ptp; hello 1; dead 10; retransmit 2; }};
        interface "*" {{ stub; }};
    }};
}}
"""


@pytest.fixture(scope="module")
def bird():
    return shutil.which("bird") or subprocess.check_output(
        [FETCH, "bird2"], text=True).strip() + "/usr/sbin/bird"


def start_ospf(bird, router):
    """Replaces the harness's static routes."""
    router.ip(*(f"route del {prefix}" for prefix in router.routes))
    router.routes = {}
    configuration = router.network.workspace.path / f"{router}.bird"
    family = router.family
    configuration.write_text(CONFIGURATION.format(
        router_id=router.address_in(IPV4), family=family, version=2 if family is IPV4 else 3,
        loopback=family.host_prefix(router.address)))
    router.spawn(bird, "-f", "-c", configuration, "-s", f"{configuration}.ctl")


def ways(router, destination):
    routes = json.loads(router.run("ip", "-j", router.family.ip_flag, "route", "show",
                                   destination.address))
    return {hop["dev"] for route in routes for hop in route.get("nexthops", [route])}


def test_a_ring_heals_after_a_cut(tc_net, group, bird):
    net = tc_net
    ring = core, east, far, west = net.routers("core", "east", "far", "west")
    for ends in (core, east), (east, far), (core, west), (west, far):
        net.link(*ends)
    source, *hosts = (net.host(f"h{router}", router) for router in ring)
    net.core(core)
    net.start()
    net.timers = {}
    for router in ring:
        router.reload()
        start_ospf(bird, router)
    wait_equal(lambda: ways(far, core), {"east-far", "west-far"}, "the equal-cost paths")
    sender, members = source.sender(group), [host.join(group) for host in hosts]
    check_delivery([sender], members)

    # The router below the cut must rejoin through its own child, whose route moves separately.
    near, spared = (east, west) if far.branch(group)[0] == "east-far" else (west, east)
    gaps = measure_outage(sender, members, net.links[f"core-{near}"].cut)
    lost = {gap.receiver.node.name for gap in gaps if gap.lost}
    assert lost == {f"h{near}", "hfar"}
    assert not any(gap.duplicated for gap in gaps)
    wait_equal(lambda: {name: parent for name, (parent, _) in net.tree(group).items()},
               {"core": None, spared.name: f"core-{spared}", "far": f"{spared}-far",
                near.name: f"{near}-far"}, "the parent links")
    check_delivery([sender], members)
