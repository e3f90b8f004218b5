"""The benchmark notices a packet that goes astray, and the manual shows what it measured."""
import json
import pathlib
import sys

import pytest

sys.path.insert(0, str(pathlib.Path(__file__).parents[1] / "bench"))

import page  # noqa: E402
import tables  # noqa: E402
from contenders import CbtdTc, Miscount  # noqa: E402
from frames import FAMILY  # noqa: E402


def test_a_stray_or_missing_packet_fails_the_benchmark():
    with CbtdTc(FAMILY, width=2) as router:
        frame = router.multicast(2, 64)
        router.cost(frame, 2, bursts=3)
        with pytest.raises(Miscount):
            router.cost(frame, 1, bursts=3)

        # The last of these senders has a multicast address, so the router refuses its packet.
        router.source = "223.255.255.225"
        router.vary("source", 32)
        with pytest.raises(Miscount, match=r"counted {\d+: 31, \d+: 31}"):
            router.cost(router.multicast(2, 64), 2, bursts=1)


def test_the_manual_matches_the_results():
    for path, text in page.contents(json.loads(page.RESULTS.read_text())).items():
        assert path.read_text() == text, f"run: tests/bench/bench.py none --docs ({path.name})"


@pytest.mark.parametrize("ours, met", [(1000, True), (1000.1, False)])
def test_a_target_is_judged_before_rounding(ours, met):
    rows = [{"contender": name, "size": 64, "outputs": 1, "median": median}
            for name, median in (("cbtd-xdp", ours), ("ipmr", 7000))]
    (_, measured, _, verdict), = tables.packet_targets({"instructions": {"replication": rows}})
    assert (measured, verdict) == ("7.00×", met)
