"""The sign of a current: taken from a column that says what the cycler is doing, and checked against the voltage."""

import functools
import re
from typing import Any

import numpy as np

from calorbus.delimited.units import squeeze
from calorbus.plugins.files import formats
from calorbus.plugins.files.column_mapping import Values
from calorbus.plugins.files.header import Header, column_fix
from calorbus.plugins.files.problems import Notes

_CONTROL = "(c[cvpr]+|const(ant)?(current|voltage|power)|rate)?"
_CONTROL_WORD = re.compile(r"c[cvpr]+|const(ant)?|current|voltage|power|rate|step|\d+|")
_MEANINGS = {
    -1: f"d|{_CONTROL}(dchg?|dis|dsg|dsch|disch(g|arge|arging)?|entlade?(n|ung)|d[eé]charge|descarga|.*放[电電])"
    + _CONTROL,
    1: f"c|{_CONTROL}(chg?|cha|chrg|charge|charging|lade?(n|ung)|carga|.*充[电電]){_CONTROL}",
    0: "|r|o|rest(ing)?|pau(se)?|idle|ocv|wait|stop|repos|[搁静擱靜]置",
}
_LEAST_JUMP_V, _CLEAR_JUMP_V = 0.002, 0.02
_LEAST_STEP_A = 1e-5
_ENOUGH_VOTES = 2
"""One clear jump of the voltage, or two small ones."""


@functools.lru_cache(maxsize=1024)
def meaning_of(word: str) -> float:
    """1 for charge, -1 for discharge, 0 for rest, NaN if not known. `D_CC` is a D, but `CC` says nothing."""
    parts = re.split(r"[-_\s()]+", word[:60].casefold())
    for spelling in (squeeze(word[:60]), "".join(part for part in parts if not _CONTROL_WORD.fullmatch(part)) or "?"):
        for sign, words in _MEANINGS.items():
            if re.fullmatch(words, spelling):
                return sign
    return np.nan


def find_states(header: Header) -> list[int]:
    """The columns that say whether the cell is charged or discharged: by name, or else by the words in them."""
    if header.mapped.get("state"):
        return header.mapped["state"]
    if header.format.signed or header.setting("state").column is False:
        return []
    named = dict.fromkeys(at for group in header.candidates("state") for at in group)
    with_words = [at for at in named if header.first_number(at) is None]
    return with_words or [at for at in header.free() if _holds_states(header, at)][:1]


def _holds_states(header: Header, place: int) -> bool:
    is_other = place in header.unit_columns.values() or formats.SERIES.fullmatch(header.keys[place])
    if is_other or header.first_number(place) is not None:
        return False
    words = {word for word in header.cells(place) if squeeze(word)}
    meanings = [meaning for meaning in map(meaning_of, words) if not np.isnan(meaning)]
    # A column that never changes may be a label, such as a grade D or the name of a discharge test.
    is_label = len(words) == 1 and meanings != [0]
    return bool(meanings) and 2 * len(meanings) >= len(words) and not is_label


def sign_current(values: dict[str, Values], columns: list[Any], state: dict[str, Any], notes: Notes) -> Values:
    """Negative on discharge and positive on charge, which is right whether or not the file has signs of its own."""
    current_A = values["current_A"]
    signs, coded = np.full(len(current_A), np.nan), None
    for words in (column for column in columns if not isinstance(column, np.ndarray)):
        coded = words.dictionary_encode()
        meanings = np.array([meaning_of(word) for word in coded.dictionary.to_pylist()])[coded.indices.to_numpy()]
        signs = np.where(np.abs(signs) == 1, signs, np.where(np.isnan(meanings), signs, meanings))
    has_signs = np.logical_or.accumulate(current_A < 0) | state.get("signed", False)
    state["signed"] = bool(has_signs[-1])
    signed_A = np.where(np.abs(signs) == 1, np.copysign(current_A, signs) + 0.0, current_A)
    voltage_V = values.get("voltage_V", np.full(len(current_A), np.nan))
    if coded is not None:
        _sign_unknown_states(signed_A, voltage_V, coded, np.isnan(signs) & (current_A > 0) & ~has_signs, state, notes)
    return signed_A


def _sign_unknown_states(
    current_A: Values, voltage_V: Values, coded: Any, unclear: Any, state: dict[str, Any], notes: Notes
) -> None:
    """In a file without signs, a step whose state is not known gets its sign from the voltage at its start."""
    words, codes = coded.dictionary.to_pylist(), coded.indices.to_numpy()
    last = state.get("last_step", {"word": None, "current_A": np.nan, "voltage_V": np.nan})
    steps = np.where(unclear, codes, -1)
    starts = np.flatnonzero(np.diff(steps, prepend=-2)).tolist()
    for start, end in zip(starts, [*starts[1:], len(steps)], strict=True):
        word = words[codes[start]] if unclear[start] else None
        if word is not None and word == last["word"]:
            current_A[start:end] *= np.sign(last["current_A"])
        elif word is not None:
            sign = _direction(last["current_A"], current_A[start], voltage_V[start] - last["voltage_V"])
            current_A[start:end] *= sign or 1
            outcome = {-1: "the voltage falls as it begins, so it is taken as a discharge"}.get(
                sign, "its positive current is taken as a charge"
            )
            notes.once("warning", f"The state '{word:.30}' is not known; {outcome}.", "unknown_state")
        last = {"word": word, "current_A": float(current_A[end - 1]), "voltage_V": float(voltage_V[end - 1])}
    state["last_step"] = last


def _direction(before_A: float, size_A: float, jump_V: float) -> int:
    """The sign of a new current, from the voltage's jump; 0 if the jump fits both signs."""
    if size_A > 1.2 * abs(before_A):
        return int(np.sign(jump_V)) if abs(jump_V) > _LEAST_JUMP_V else 0
    if size_A > 0.8 * abs(before_A):
        turns = jump_V * np.sign(before_A) < -_CLEAR_JUMP_V
        return int(np.sign(before_A)) * (-1 if turns else 1)
    return 0


def check_sign(current_A: Values, voltage_V: Values, state: dict[str, Any], notes: Notes) -> None:
    """Warn once if the voltage jumps against the steps of the current. In any cell it jumps with them."""
    seen = state.setdefault("response", {"A": [], "V": [], "most_A": 0.0, "least_A": 0.0, "with": 0, "against": 0})
    known = np.isfinite(current_A) & np.isfinite(voltage_V)
    if seen.get("told") or not known.any():
        return
    current_A, voltage_V = np.r_[seen["A"], current_A[known]], np.r_[seen["V"], voltage_V[known]]
    most_A = np.maximum(np.maximum.accumulate(np.abs(current_A)), seen["most_A"])
    least_A = np.minimum(np.minimum.accumulate(current_A), seen["least_A"])
    steps_A, jumps_V = np.diff(current_A)[1:], np.diff(voltage_V)
    jumps_V, drifts_V = jumps_V[1:], jumps_V[:-1]
    is_step = np.abs(steps_A) > np.maximum(0.25 * most_A[2:], _LEAST_STEP_A)
    is_jump = np.abs(jumps_V) > np.maximum(3 * np.abs(drifts_V), _LEAST_JUMP_V)
    for at in np.flatnonzero(is_step & is_jump).tolist():
        agrees = steps_A[at] * jumps_V[at] > 0
        seen["with" if agrees else "against"] += _ENOUGH_VOTES if abs(jumps_V[at]) > _CLEAR_JUMP_V else 1
        never_negative = least_A[at + 2] > -0.01 * most_A[at + 2]
        if not agrees and seen["against"] >= max(_ENOUGH_VOTES, seen["with"] / 4 if never_negative else seen["with"]):
            notes.tell("warning", _sign_problem(never_negative), "current_against_voltage")
            seen["told"] = True
            break
    seen.update(A=current_A[-2:].tolist(), V=voltage_V[-2:].tolist())
    seen.update(most_A=float(most_A[-1]), least_A=float(least_A[-1]))


def _sign_problem(never_negative: bool) -> str:
    reverse = "columns.current_A = { scale = -1 } (option --scale current_A=-1)"
    problem = "The voltage jumps against the current, so the current's sign looks wrong: charge must be positive."
    unsigned = f" If it has no sign, name the column that tells charge from discharge: {column_fix('state')}."
    return f"{problem} If it is reversed: {reverse}.{unsigned if never_negative else ''}"
