"""Finds a campaign's mistakes before any process starts."""

from calorbus.api import Stream, UserError
from calorbus.bus.store import archive_in
from calorbus.runtime.campaign import Campaign
from calorbus.runtime.nodes.source import streams_of
from calorbus.runtime.plan import Plan, plan_cell
from calorbus.runtime.provenance import derived_streams


def preflight(campaign: Campaign, *, until_done: bool = False) -> tuple[list[Stream], dict[str, Plan]]:
    """Every stream that the campaign will have (events aside), and each cell's plan.

    A source that has delivered before may be failing now: it is retried while the others run.
    """
    stored = archive_in(campaign.data_dir).streams()
    measured: list[Stream] = []
    for name in campaign.sources:
        try:
            measured += streams_of(campaign, campaign.new_source(name, until_done=until_done))
        except Exception as error:
            before = [s for s in stored if s.writer == name and not s.revision and not s.part]
            if isinstance(error, UserError) and (until_done or not before):
                raise
            measured += before
    plans = {cell: plan_cell(campaign, cell, measured) for cell in campaign.cells}
    derived = [stream for plan in plans.values() for stream in derived_streams(campaign, plan, stored).values()]
    for step in (step for plan in plans.values() for step in plan.steps.values()):
        try:
            step.new_processor().start()  # reads the tables that it is given
        except UserError:
            raise
        except Exception:  # a fault in one processor is for its worker to report
            continue
    return measured + derived, plans
