"""What `calorbus check` can tell of the data: from the start of each file, and from what is stored."""

import contextlib
import copy
from collections.abc import Mapping, Sequence

from calorbus.api import Block, Rows, Stream
from calorbus.bus.direct import MemoryStore
from calorbus.bus.link import HubAway, Link
from calorbus.bus.store import Store
from calorbus.runtime.campaign.campaign import Campaign
from calorbus.runtime.events import EVENTS
from calorbus.runtime.processing.changed_sources import changed_sources
from calorbus.runtime.processing.in_memory import results_of, run_in_memory
from calorbus.runtime.processing.plan import Plan

_STEPS = ("state", "diagnosis")


def first_warnings(campaign: Campaign, plan: Plan, samples: Mapping[str, Sequence[Rows]], whole: set[str]) -> list[str]:
    """What a run would warn of first. `samples` are each topic's first rows, and those in `whole` have no more."""
    # Stored rows that a correction ends with may have been read with other settings than the samples are.
    about_cell = (each for each in campaign.file.corrections if not each.cell or plan.cell in each.cells)
    is_mended = any(each.until_row or (each.redirects and each.until) for each in about_cell)
    if is_mended or not any(topic in samples for topic in plan.checks):
        return []
    streams: list[Stream] = [check.stream for check in plan.checks.values()]
    store = MemoryStore()
    store.declare(*plan.measured.values(), *streams)
    store.commit(Block(topic, 0, Rows.concat(samples[topic])) for topic in plan.checks if topic in samples)
    store.ended.update(plan.checks)
    campaign = copy.copy(campaign)  # without the sources whose fields are not known yet, which a run would wait for
    campaign.source_cells = {
        name: [cell for cell in cells if any((s.writer, s.cell) == (name, cell) for s in store.streams.values())]
        for name, cells in campaign.source_cells.items()
    }
    events = results_of(run_in_memory(campaign, plan.cell, store, only=_STEPS), store)[EVENTS]
    if not len(events):
        return []
    # A sample's end is not the stream's, and a live instrument has given no sample.
    is_sure = (events["code"] != "no_overlap") | all(stream.topic in whole for stream in streams)
    return list(events["message"][(events["level"] != "info") & (events["source"] != "state") & is_sure])


def stored_warnings(campaign: Campaign) -> list[tuple[str, str]]:
    """By cell, what running workers say is wrong now, and the changed sources that need a correction."""
    found = []
    with contextlib.suppress(HubAway), Link(campaign.hub, timeout_s=2) as link:
        for report in link.status()["nodes"].values():
            found += [(cell, warning) for cell, warnings in report.get("warnings", {}).items() for warning in warnings]
    with Store(campaign.data_dir) as store:
        return found + changed_sources(campaign, store)
