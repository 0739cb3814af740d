"""Two runs that meet at a dead run's claim."""

import copy
import itertools
from contextlib import ExitStack, suppress

from gpep_dask import StoreError
from gpep_dask.outputs.store.claim import claimed

STALE = {"host": "elsewhere", "pid": 1, "started": 0, "id": "dead", "time": 0}


class Pausing:
    """A file system that lets something else happen before its so-many-th request."""

    def __init__(self, system, requests, meanwhile):
        self.system, self.left, self.meanwhile = system, requests, meanwhile

    def __getattr__(self, name):
        self.left -= 1
        if self.left == -1:
            self.meanwhile()
        return getattr(self.system, name)


def meet(folder, pause):
    """The runs that hold the store, and whether the second came while the first was claiming it."""
    folder.write("claim.json", STALE)
    winners = []
    with ExitStack() as held:

        def run(own_folder):
            with suppress(StoreError):
                winners.append(held.enter_context(claimed(own_folder)))

        first = copy.copy(folder)
        first.system = Pausing(folder.system, pause, lambda: run(folder))
        run(first)
        have_met, first.system = first.system.left < 0, folder.system
        return len(winners), have_met


def assert_one_winner_at_any_pause(new_folder):
    for pause in itertools.count():
        winners, have_met = meet(new_folder(pause), pause)
        assert winners == 1, f"with a pause before request {pause}"
        if not have_met:
            break
    assert pause > 3
