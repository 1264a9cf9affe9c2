"""Part a schedule's dates at the valuation date."""

import numpy as np

from fastcas.book.trades.parsed import Kind, Parsed


def _count(times: Parsed, holds: np.ndarray) -> np.ndarray:
    """How many of each row's numbers a mask over all the numbers holds for."""
    running = np.append(0, holds.cumsum())
    return np.asarray(running[times.starts + times.sizes] - running[times.starts])


def drop_past_dates(parsed: dict[str, Parsed]) -> dict[int, str]:
    """Drop the dates that `past_fixings` stands for, which may or may not include today's.

    Return the cause for each row that it does not account for.
    """
    if "fixings" not in parsed:
        return {}
    fixings = parsed["fixings"]
    rows = np.flatnonzero(fixings.kinds == Kind.DATED)
    dated = fixings.take(rows)
    before, today = _count(dated, dated.numbers < 0), _count(dated, dated.numbers == 0)
    known = parsed["past_fixings"].lengths()[rows] if "past_fixings" in parsed else 0 * rows
    dropped = before + today * ((before > 0) & (known > before))
    fixings.kinds[rows] = Kind.LIST
    fixings.starts[rows] += dropped
    fixings.sizes[rows] -= dropped.astype(np.int32)
    return {
        rows.item(i): f"past_fixings must have a value for each of the {before[i]} fixing dates "
        f"before the valuation date, got {known[i]}"
        for i in np.flatnonzero((before > 0) & (known != dropped))
    }
