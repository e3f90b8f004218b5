"""Applications on a router send and receive as if they were hosts on the link that they use."""
import socket
import time

import pytest

from cbtnet import Stream, check_delivery, wait_equal
from cbtnet.clock import TIMERS, scaled
from cbtnet.traffic import PORT, receive
from scene import chain, star

pytestmark = pytest.mark.needs_tc
UDP_SEGMENT = 103


@pytest.mark.vm
def test_every_interface_of_core_and_leaf_sends_and_receives(net, family):
    core, leaf, source, member = chain(net, "core", "leaf")
    spare = net.host("spare", leaf)
    net.start()
    places = [(router, each.link) for router in (core, leaf) for each in router.interfaces.values()]
    for number, (router, link) in enumerate(places):
        heard, sent = family.group(2 * number + 1), family.group(2 * number + 2)
        check_delivery([host.sender(heard) for host in (source, member, spare)],
                       [router.join(heard, link)], 20)
        # First with the leaf off the tree, then on it.
        sender, receivers = router.sender(sent, link), [source.join(sent)]
        check_delivery([sender], receivers, 20)
        check_delivery([sender], [*receivers, member.join(sent), router.join(sent, link)], 20)


@pytest.mark.parametrize("version", ["older", "newest"])
@pytest.mark.parametrize("dr", ["querier", "other"])
def test_listener_on_a_shared_lan_stays_a_member_until_it_leaves(net, family, group, dr, version):
    core, querier, other = net.routers("core", "querier", "other")
    net.core(core)
    net.link(core, querier)
    net.link(core, other)
    lan = net.lan("lan", querier, other)
    lan.prefer(net.nodes[dr])
    source = net.host("source", core)
    family.membership.force_version(querier, getattr(family.membership, version))
    net.start()
    listener = querier.join(group, lan)
    check_delivery([source.sender(group), other.sender(group, lan)], [listener])
    with Stream(source.sender(group), [listener]):
        time.sleep(scaled(2.5 * TIMERS["query-interval"] + TIMERS["query-response-interval"]))
    listener.leave()
    wait_equal(lambda: net.tree(group), {}, "the tree")
    check_delivery([querier.sender(group, lan)], [source.join(group)])


def test_offloaded_and_fragmented_datagrams_arrive_whole(net, group):
    router, source, (member,) = star(net, 1)
    net.start()
    sender, receiver = router.sender(group, source.link), member.join(group)
    check_delivery([sender], [receiver])
    payload = bytes(range(250)) * 16
    sender.socket.sendto(payload, (group, PORT))
    assert receive(receiver.socket) == payload
    if net.datapath == "tc":
        sender.socket.setsockopt(socket.IPPROTO_UDP, UDP_SEGMENT, 1000)
        sender.socket.sendto(payload, (group, PORT))
        assert b"".join(receive(receiver.socket) for _ in range(4)) == payload


def test_sender_may_use_any_address_and_reach_a_listener_on_another_link(net, group):
    router, source, (member,) = star(net, 1)
    router.sysctl({"ipv4/conf/all/accept_local": 1})
    net.start()
    sender = router.sender(group, source.link)
    sender.socket.bind((router.address, 0))
    check_delivery([sender], [member.join(group), router.join(group, member.link)])


@pytest.mark.any_family
def test_plain_ingress_qdisc_still_forwards_and_says_what_is_lost(tc_net, group):
    router, source, (member,) = star(tc_net, 1)
    tc_net.build()
    router.run("tc", "qdisc", "add", "dev", source.link.name, "ingress")
    tc_net.start()
    check_delivery([source.sender(group)], [member.join(group)])
    assert router.daemon.log().count("replace the ingress qdisc with clsact") == 1
