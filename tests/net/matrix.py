"""Which of a test's cases run by default: the families take turns over its other parameters.

So the second family adds no case to a test that has other parameters. CBTD_MATRIX=full runs all.
"""
import collections
import os
import platform
import zlib

import pytest

IN_VM = os.environ.get("CBTD_IN_VM") == "1"
MATRIX = os.environ.get("CBTD_MATRIX", "")


def parameters(item):
    return item.callspec.params if hasattr(item, "callspec") else {}


def family_name(item):
    return getattr(parameters(item).get("family"), "name", None)


def other_values(item):
    return tuple((name, repr(value)) for name, value in parameters(item).items()
                 if name != "family")


def applies(item):
    refusals = {"ipv4": ["ipv6_only"], "ipv6": ["ipv4_only", "any_family"], None: []}
    marks = refusals[family_name(item)] + ([] if IN_VM else ["vm_only"])
    return not any(item.get_closest_marker(name) for name in marks)


def first_choice(test):
    """Stable for a test. The VM's two kernels, 6.1 and 6.12, make opposite choices."""
    minor = int(platform.release().split(".")[1]) if IN_VM else 0
    return ("ipv4", "ipv6")[(zlib.crc32(test.encode()) + minor) % 2]


def thin(test, cases):
    """Of cases that differ in family alone, keeps the one whose pairs are the least covered."""
    rivals = collections.defaultdict(list)
    for case in cases:
        rivals[other_values(case)].append(case)
    if not IN_VM and (len(rivals) == 1 or cases[0].get_closest_marker("full_matrix")):
        return cases
    covered, kept = collections.Counter(), []
    for values, choices in rivals.items():
        kept.append(min(choices, key=lambda case: (
            sum(covered[value, family_name(case)] for value in values),
            sum(family_name(each) == family_name(case) for each in kept),
            family_name(case) != first_choice(test))))
        covered.update((value, family_name(kept[-1])) for value in values)
    return kept


def select(items):
    if MATRIX not in ("", "full"):
        raise pytest.UsageError(f'unknown matrix "{MATRIX}"; expected "full" or nothing')
    items = [item for item in items if applies(item)]
    tests = collections.defaultdict(list)
    for item in items:
        if family_name(item) and MATRIX != "full":
            tests[item.path, item.originalname].append(item)
    surplus = set()
    for (_, test), cases in tests.items():
        surplus |= set(cases) - set(thin(test, cases))
    return [item for item in items if item not in surplus]
