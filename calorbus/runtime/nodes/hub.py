"""The hub's process."""

from calorbus.bus.hub import Hub
from calorbus.runtime.events import EventLog
from calorbus.runtime.nodes.node import Node


def run_hub(node: Node) -> None:
    hub = Hub(node.campaign.hub, node.campaign.file.hub.feed)
    try:
        if damaged := hub.ledger.journal.damaged:
            message = f"The journal was damaged and is kept as {damaged.name}. The spools are filling a new one."
            EventLog(node.publisher, node.name).add("error", message)
        while not node.stopping.is_set():
            node.report("running")
            hub.step()
    finally:
        hub.close()
