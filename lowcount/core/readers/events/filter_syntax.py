"""The syntax of an event filter: what those of CFITSIO, CIAO and the XMM-Newton SAS share.

Text is parsed into a tree and never run as Python. Bad text raises ValueError.
"""

import re
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

LONGEST = 8192  # characters: room for a hundred intervals of time
DEEPEST = 24  # brackets and signs within each other
FUNCTIONS = ("abs", "sqrt", "log10", "isnull")
COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
# From the loosest to the tightest. Unlike in C, `FLAG & 4 == 0` compares the masked flag.
_ARITHMETIC = (("|",), ("&",), ("<<", ">>"), ("+", "-"), ("*", "/", "%"))
_SPELLINGS = {
    **{"and": "&&", "or": "||", "not": "!", ".and.": "&&", ".or.": "||", ".not.": "!", "in": "in"},
    **{".eq.": "==", ".ne.": "!=", ".lt.": "<", ".le.": "<=", ".gt.": ">", ".ge.": ">="},
    **{"=<": "<=", "=>": ">=", "<>": "!="},
}
_DOTTED = r"\.(?:and|or|not|eq|ne|lt|le|gt|ge)\."
_TOKEN = re.compile(
    rf"""\s*(?:(?P<number>0x[0-9a-f]+|0b[01]+|(?:\d+(?:(?!{_DOTTED})\.\d*)?|\.\d+)(?:e[-+]?\d+)?)
    |(?P<name>[a-z_]\w*|\$[^$]+\$)|(?P<keyword>\#[\w-]*\w)|(?P<text>'[^']*'|"[^"]*")
    |(?P<sign>{_DOTTED}|&&|\|\||\*\*|<<|>>|[=!<>]=|=[<>]|<>|[-+*/%&|~!=<>()\[\],:]))""",
    re.IGNORECASE | re.VERBOSE | re.ASCII,
)


class Node(NamedTuple):
    kind: str
    """number, text, name, keyword; a function or a sign before one operand; `chain` of operands
    with operators between them; `compare` likewise; or `within` some ranges."""
    operands: tuple["Node", ...] = ()
    value: Any = None


class Range(NamedTuple):
    low: float | None
    high: float | None
    open_ends: tuple[bool, bool] = (False, False)


def parse_filter(text: str) -> Node:
    if len(text) > LONGEST:
        raise ValueError(f"it is longer than {LONGEST:,} characters")
    return _Parser(text).whole()


class _Parser:
    def __init__(self, text: str) -> None:
        self.tokens: list[tuple[str, str]] = []
        self.at = self.depth = end = 0
        while text[end:].strip():
            if not (token := _TOKEN.match(text, end)):
                raise ValueError(f"{text[end:].strip()[:12]!r} is not understood")
            kind, word = str(token.lastgroup), token[0].strip()
            sign = _SPELLINGS.get(word.lower(), word if kind == "sign" else None)
            self.tokens.append((sign or kind, word))
            end = token.end()

    def whole(self) -> Node:
        node = self._chain((",",), self._either)  # CIAO's "and"
        if self._next():
            self._fail("an operator")
        return node

    def _next(self, ahead: int = 0) -> str:
        return self.tokens[self.at + ahead][0] if self.at + ahead < len(self.tokens) else ""

    def _take(self, *kinds: str) -> str | None:
        if (kind := self._next()) not in kinds:
            return None
        self.at += 1
        return kind

    def _need(self, *kinds: str) -> str:
        """The text of the next token, which must be of one of `kinds`."""
        if not self._take(*kinds):
            self._fail(" or ".join(f"a {kind}" if kind.isalpha() else repr(kind) for kind in kinds))
        return self.tokens[self.at - 1][1]

    def _fail(self, wanted: str) -> NoReturn:
        where = f"before {self.tokens[self.at][1][:20]!r}" if self._next() else "at its end"
        raise ValueError(f"{wanted} is missing {where}")

    def _deeper(self, rule: Callable[[], Node]) -> Node:
        self.depth += 1
        if self.depth > DEEPEST:
            raise ValueError(f"it is nested more than {DEEPEST} deep")
        node = rule()
        self.depth -= 1
        return node

    def _chain(self, signs: tuple[str, ...], operand: Callable[[], Node]) -> Node:
        """Kept flat, so that the depth of the tree does not grow with the length of the text."""
        operands, operators = [operand()], []
        while sign := self._take(*signs):
            operators.append("&&" if sign == "," else sign)
            operands.append(operand())
        return Node("chain", tuple(operands), operators) if operators else operands[0]

    def _either(self) -> Node:
        return self._chain(("||",), lambda: self._chain(("&&",), self._negation))

    def _negation(self) -> Node:
        return Node("!", (self._deeper(self._negation),)) if self._take("!") else self._comparison()

    def _comparison(self) -> Node:
        operands, signs = [self._arithmetic()], []
        if self._take("in"):
            return Node("within", (operands[0],), self._intervals())
        if self._next() in ("=", "==", "!=") and self._at_ranges():
            negated = self._take("=", "==", "!=") == "!="
            within = Node("within", (operands[0],), self._ranges())
            return Node("!", (within,)) if negated else within
        while sign := self._take("=", *COMPARISONS):
            signs.append("==" if sign == "=" else sign)
            operands.append(self._arithmetic())
        in_order = {*signs} <= {"<", "<="} or {*signs} <= {">", ">="}
        has_bits = any(o.kind == "chain" and o.value[0] in "&|" for o in operands[1:-1])
        if len(signs) > 1 and (has_bits or not in_order):
            raise ValueError("join its comparisons with && or ||")
        return Node("compare", tuple(operands), signs) if signs else operands[0]

    def _at_ranges(self) -> bool:
        """Whether CIAO's `500:7000` or `0,2,3` follows the next token."""
        after = 1 + (self._next(1) == "-")
        after += self._next(after) == "number"
        return self._next(after) == ":" or (after > 1 and self._at_another_range(after))

    def _at_another_range(self, ahead: int = 0) -> bool:
        follows = self._next(ahead + 1) in ("number", "-", ":")
        return self._next(ahead) == "," and follows and self._next(ahead + 2) not in COMPARISONS

    def _ranges(self) -> list[Range]:
        ranges = []
        while True:
            low = high = None if self._next() == ":" else self._signed()
            if self._take(":"):
                high = self._signed() if self._next() in ("number", "-") else None
            if low is not None and high is not None and low > high:
                raise ValueError(f"the range {low:g}:{high:g} is backwards")
            ranges.append(Range(low, high))
            if not (self._at_another_range() and self._take(",")):
                return ranges

    def _intervals(self) -> list[Range]:
        """The SAS's `[500:2000)`, of which several may follow each other, or a list of values."""
        first, ranges, last = self._need("[", "("), self._ranges(), self._need("]", ")")
        if len(ranges) == 2 and all(low == high for low, high, _ in ranges):
            raise ValueError("write a range as [LOW:HIGH], or compare with each of the two values")
        if len(ranges) == 1 and ranges[0].low != ranges[0].high:
            ranges = [ranges[0]._replace(open_ends=(first == "(", last == ")"))]
        if (self._next(), self._next(1)) == (",", "[") and self._take(","):
            ranges += self._deeper(lambda: Node("within", (), self._intervals())).value
        return ranges

    def _signed(self) -> float:
        return (-1 if self._take("-") else 1) * _number(self._need("number"))

    def _arithmetic(self, level: int = 0) -> Node:
        if level == len(_ARITHMETIC):
            return self._factor()
        return self._chain(_ARITHMETIC[level], lambda: self._arithmetic(level + 1))

    def _factor(self) -> Node:
        if sign := self._take("-", "+", "~"):
            return Node(sign, (self._deeper(self._factor),))
        base = self._atom()
        if self._take("**"):
            return Node("chain", (base, self._deeper(self._factor)), ["**"])
        return base

    def _atom(self) -> Node:
        if self._take("("):
            inner = self._deeper(self._either)
            self._need(")")
            return inner
        if (kind := self._next()) not in ("number", "name", "keyword", "text"):
            self._fail("a column or a number")
        word = self._need(kind)
        if kind != "name":
            return Node(kind, (), _number(word) if kind == "number" else word[1:].rstrip("'\""))
        if self._next() == "(":
            if word.lower() not in FUNCTIONS:
                known = f"{', '.join(FUNCTIONS)}; regions go in the options mask and exclude"
                raise ValueError(f"{word[:20]} is not one of the functions {known}")
            return Node(word.lower(), (self._atom(),))
        index = None
        if self._take("["):
            index = _number(self._need("number"))
            self._need("]")
        return Node("name", (), (word.strip("$"), index))


def _number(word: str) -> float:
    """Whole numbers stay exact, as flags and identifiers of 64 bits need."""
    if word[:2].lower() in ("0x", "0b"):
        if (bits := int(word, 0)) >> 64:
            raise ValueError(f"{word[:20]} has more than 64 bits")
        return bits - (bits >> 63 << 64)
    return int(word) if word.isdigit() and len(word) < 20 and int(word) < 1 << 63 else float(word)
