#!/usr/bin/python3
"""Runs parts of the benchmark, merges their results into a JSON file, and prints its tables.

  instructions  guest instructions for each packet, on Linux 6.1 under QEMU
  kvm           time for each packet in the same guest; left out where there is no KVM
  host          time for each packet on this machine
  control       joins, memory, steady state and interfaces
  outage        how long data stops after each kind of failure
  none          measures nothing, for the tables or --docs alone
"""
import argparse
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
from frames import FAMILY  # noqa: E402

# (runs, bursts in each). Instruction counts repeat, so they need few.
EFFORT = {"instructions": (5, 6), "kvm": (61, 16), "host": (61, 16)}


def measure_here(part, options):
    return measure.run(FAMILY, options.sections, options.only, *EFFORT[part])


def measure_in_vm(part, options):
    with tempfile.TemporaryDirectory() as folder:
        results = pathlib.Path(folder, "results.json")
        subprocess.run(
            [ROOT / "vmtest/run", "6.1", *(["--icount"] if part == "instructions" else []),
             "--share", folder, "--", ROOT / "tests/bench/bench.py", part, "--guest", "--json",
             results, "--only", ",".join(options.only), "--sections", ",".join(options.sections)],
            env={**os.environ, "CBTD_BUILD": str(BUILD)}, check=True)
        return json.loads(results.read_text())


PARTS = {"instructions": measure_in_vm, "kvm": measure_in_vm, "host": measure_here,
         "control": lambda *_: control.run(), "outage": lambda *_: outage.run()}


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
        options.json.write_text(json.dumps(measure_here(options.parts[0], options)))
        return
    results = json.loads(options.json.read_text()) if options.json.exists() else {}
    chosen = [part for part in PARTS if part in (options.parts or PARTS)]
    for part in chosen:
        if part == "kvm" and subprocess.run([ROOT / "vmtest/has-kvm"]).returncode:
            print("kvm: left out, as this machine has no KVM for stock kernels", flush=True)
            results.pop(part, None)
            continue
        print(f"{part}:", flush=True)
        results[part] = PARTS[part](part, options)
        options.json.write_text(json.dumps(results, indent=1) + "\n")
    # Parts from earlier runs stay in the file, but are not shown as if they were new.
    shown = {part: found for part, found in results.items() if part in (chosen or results)}
    for title, table in tables.render(shown).values():
        print(f"\n{title}\n{table}")
    print(f"\nMedians ± half the interquartile range. The JSON is in {options.json}")
    if options.docs:
        page.refresh()


if __name__ == "__main__":
    main()
