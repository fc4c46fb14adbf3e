"""What the names of variables, columns and settings say about their values."""

import re
from collections.abc import Mapping, Sequence

_RATE = re.compile(r"(fs|samp(le|ling)?(rate|freq|frequency))(hz)?")
_INTERVAL = re.compile(r"(xdelta|x?increment|sampl(e|ing)(interval|period))(s|sec)?")
_CARRIER = re.compile(r"(fc|inputcenter|(cent(er|re)|carrier)(freq|frequency))(hz)?|carrierhz")
_I_WORDS = {"i", "re", "real", "inphase"}
_Q_WORDS = {"q", "im", "imag", "imaginary", "quadrature"}


def is_rate_name(name: str) -> bool:
    return _RATE.fullmatch(_plain(name)) is not None


def is_interval_name(name: str) -> bool:
    """Whether it is the time from one sample to the next, as oscilloscopes state their rate."""
    return _INTERVAL.fullmatch(_plain(name)) is not None


def is_carrier_name(name: str) -> bool:
    return _CARRIER.fullmatch(_plain(name)) is not None


def is_quantity_name(name: str) -> bool:
    return is_rate_name(name) or is_interval_name(name) or is_carrier_name(name)


def stated_rate(values: Mapping[str, float]) -> float | None:
    """The rate among named numbers (`fs`, `sample_rate`, ...), if they agree on one."""
    return _agreed({value for name, value in values.items() if is_rate_name(name)})


def stated_interval_rate(values: Mapping[str, float]) -> float | None:
    """The rate that an interval among named numbers gives, without the error of dividing."""
    interval_s = _agreed({value for name, value in values.items() if is_interval_name(name)})
    return float(f"{1 / interval_s:.15g}") if interval_s else None


def stated_carrier(values: Mapping[str, float]) -> dict[str, float]:
    """The centre frequency among named numbers (`fc`, `center_freq`, ...), as a file's details."""
    carrier_hz = _agreed({value for name, value in values.items() if is_carrier_name(name)})
    return {"carrier_hz": carrier_hz} if carrier_hz and 0 < carrier_hz < 1e15 else {}


def named_pairs(names: Sequence[str]) -> list[tuple[int, int]]:
    """The places of names like `I` and `Q`, `re` and `im`, or `Ch1_I [V]` and `Ch1_Q [V]`.

    Pairs count in the order of their I names. Each takes the Q that has the same rest of a name,
    or else the Q names are taken in their order too.
    """
    spaced = (re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.sub(r"(?i)in.phase", "i", n)) for n in names)
    words = [frozenset(re.findall(r"[^\W\d_]+|\d+", name.lower())) for name in spaced]
    i_places = [number for number, found in enumerate(words) if found & _I_WORDS]
    q_places = [number for number, found in enumerate(words) if found & _Q_WORDS]
    if len(i_places) != len(q_places) or set(i_places) & set(q_places):
        return []
    q_by_rest = {words[place] - _Q_WORDS: place for place in q_places}
    rests = [words[place] - _I_WORDS for place in i_places]
    if len(q_by_rest) == len(q_places) and q_by_rest.keys() == set(rests):
        q_places = [q_by_rest[rest] for rest in rests]
    return list(zip(i_places, q_places, strict=True))


def _plain(name: str) -> str:
    last = re.split(r"[./]", re.sub(r"sa?/s", "hz", name.lower()))[-1]
    return re.sub(r"[^a-z0-9]", "", last)


def _agreed(values: set[float]) -> float | None:
    return values.pop() if len(values) == 1 else None
