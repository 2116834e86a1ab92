"""The campaign file's `[alarms.NAME]` and `[notify]` tables."""

import math
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BeforeValidator, Field, NonNegativeFloat, PositiveFloat, model_validator

from calorbus.api import Secret, Settings
from calorbus.runtime.campaign.text import suggest


class Rule(Settings):
    """What every alarm rule has."""

    enabled: bool = True
    """False switches the rule off."""
    hold_s: NonNegativeFloat = 0.0
    """How long the value must stay beyond the limit before the alarm is raised."""
    hysteresis: NonNegativeFloat = 0.0
    """How far back inside the limit the value must come to clear the alarm, in the limit's unit."""

    @property
    def limits(self) -> tuple[float, float]:
        """The lowest and the highest value that is in order."""
        raise NotImplementedError

    @model_validator(mode="after")
    def _can_clear(self) -> Self:
        low, high = self.limits
        if low >= high:
            raise ValueError("`below` must be less than `above`: the alarm is raised outside the range between them")
        if low + self.hysteresis >= high - self.hysteresis:
            raise ValueError("with this hysteresis the alarm could never clear; make it smaller")
        return self


class CellRule(Rule):
    """A rule that watches cells."""

    cells: list[str] | None = Field(default=None, min_length=1)
    """The cells to watch; by default, all that have what the rule names."""


class Threshold(CellRule):
    """A field is above or below a limit."""

    rule: Literal["threshold"]
    """The kind of rule."""
    field: str
    """A field's name, or `stream.field`."""
    above: float | None = None
    """The alarm is raised above this value."""
    below: float | None = None
    """The alarm is raised below this value."""

    @property
    def limits(self) -> tuple[float, float]:
        """In the field's unit."""
        if self.above is None and self.below is None:
            raise ValueError("a threshold needs a limit; add `above`, `below` or both")
        return -math.inf if self.below is None else self.below, math.inf if self.above is None else self.above


class RateOfRise(CellRule):
    """A field rises too fast."""

    rule: Literal["rate_of_rise"]
    """The kind of rule."""
    field: str
    """A field's name, or `stream.field`."""
    above_per_min: PositiveFloat
    """The fastest rise that is allowed, in the field's unit per minute."""
    window_s: float = Field(default=60.0, ge=0.001, le=1e8)
    """The time over which the rise is taken. A longer one is less noisy, and slower."""

    @property
    def limits(self) -> tuple[float, float]:
        """In the field's unit per minute."""
        return -math.inf, self.above_per_min


class TwinResidual(CellRule):
    """The cell is warmer or colder than its thermal twin predicts."""

    rule: Literal["twin_residual"]
    """The kind of rule."""
    above_K: PositiveFloat
    """The largest residual, of either sign, that is allowed."""

    @property
    def field(self) -> str:
        """What it watches."""
        return "twin.residual_K"

    @property
    def limits(self) -> tuple[float, float]:
        """In kelvin."""
        return -self.above_K, self.above_K


class Outlier(CellRule):
    """A cell departs from the others of its group, at the same cycle number."""

    rule: Literal["outlier"]
    """The kind of rule."""
    field: str = "soh"
    """A field of the stream `cycles`, a sensor such as `force_N`, or one of its figures such as `swing_force_N`."""
    by: PositiveFloat = 0.05
    """The largest distance from the group's median that is allowed, in the field's unit."""
    spreads: NonNegativeFloat = 3.0
    """In a group that scatters widely, the limit grows to this many of its standard deviations."""

    @property
    def limits(self) -> tuple[float, float]:
        """Of the cell's value less the group's median, in a group that scatters little."""
        return -self.by, self.by

    @model_validator(mode="after")
    def _limit_suits_field(self) -> Self:
        if self.field not in ("soh", "cycles.soh") and "by" not in self.model_fields_set:
            raise ValueError(f"add `by`: how far a cell's {self.field} may be from the median of its group")
        return self


class _Overdue(Rule):
    after_s: PositiveFloat
    """The longest wait that is allowed."""

    @property
    def limits(self) -> tuple[float, float]:
        """In seconds."""
        return -math.inf, self.after_s

    @model_validator(mode="after")
    def _can_clear_at_zero(self) -> Self:
        if self.hysteresis >= self.after_s:
            raise ValueError("with this hysteresis the alarm could never clear; make it less than after_s")
        return self


class Silent(_Overdue, CellRule):
    """A source delivers no rows, or a field no numbers."""

    rule: Literal["silent"]
    """The kind of rule."""
    source: str | None = None
    """The source to watch; by default, each."""
    field: str | None = None
    """Watch this field (or `stream.field`) instead. NaN then counts as silence."""

    @model_validator(mode="after")
    def _one_subject(self) -> Self:
        if self.source is not None and self.field is not None:
            raise ValueError(f'give `source` or `field`; for both, write field = "{self.source}.{self.field}"')
        return self


class SinkLag(_Overdue):
    """Rows wait too long for a sink."""

    rule: Literal["sink_lag"]
    """The kind of rule."""
    sink: str | None = None
    """The sink to watch; by default, each."""


class NodeDown(_Overdue):
    """One of the campaign's processes is missing, hangs or keeps failing."""

    rule: Literal["node_down"]
    """The kind of rule."""


class LowDisk(Rule):
    """The disk that holds the data folder is nearly full."""

    rule: Literal["low_disk"]
    """The kind of rule."""
    below_GB: NonNegativeFloat = 2.0
    """The alarm is raised with less free space than this."""
    below_days: NonNegativeFloat = 7.0
    """It is also raised when the free space will last fewer days than this."""
    hysteresis: NonNegativeFloat = 0.5
    """How many GB more than the limit must be free to clear the alarm."""

    @property
    def limits(self) -> tuple[float, float]:
        """In GB."""
        return self.below_GB, math.inf


AnyRule = Threshold | RateOfRise | TwinResidual | Outlier | Silent | SinkLag | NodeDown | LowDisk


def _known_kind(table: Any) -> Any:
    kinds = [get_args(cls.__annotations__["rule"])[0] for cls in get_args(AnyRule)]
    if not isinstance(table, dict) or "rule" not in table:
        raise ValueError(f'an alarm is a table with a key such as rule = "threshold". {suggest("", kinds, "rules")}')
    if table["rule"] not in kinds:
        raise ValueError(f"there is no rule '{table['rule']}'. {suggest(str(table['rule']), kinds, 'rules')}")
    return table


AlarmTable = Annotated[AnyRule, Field(discriminator="rule"), BeforeValidator(_known_kind)]


class NotifyTable(Settings):
    """Where and when messages about alarms and warnings are sent."""

    urls: list[Secret] = Field(default_factory=list)
    """Where alarms are sent. Each secret holds one apprise URL: mail, chat or a webhook."""
    warnings: bool = True
    """Whether the warnings that need no rule, such as that of a stuck sensor, are sent too."""
    settle_s: NonNegativeFloat = 60.0
    """How long an alarm must stay cleared before that is sent, so that a flickering alarm sends few messages."""
    max_age_s: PositiveFloat = 86_400.0
    """An alarm in rows that arrive later than this after they were measured is recorded, but not sent."""
    heartbeat_url: Secret | None = None
    """An http(s) URL that is fetched regularly, so that an outside service can notice a dead PC."""
    heartbeat_s: PositiveFloat = 60.0
    """Time between heartbeats."""
