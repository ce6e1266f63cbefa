"""Which events a filter keeps. As in SQL, a comparison with a null is neither true nor false."""

import operator
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lowcount.core.base.errors import InputError
from lowcount.core.base.options import unknown
from lowcount.core.readers.events.filter_syntax import Node, Range, parse_filter
from lowcount.core.readers.files import Reading
from lowcount.core.readers.fits.table import Rows, Table
from lowcount.core.readers.instruments import screening

Test = Callable[[Rows], NDArray[np.bool_]]
_COMPARE = {
    **{"==": operator.eq, "!=": operator.ne, "<": operator.lt, "<=": operator.le},
    **{">": operator.gt, ">=": operator.ge},
}
_BITWISE = {"&": np.bitwise_and, "|": np.bitwise_or, "<<": np.left_shift, ">>": np.right_shift}
_EXACT = {"+": np.add, "-": np.subtract, "%": np.fmod}
_REAL = {"*": np.multiply, "/": np.divide, "**": np.power}
_FUNCTIONS = {"-": np.negative, "+": np.positive, "abs": np.abs, "sqrt": np.sqrt, "log10": np.log10}
_TRUTHS = {"t": True, "true": True, "f": False, "false": False}


class _Value(NamedTuple):
    data: Any
    null: Any = np.False_
    is_flags: bool = False
    """Whether it is made of bits, so that it may stand for "any is set"."""
    ignored: int = 0
    """The bits that are x in a pattern such as b01xx."""


def apply_filters(table: Table, filters: Sequence[str], reading: Reading) -> None:
    """Have `table` give only the events that pass, and warn of bad ones among those."""
    tests = [_compiled(table, text) for text in filters]
    rules = screening(table.hdu.identity(), table.hdu.column_names())
    try:
        good = _compiled(table, rules) if rules else None
    except InputError:  # columns of the usual names, but of other types
        good = None
    if not (tests or good):
        return
    table.keep = lambda rows: np.all(
        [np.ones(rows.length, bool), *(t(rows) for t in tests)], axis=0
    )
    table.kept = bad = 0
    for rows in table.blocks():
        kept = table.keep(rows)
        table.kept += int(kept.sum())
        bad += int((kept & ~good(rows)).sum()) if good else 0
    if filters:
        stated = " && ".join(f"({text})" if filters[1:] else text for text in filters)
        if not table.kept:
            raise InputError(f"{table.name}: none of its events passes the filter {stated[:200]}")
        reading.decide(f"{table.kept:,} of {table.rows:,} events pass the filter {stated}.")
        reading.leave_out("rejected by the filter", table.rows - table.kept)
    if bad:
        doubt = f"{bad:,} of its events are of kinds that the mission flags as bad"
        reading.warn(table.name, f"{doubt}; to leave them out, set filter to '{rules}'")


def _compiled(table: Table, text: str) -> Test:
    def test(rows: Rows) -> NDArray[np.bool_]:
        with np.errstate(all="ignore"):
            truth = _truth(_Evaluation(table, rows).of(tree))
        return np.broadcast_to(truth.data & ~truth.null, rows.length)

    try:
        tree = parse_filter(text)
        test(next(table.blocks(1)))  # every fault is one of types, which one row shows
    except InputError:
        raise
    except ValueError as error:
        shown = text if len(text) < 80 else f"{text[:77]}…"
        raise InputError(f"{table.name}: the filter {shown!r} cannot be used: {error}") from None
    return test


class _Evaluation:
    def __init__(self, table: Table, rows: Rows, in_keyword: bool = False) -> None:
        self.table, self.rows, self.in_keyword = table, rows, in_keyword

    def of(self, node: Node) -> _Value:
        operands = map(self.of, node.operands)  # one at a time, since each is a whole column
        match node.kind:
            case "number" | "text":
                return _Value(np.asarray(node.value))
            case "name":
                return self._named(*node.value)
            case "keyword":
                return self._keyword(node.value.upper())
            case "chain":
                value = next(operands)
                for sign, operand in zip(node.value, operands, strict=True):
                    value = _combined(sign, value, operand)
                return value
            case "compare":
                value, left = _Value(np.True_), next(operands)
                for sign, right in zip(node.value, operands, strict=True):
                    value, left = _combined("&&", value, _compared(sign, left, right)), right
                return value
        value = next(operands)
        match node.kind:
            case "within":
                return _Value(_within(_numbers(value), node.value), value.null)
            case "isnull":
                return _Value(value.null)
            case "!":
                return _Value(~_truth(value).data, value.null)
            case "~":
                return _Value(~_integers(value), value.null)
        return _real(_FUNCTIONS[node.kind](_numbers(value)), value.null)

    def _named(self, name: str, index: float | None) -> _Value:
        if column := self.table.find(name, among=self.table.fields):
            data, null = self.table.cells(column, self.rows, index)
            return _Value(data, null, column.form in "XL")
        if index is None and re.fullmatch("b[01x]{1,63}", pattern := name.lower()):
            ignored = int(re.sub("[01]", "0", pattern[1:]).replace("x", "1"), 2)
            return _Value(np.asarray(int(pattern[1:].replace("x", "0"), 2)), ignored=ignored)
        if index is None and name.lower() in _TRUTHS:
            return _Value(np.asarray(_TRUTHS[name.lower()]))
        known = [column.name.lower() for column in self.table.fields]
        raise ValueError(unknown("column", name[:40], known[:60]))

    def _keyword(self, key: str) -> _Value:
        """A card's number, or the filter that it holds, as XMM-Newton's XMMEA_EM does."""
        value = self.table.header.get(key, self.table.hdu.primary.get(key))
        if isinstance(value, str) and not self.in_keyword:
            return _Evaluation(self.table, self.rows, in_keyword=True).of(parse_filter(value))
        if not isinstance(value, int | float):
            raise ValueError(f"the header has no number or filter {key[:20]}")
        return _Value(np.asarray(value if abs(value) < 1 << 63 else float(value)))


def _numbers(value: _Value) -> Any:
    if value.data.dtype.kind not in "bif" or value.ignored:
        raise ValueError("text and patterns of bits can only be compared with == or !=")
    return value.data.astype(np.int64) if value.data.dtype.kind == "b" else value.data


def _integers(value: _Value) -> Any:
    if (numbers := _numbers(value)).dtype.kind == "f":
        raise ValueError("only whole numbers have bits")
    return numbers


def _real(data: Any, null: Any) -> _Value:
    return _Value(data, null | np.isnan(data))


def _truth(value: _Value) -> _Value:
    if value.data.dtype.kind != "b" and not value.is_flags:
        raise ValueError("a value stands where a condition is needed; compare it with something")
    return _Value(value.data != 0, value.null)


def _combined(sign: str, left: _Value, right: _Value) -> _Value:
    null = left.null | right.null
    if sign in ("&&", "||"):
        # One side that is known can decide: a false one in an "and", a true one in an "or".
        sides, decisive = (_truth(left), _truth(right)), sign == "||"
        decided = np.logical_or(*((side.data == decisive) & ~side.null for side in sides))
        return _Value(decided == decisive, null & ~decided)
    if sign in _BITWISE:
        return _Value(_BITWISE[sign](_integers(left), _integers(right)), null, sign in ("&", "|"))
    if sign in _EXACT:
        undefined = (_numbers(right) == 0) & (sign == "%")
        return _real(_EXACT[sign](_numbers(left), _numbers(right)), null | undefined)
    return _real(_REAL[sign](_numbers(left).astype(float), _numbers(right)), null)


def _compared(sign: str, left: _Value, right: _Value) -> _Value:
    sides = [left, right]
    if sign in ("==", "!=") and all(side.data.dtype.kind == "U" for side in sides):
        data = [side.data for side in sides]
    elif sign in ("==", "!=") and (ignored := left.ignored | right.ignored):
        data = [_integers(side._replace(ignored=0)) & ~ignored for side in sides]
    elif any(side.data.dtype.kind == "U" for side in sides):
        raise ValueError("text can only be compared with text, by == or !=")
    else:
        data = [_numbers(side) for side in sides]
    return _Value(np.asarray(_COMPARE[sign](*data)), left.null | right.null)


def _within(data: Any, ranges: Sequence[Range]) -> Any:
    inside = np.zeros(data.shape, bool)
    for low, high, (open_low, open_high) in ranges:
        above = low is None or (data > low if open_low else data >= low)
        inside |= above & (high is None or (data < high if open_high else data <= high))
    return inside
