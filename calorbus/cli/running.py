"""Runs a campaign from a terminal: progress, faults as they appear, and Ctrl-C."""

import math
import sys
import time
from collections.abc import Collection, Sequence
from pathlib import Path

import typer

from calorbus.cli.app import say
from calorbus.cli.console import BackgroundConsole
from calorbus.cli.stopping import stop_on_signals
from calorbus.runtime.campaign.campaign import Campaign
from calorbus.runtime.campaign.node_specs import NodeSpec, node_specs
from calorbus.runtime.campaign.workers import share_cells
from calorbus.runtime.monitoring.size import size_warning
from calorbus.runtime.supervision.batch import run_until_done, suits_a_batch_run
from calorbus.runtime.supervision.no_pandas import keep_pandas_unloaded
from calorbus.runtime.supervision.preflight import preflight
from calorbus.runtime.supervision.progress import News, Progress
from calorbus.runtime.supervision.supervisor import supervise
from calorbus.views.live import live_nodes


def run_in_terminal(
    campaign: Campaign, *, until_done: bool, more_nodes: Sequence[NodeSpec] = (), warned: set[str] | None = None
) -> bool:
    """True if it ran until done; False if it was stopped. `more_nodes` run only if the campaign needs the bus.

    The warnings that it prints are added to `warned`.
    """
    for label, why in campaign.registry.skipped.items():
        say(f"The plugin {label} is skipped: {why}")
    if warning := size_warning(campaign):
        say(f"Warning: {warning}")
    if until_done and suits_a_batch_run(campaign):
        keep_pandas_unloaded()
    preflight(campaign, until_done=until_done)
    share_cells(campaign)
    stop = stop_on_signals()
    with BackgroundConsole() as console:
        display = _Display(console, until_done)
        how_to_stop = "Ctrl-C stops it; the same command resumes it."
        display.say(f"Running '{campaign.name}' into {campaign.data_dir}. {how_to_stop}")
        specs = [*node_specs(campaign), *more_nodes]
        if until_done:
            done = run_until_done(campaign, specs, stop, display.show)
        else:
            news = News(until_done=False)
            done = supervise(campaign, specs, stop, watch=lambda status: display.show(news.in_status(status)))
        display.say(f"{'Done' if done else 'Stopped'}: {display.rows}.")
    if warned is not None:
        warned |= display.warned
    return done


def run_to_report(path: Path, *, live: bool) -> None:
    """Run a campaign until it is done, then write its report beside it and print the report's path."""
    campaign = Campaign(path)
    warned: set[str] = set()
    if not run_in_terminal(campaign, until_done=True, more_nodes=live_nodes(campaign) if live else (), warned=warned):
        raise typer.Exit(130)
    print_report(campaign, warned=warned)


def print_report(
    campaign: Campaign, out: Path | None = None, cycles: tuple[int, ...] = (), warned: Collection[str] = ()
) -> None:
    """Write the report, by default beside the campaign file, and print its path and the warnings not yet `warned`."""
    from calorbus.views.pages.report import write_report

    def say_if_new(line: str) -> None:
        if not any(warning in line for warning in warned):
            say(line)

    out = out or campaign.path.with_name("report.html")
    write_report(campaign, out, say_if_new, cycles=cycles)
    print(out)


class _Display:
    """One line that is rewritten on a terminal, and now and then repeated in a log."""

    def __init__(self, console: BackgroundConsole, until_done: bool) -> None:
        self._console = console
        self._terminal = sys.stderr.isatty()
        self._every_s = 0.2 if self._terminal else 2.0 if until_done else 600.0
        self._shown_s = -math.inf
        self._line = ""
        self.rows = "no rows"
        self.warned: set[str] = set()

    def say(self, message: str) -> None:
        self._console.write(f"\r{message:<{len(self._line)}}\n" if self._terminal else f"{message}\n")

    def show(self, progress: Progress) -> None:
        for message in (*progress.faults, *(f"Warning for {cell}: {text}" for cell, text in progress.warnings)):
            self.say(message)
        self.warned.update(text for _, text in progress.warnings)
        self.rows = f"{progress.rows:,} rows stored"
        if time.monotonic() - self._shown_s >= self._every_s:
            line = self.rows if math.isnan(progress.share) else f"{progress.share:4.0%}, {self.rows}"
            self._console.write_progress(f"\r{line}" if self._terminal else f"{line}\n")
            self._shown_s, self._line = time.monotonic(), line
