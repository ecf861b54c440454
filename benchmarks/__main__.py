"""`make bench` runs the parts that model real traffic. `ARGS=all` runs every part, and draws the chart."""

import argparse
import os
import shutil
import sys
import tempfile
import time
from contextlib import ExitStack
from functools import cache
from pathlib import Path

from benchmarks import (
    burst,
    distant,
    figures,
    flood,
    large_org,
    memory,
    mixed,
    restart,
    scale,
    shared_cache,
    start,
    tail,
    throughput,
    upgrade,
    warm,
    writes,
)
from benchmarks.load import LOAD_CORE, REPEATED, pin
from benchmarks.sides import NEW, USERS, Sides
from benchmarks.world import BOTH_CORES, ROOT

SMALL, LARGE = USERS, 10 * USERS
CHART = ROOT / "docs/reference/performance.svg"

# Each of these starts its own servers, which share one core with their stores.
TRAFFIC = {
    "zipf": throughput.zipf,
    "cold": throughput.cold,
    "cold-batch": throughput.cold_batch,
    "roles": throughput.roles,
    "cached": throughput.cached,
    "distant": distant.one_caller,
    "p99": tail.at_half_load,
    "redis": shared_cache.from_redis,
    "restart": restart.under_load,
    "flood": flood.beside_unknown_tokens,
    "burst": burst.through_the_client,
    "memory": memory.under_load,
    "large-org": large_org.at_the_limits,
    "upgrade": upgrade.one_replica_at_a_time,
    "upgrade-embedded": upgrade.embedded_folder,
}
# These run afterwards, on the new side alone. Its worker is pinned, and its stores may use both cores.
OTHERS = {
    "warm": lambda of: warm.beside_others(of(SMALL)),
    "client": lambda of: warm.through_the_client(of(SMALL)),
    "helper": lambda of: scale.scope_helper(of(SMALL)),
    "skew": lambda of: scale.skewed(of(SMALL)),
    "scale": lambda of: scale.tenfold(of(SMALL), of(LARGE)),
    "mixed": lambda of: mixed.at_half_load(of(LARGE)),
    "storage": lambda of: scale.storage(of(LARGE)),
    "workers": lambda of: writes.by_workers(of(SMALL)),
}
PARTS = [*TRAFFIC, "start", *OTHERS]


def _options():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("parts", nargs="*", metavar="PART", help=", ".join([*PARTS, "all"]))
    add("--release", metavar="COMMIT", default="52f5c65", help="The baseline. Default: %(default)s.")
    add("--checkout", metavar="PATH", type=Path, default=ROOT, help="The new side. Default: this checkout.")
    add("--data", metavar="FOLDER", help="Keep the filled databases here, for the next run.")
    add("--quick", action="store_true", help="Shorter rounds, whose figures are only a guide.")
    add("--only-new", action="store_true", help="Do not measure the release.")
    add("--saturation", metavar="RATE", type=float, help="The new side's `zipf` rate, for p99 and restart.")
    add("--chart", action="store_true", help="Draw the chart although only some parts ran.")
    options = parser.parse_args()
    if unknown := set(options.parts) - {*PARTS, "all"}:
        parser.error(f"no such part: {', '.join(unknown)}")
    if not (options.checkout / "identity/__main__.py").exists():
        parser.error(f"{options.checkout} is not a checkout")
    if "all" in options.parts:
        options.parts = PARTS
        options.chart |= not (options.quick or options.only_new)
    options.parts = [name for name in PARTS if name in (options.parts or TRAFFIC)]
    return options


def main():
    options = _options()
    if {"warm", "scale", "mixed", "workers"} & set(options.parts) and not shutil.which("h2load"):
        sys.exit("h2load is needed. On Debian: apt install nghttp2-client")
    pin(os.getpid(), LOAD_CORE)
    with ExitStack() as stack:
        sides = Sides(options, stack.enter_context(tempfile.TemporaryDirectory(prefix="identity-bench-")))

        @cache
        def of(users):
            made = stack.enter_context(sides.start(NEW, users=users, cores=BOTH_CORES))
            pin(made.pid)
            return made

        for name in options.parts:
            began = time.monotonic()
            if name in TRAFFIC:
                TRAFFIC[name](sides)
            elif name in OTHERS:
                OTHERS[name](of)
            else:
                start.until_ready(options.checkout.resolve())
            figures.say(f"[{name} took {time.monotonic() - began:.0f} s]")
    figures.say(f"Rounds that were run again, since the host took the cores: {len(REPEATED)}")
    if options.chart:
        CHART.write_text(figures.chart())


main()
