#!/usr/bin/python3
"""Runs parts of the benchmark, merges their results into a JSON file, and prints its tables.

  instructions  guest instructions for each packet, on Linux 6.1 under QEMU
  kvm           time for each packet in the same guest; left out where there is no KVM
  host          time for each packet on this machine
  control       joins, memory, steady state and interfaces
  outage        how long data stops after each kind of failure, in IPv4
  none          measures nothing, for the tables or --docs alone
"""
import argparse
import concurrent.futures
import json
import os
import pathlib
import subprocess
import sys
import tempfile

ROOT = pathlib.Path(__file__).resolve().parents[2]
sys.path.insert(0, str(ROOT / "tests/net"))

import control  # noqa: E402
import measure  # noqa: E402
import outage  # noqa: E402
import page  # noqa: E402
import tables  # noqa: E402
from cbtnet.daemon import BUILD  # noqa: E402
from frames import FAMILIES  # noqa: E402

# Instruction counts repeat, so they need few runs.
TIMING = measure.Effort(runs=41, bursts=16, paced=False)
EFFORT = {"instructions": measure.Effort(runs=3, bursts=8, paced=True), "kvm": TIMING,
          "host": TIMING}


def measure_here(part, family, options):
    return measure.run(FAMILIES[family], options.sections, options.only, EFFORT[part])


def measure_in_vm(part, family, options):
    with tempfile.TemporaryDirectory() as folder:
        results = pathlib.Path(folder, "results.json")
        subprocess.run(
            [ROOT / "vmtest/run", "6.1", *(["--icount"] if part == "instructions" else []),
             "--share", folder, "--", ROOT / "tests/bench/bench.py", part, "--guest", "--json",
             results, "--family", family, "--only", ",".join(options.only), "--sections",
             ",".join(options.sections)],
            env={**os.environ, "CBTD_BUILD": str(BUILD)}, check=True)
        return json.loads(results.read_text())


PARTS = {"instructions": measure_in_vm, "kvm": measure_in_vm, "host": measure_here,
         "control": lambda _, family, __: control.run(FAMILIES[family]),
         "outage": lambda *_: outage.run()}


def measure_part(part, options):
    """{family: results}. Counts do not depend on load, so their guests run side by side."""
    families = [each for each in options.family if part != "outage" or each == "ipv4"]

    def measure_family(family):
        return PARTS[part](part, family, options)

    if part != "instructions":
        return {family: measure_family(family) for family in families}
    # Two guests must not download it at once.
    for needed in "6.1", "virtme-ng":
        subprocess.run([ROOT / "vmtest/fetch", needed], stdout=subprocess.DEVNULL, check=True)
    with concurrent.futures.ThreadPoolExecutor() as pool:
        return dict(zip(families, pool.map(measure_family, families)))


def parse_arguments():
    def words(known):
        def split(text):
            chosen = [word for word in text.split(",") if word]
            if set(chosen) - set(known):
                raise argparse.ArgumentTypeError(f"expected some of {','.join(known)}")
            return chosen
        return {"type": split, "metavar": ",".join(known)}

    parser = argparse.ArgumentParser(description=__doc__,
                                     formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help="by default, all")
    parser.add_argument("--family", default=list(FAMILIES), **words(FAMILIES))
    parser.add_argument("--only", default=[], **words(measure.CONTENDERS))
    parser.add_argument("--sections", default=measure.SECTIONS, **words(measure.SECTIONS))
    parser.add_argument("--json", type=pathlib.Path, default=BUILD / "bench.json")
    parser.add_argument("--docs", action="store_true",
                        help="merge into docs/performance.json, and refresh the manual from it")
    parser.add_argument("--guest", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if set(options.parts) - {*PARTS, "none"}:
        parser.error(f"expected parts among {', '.join(PARTS)}")
    if options.docs and (options.only or options.sections != measure.SECTIONS):
        parser.error("--docs needs every contender and section")
    if options.docs:
        options.json = page.RESULTS
    return options


def main():
    options = parse_arguments()
    if options.guest:
        found = measure_here(options.parts[0], options.family[0], options)
        options.json.write_text(json.dumps(found))
        return
    earlier = json.loads(options.json.read_text()) if options.json.exists() else {}
    results = {part: found for part, found in earlier.items() if found.keys() <= FAMILIES.keys()}
    chosen = [part for part in PARTS if part in (options.parts or PARTS)]
    for part in chosen:
        if part == "kvm" and subprocess.run([ROOT / "vmtest/has-kvm"]).returncode:
            print("kvm: left out, as this machine has no KVM for stock kernels", flush=True)
            results.pop(part, None)
            continue
        print(f"{part}:", flush=True)
        results[part] = {**results.get(part, {}), **measure_part(part, options)}
        options.json.write_text(json.dumps(results, indent=1) + "\n")
    # Parts from earlier runs stay in the file, but are not shown as if they were new.
    shown = {part: {family: found[family] for family in options.family if family in found}
             for part, found in results.items() if part in (chosen or results)}
    for title, table in tables.render(shown).values():
        print(f"\n{title}\n{table}")
    print(f"\nMedians ± half the interquartile range. The JSON is in {options.json}")
    if options.docs:
        page.refresh()


if __name__ == "__main__":
    main()
