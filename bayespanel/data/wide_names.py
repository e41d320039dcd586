"""Finding the variable and the time in the names of wide columns."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

# For each stub, the time and the name of each of its columns.
Found = dict[str, list[tuple[int, Any]]]

# What columns that are named by a time alone become.
BARE = "value"
_WAVE_WORD = "(?i:w|wave|t|time|r|round|visit|year|yr)"


def find_stubs(names: list[Any], wanted: Sequence[str]) -> Found:
    """The `wanted` stubs that occur, or else the likeliest, under the naming that fits best."""
    if periods := {s: own for s, own in _period_at_end(names).items() if not wanted or s in wanted}:
        return periods
    ending = _time_at_end(names, wanted)
    inside = _time_inside(names)
    lettered = _letter_in_front(names)
    if wanted:
        stubs = [stub or BARE for stub in wanted]
        namings = [ending, inside, lettered, _time_at_end(names, wanted, f"(?:{_WAVE_WORD}_?)?")]
        best = max(namings, key=lambda found: sum(stub in found for stub in stubs))
        return {stub: best[stub] for stub in stubs if stub in best}
    ending = _likeliest(ending)
    inside = _likeliest(inside)
    lettered = _likeliest(lettered)
    if not _like_waves(_times(lettered)):
        lettered = {}
    # The first of equals wins. In w1_q2 the first number is the wave, and in q1_2 the last.
    marked = rf"(?:{_WAVE_WORD}_?\d+|\d{{4}})\D.*"
    if all(re.fullmatch(marked, str(name)) for own in inside.values() for _, name in own):
        return max(inside, ending, lettered, key=_fit)
    return max(ending or inside, lettered, key=_fit)


def _time_at_end(names: list[Any], wanted: Sequence[str], between: str = "") -> Found:
    """union1980 and union_1."""
    # A given stub may itself end in a digit.
    start = "|".join(map(re.escape, sorted(wanted, key=len, reverse=True))) or ".*?"
    found: Found = {}
    for name in names:
        if match := re.fullmatch(rf"({start})[_. ]?{between}(\d{{1,8}})", str(name)):
            found.setdefault(match[1] or BARE, []).append((int(match[2]), name))
    return found


def _period_at_end(names: list[Any]) -> Found:
    """y2019q4 and y_2019_11, at the times 20194 and 201911, which a panel reads as periods."""
    found: Found = {}
    for name in names:
        pattern = r"(.*?)[_. ]?((?:19|20)\d\d)(?:[_ ]?[qQ]([1-4])|[_ ]?[mM](\d\d?)|_(\d\d))"
        if match := re.fullmatch(pattern, str(name)):
            stub, year, quarter, month = *match.groups()[:3], match[4] or match[5]
            if quarter or 1 <= int(month) <= 12:
                time = int(year + (quarter or month.zfill(2)))
                found.setdefault(stub or BARE, []).append((time, name))
    # In y2001_02, y2002_03 the ending is the next year.
    is_season = all((time // 100 + 1) % 100 == time % 100 for time in _times(found))
    return {} if is_season else _likeliest(found)


def _time_inside(names: list[Any]) -> Found:
    """w1_y, 1980_y and r1y give y, and inc1980_net gives inc_net."""
    groups: dict[tuple[str, str], list[tuple[int, Any]]] = {}
    for name in names:
        if match := re.fullmatch(r"(\D*?)[_. ]?(\d{1,8})[_. ]?([^\W\d_].*)", str(name)):
            groups.setdefault((match[1], match[3]), []).append((int(match[2]), name))
    uses = Counter(after for _, after in groups)
    found: Found = {}
    for (before, after), columns in groups.items():
        # The RAND HRS has r1y for the respondent, s1y for the spouse and h1y for the household.
        is_marker = re.fullmatch(f"{_WAVE_WORD}|[shSH]?", before)
        if not is_marker:
            stub = f"{before}_{after}"
        elif uses[after] > 1 or after in names:
            stub = before + after
        else:
            stub = after
        found.setdefault(stub, []).extend(columns)
    return found


def _letter_in_front(names: list[Any]) -> Found:
    """a_y and b_y are y at waves 1 and 2, as in Understanding Society."""
    found: Found = {}
    for name in names:
        if match := re.fullmatch(r"([a-zA-Z])_(.+)", str(name)):
            wave = ord(match[1].lower()) - ord("a") + 1
            found.setdefault(match[2], []).append((wave, name))
    return found


def _like_waves(letters: set[int]) -> bool:
    """Not m_educ and f_educ, nor x_coord and y_coord."""
    if not letters or min(letters) > 20:
        return False
    return max(letters) - min(letters) <= 3 * (len(letters) - 1)


def _times(found: Found) -> set[int]:
    return {time for columns in found.values() for time, _ in columns}


def _fit(found: Found) -> tuple[bool, int]:
    """Years count for most, then the number of columns."""
    return min(_times(found), default=0) > 1800, sum(map(len, found.values()))


def _likeliest(found: Found) -> Found:
    """The stubs that share the likeliest set of times, so x1 and x2 stay beside union1980."""
    times = {stub: {at for at, _ in columns} for stub, columns in found.items()}
    repeated = [own for own in times.values() if len(own) > 1]
    if not repeated:
        return {}
    best = max(repeated, key=lambda own: (min(own) > 1800, len(own) * repeated.count(own)))
    return {stub: found[stub] for stub, own in times.items() if len(own) > 1 and own & best}
