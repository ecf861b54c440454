"""A worker's memory, with 100,000 active users in its default cache."""

import asyncio
from itertools import cycle

import psutil

from benchmarks import calls
from benchmarks.figures import at_most, compare, say
from benchmarks.generator import Channel, closed, closed_loop, paced, run
from benchmarks.sides import NEW
from benchmarks.world import CACHE_LIFE_SECONDS

USERS_A_BATCH, IN_FLIGHT, UNKNOWN_A_SECOND = 250, 2, 100
# A pass must end in time for the next one to find its entries alive.
PASS_SECONDS = CACHE_LIFE_SECONDS - 5


def _megabytes(world):
    return psutil.Process(world.pid).memory_info().rss / 1e6


async def _sizes(world, batches, seconds, samples=6):
    """Goes round all the users, beside some unknown tokens. Returns the size at even intervals."""
    lanes, unknown, sizes = [cycle(batches)] * IN_FLIGHT, calls.unknown_tokens(world.users), []
    async with Channel(world.address) as channel:
        for _ in range(samples):
            tally, _ = await asyncio.gather(
                closed(channel, lanes, seconds / samples),
                paced(channel, unknown, UNKNOWN_A_SECOND, seconds / samples),
            )
            if tally.failures:
                say(f"  FAILED: {dict(tally.failures)}")
            sizes.append(_megabytes(world))
    return sizes


def under_load(sides):
    with sides.start(NEW) as world:
        batches = [
            calls.batch(range(first, first + USERS_A_BATCH), calls.ACTIVE_WORKSPACES)
            for first in range(0, world.users, USERS_A_BATCH)
        ]
        empty, first = _megabytes(world), closed_loop(world, iter(batches), PASS_SECONDS, IN_FLIGHT)
        say(f"  The first pass took {first.seconds:.0f} s, in batches: {first}")
        compare("Users loaded in the cache's life / all", [first.answered * USERS_A_BATCH], [world.users], 1)
        before = world.lookups()
        second = closed_loop(world, iter(batches[: first.sent]), sides.pick(PASS_SECONDS, 15), IN_FLIGHT)
        lookups = world.lookups() - before
        say(f"  The second pass took {second.seconds:.0f} s, for {second.answered * USERS_A_BATCH:,} users")
        compare("Second pass: lookups from memory / all", [lookups["local"]], [lookups.total()], 0.99)
        sizes = [_megabytes(world), *run(_sizes(world, batches, sides.pick(600, 6)))]
    say(f"  Resident MB: {empty:.0f} at the start, and from the second pass on {list(map(round, sizes))}")
    at_most("Worker's resident MB", max(sizes), 300)
    compare("Worker's resident MB, at the end / halfway", sizes[-1:], [sizes[3]], 1.05, at_most=True)
