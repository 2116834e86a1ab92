"""Takes the drop across a cell's leads out of its measured voltage."""

from calorbus.api import Rows


def at_terminals(rows: Rows, lead_resistance_ohm: float) -> Rows:
    """The rows with the voltage that the cell's own terminals had, if they hold both voltage and current."""
    if not lead_resistance_ohm or "voltage_V" not in rows or "current_A" not in rows:
        return rows
    return Rows(rows.time_ns, rows.columns, voltage_V=rows["voltage_V"] - lead_resistance_ohm * rows["current_A"])
