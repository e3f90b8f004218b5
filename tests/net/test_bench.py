"""The benchmark notices a packet that goes astray, and the manual shows what it measured."""
import json
import pathlib
import sys

import pytest

sys.path.insert(0, str(pathlib.Path(__file__).parents[1] / "bench"))

import page  # noqa: E402
import tables  # noqa: E402
import tunnels  # noqa: E402
from contenders import CbtdTc, Miscount  # noqa: E402
from frames import FAMILIES  # noqa: E402


def test_a_stray_or_missing_packet_fails_the_benchmark(family):
    with CbtdTc(FAMILIES[family.name], width=2) as router:
        frame = router.multicast(2, 64)
        router.cost(frame, 2, bursts=3)
        with pytest.raises(Miscount):
            router.cost(frame, 1, bursts=3)

        # Of the 32 groups from this one on, no other has a tree.
        router.vary("group", 32)
        with pytest.raises(Miscount, match=r"counted {\d+: 1, \d+: 1}"):
            router.cost(frame, 2, bursts=1)


def test_a_copy_in_the_wrong_tunnel_fails_the_benchmark(family):
    with CbtdTc(FAMILIES[family.name], width=1) as router:
        tunnels.add_neighbours(router, 1)
        tunnels.choose_wrapping(router, "cbt")
        for trial in tunnels.neighbour_trials(router, "cbt").values():
            router.wait_forwarding(trial.frame, 1, trial.tunnels)
        frame, leaf = router.multicast(tunnels.TO_ONE, 64), router.leaves[0].address
        for wrong in [], [("ipip", leaf)], [("cbt", router.sink.address)]:
            with pytest.raises(Miscount):
                router.cost(frame, 1, bursts=1, tunnels=wrong)


def test_the_manual_matches_the_results():
    for path, text in page.contents(json.loads(page.RESULTS.read_text())).items():
        assert path.read_text() == text, f"run: tests/bench/bench.py none --docs ({path.name})"


@pytest.mark.parametrize("ours, met", [(1000, True), (1000.1, False)])
def test_a_target_is_judged_before_rounding(ours, met):
    rows = [{"contender": name, "size": 64, "outputs": 1, "median": median}
            for name, median in (("cbtd-xdp", ours), ("ipmr", 7000))]
    results = {"instructions": {"replication": rows}}
    (_, measured, _, verdict), = tables.packet_targets(results, baseline={})
    assert (measured, verdict) == ("7.00×", met)


@pytest.mark.parametrize("growth, verdict", [(1.029, "+2.9% "), (1.031, "+3.1%: missed")])
def test_ipv4_alone_is_held_to_the_baseline(growth, verdict):
    baseline = json.loads(tables.BASELINE.read_text())["instructions"]["ipv4"]["replication"]
    grown = {"replication": [
        {**row, "median": row["median"] * (growth if row["contender"] in tables.OURS else 1)}
        for row in baseline]}
    *_, line = tables.targets({"instructions": {"ipv4": grown, "ipv6": grown}}).splitlines()
    assert line.count(verdict) == 1
