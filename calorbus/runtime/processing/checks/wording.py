"""What the checks tell the user."""

from calorbus.api import Event, Stream
from calorbus.runtime.campaign.corrections import correction_text, time_text
from calorbus.runtime.processing.checks.stamps import Finding


def event_for(finding: Finding, stream: Stream, cell: str) -> Event:
    """`stream` is where it was found, and `cell` the one whose results it touches."""
    code, row, time_ns, size, field = finding
    source = f"'{stream.name}'" if stream.cell == cell else f"'{stream.name}' of cell {stream.cell}"
    sensor, when = f"{field} from {source}", time_text(time_ns)
    if code == "impossible_value":
        message = (
            f"{sensor} reads {size:g} at {when}, which is impossible or a code for an open sensor. "
            "Check the sensor, its cable and its unit. Such readings are not used."
        )
    elif code == "spike":
        message = f"{sensor} jumps to {size:g} at {when}, and straight back. Such spikes are not used."
    elif code == "stuck_sensor":
        message = (
            f"{sensor} is stuck at {size:g} from {when}. Check the sensor and its logger. "
            "Its readings are not used until it changes."
        )
    elif code == "maybe_stuck":
        message = (
            f"{sensor} may be stuck: it stays at {size:g} from {when}, under a load that warms most such cells. "
            "Its readings are still used. If they are wrong, write a correction with leave_out = true."
        )
    elif code == "lone_time_stamp":
        side = "ahead of" if size > 0 else "behind"
        message = (
            f"Row {row} of {source}, near {when}, has a time stamp {abs(size):,.0f} s {side} its neighbours. "
            "That row is not used."
        )
    else:
        fix = correction_text(cell=stream.cell, source=stream.name, since_row=row, shift_s=size)
        message = (
            f"The clock of {source} was set back at {when}. Its times from row {row} on are taken as {size:.0f} s "
            f"later, so that they follow without a pause. For another shift, add {fix}."
        )
    if field:
        message += f" If they are right, add {correction_text(source=stream.name, field=field, trust=True)}."
    # Sound cyclers drop a voltage reading now and then. It is bridged, and costs no result anything.
    is_harmless = code == "spike" and field == "voltage_V"
    return Event(time_ns, "info" if is_harmless else "warning", message, cell, code)
