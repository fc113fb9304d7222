"""Compiled readers of JSON tokens, for `scanner`.

Each takes the text, a position and the record's end, and returns the position after the token.
Each returns FAIL on anything that is wrong or merely unusual, and passes a FAIL on.
"""

import numpy as np

from shadowprice.config.limits import MAX_NAME
from shadowprice.core.jit import Array, compiled
from shadowprice.formats.text.bounded import peek

FAIL = 1 << 62
QUOTE, COMMA, COLON, BACKSLASH, MINUS, PLUS, DOT, ZERO = b'",:\\-+.0'
SPACE, TAB, LOWER_E = b" \te"
# The bit that makes an ASCII letter lower case.
_LOWER_CASE = 32
OPEN_OBJECT, CLOSE_OBJECT, OPEN_LIST, CLOSE_LIST = b"{}[]"
_LITERALS = np.array([list(word.ljust(5)) for word in (b"null", b"true", b"false")], np.uint8)
_ESCAPED = np.frombuffer(b'"\\/bfnrt', np.uint8)
# The powers of ten that a double holds exactly.
_TENS = np.array([float(10**power) for power in range(23)])
_DEEPEST = 32
_SPLITTER = 2.0**27 + 1


@compiled
def skip_space(text: Array, at: int, end: int) -> int:
    while peek(text, at, end) == SPACE or peek(text, at, end) == TAB:
        at += 1
    return at


@compiled
def expect(text: Array, at: int, end: int, mark: int) -> int:
    """A mark such as a colon, with the space after it."""
    at = skip_space(text, at, end)
    return skip_space(text, at + 1, end) if peek(text, at, end) == mark else FAIL


@compiled
def enter(text: Array, at: int, end: int, opening: int) -> tuple[int, bool]:
    """Step into an object or list. Also returns whether it has an item."""
    at = expect(text, at, end, opening)
    # A closing bracket is two after its opening one in ASCII.
    if peek(text, at, end) == opening + 2:
        return at + 1, False
    return at, at < FAIL


@compiled
def advance(text: Array, at: int, end: int, closing: int) -> tuple[int, bool]:
    """Step past the comma or bracket after an item. Also returns whether another follows."""
    at = skip_space(text, at, end)
    if peek(text, at, end) == COMMA:
        return skip_space(text, at + 1, end), True
    return (at + 1 if peek(text, at, end) == closing else FAIL), False


@compiled
def mix(digest: int, byte: int) -> int:
    """One step of the FNV hash. It wraps around at 64 bits."""
    return (digest ^ byte) * 0x100000001B3


@compiled
def unescaped_string(text: Array, at: int, end: int) -> tuple[int, int]:
    """A short string with no escapes. Also returns a hash of it."""
    if peek(text, at, end) != QUOTE:
        return FAIL, 0
    digest = 0
    for i in range(at + 1, min(end, at + MAX_NAME)):
        byte = peek(text, i, end)
        if byte == QUOTE:
            return i + 1, digest
        if byte < SPACE or byte == BACKSLASH:
            break
        digest = mix(digest, byte)
    return FAIL, 0


@compiled
def digits(text: Array, at: int, end: int, total: int) -> tuple[int, int]:
    """One or more digits, appended to `total`, which must stay within 18 of them."""
    start = at
    while True:
        digit = peek(text, at, end) - ZERO
        if digit < 0 or digit > 9:
            return (at if at > start else FAIL), total
        if total >= 10**17:
            return FAIL, 0
        total = total * 10 + digit
        at += 1


@compiled
def whole(text: Array, at: int, end: int) -> tuple[int, int]:
    """A whole number with no sign and no leading zero."""
    return (at + 1, 0) if peek(text, at, end) == ZERO else digits(text, at, end, 0)


@compiled
def number(text: Array, at: int, end: int) -> tuple[int, float]:
    """A number, rounded exactly as Python would round it."""
    negative = peek(text, at, end) == MINUS
    at, mantissa = whole(text, at + 1 if negative else at, end)
    power = 0
    if peek(text, at, end) == DOT:
        point = at + 1
        at, mantissa = digits(text, point, end, mantissa)
        power = point - at
    if peek(text, at, end) | _LOWER_CASE == LOWER_E:
        sign = peek(text, at + 1, end)
        at, exponent = digits(text, at + 2 if sign in (MINUS, PLUS) else at + 1, end, 0)
        power += -exponent if sign == MINUS else exponent
    at, size = to_double(FAIL if negative and mantissa == 0 else at, mantissa, power)
    return at, -size if negative else size


@compiled
def to_double(at: int, mantissa: int, power: int) -> tuple[int, float]:
    """`mantissa * 10^power`. It passes `at` on, or FAIL if it cannot be sure of the rounding."""
    if at >= FAIL or not -22 <= power <= 11:
        return FAIL, 0.0
    if mantissa < 1 << 53:
        # Both operands are exact, so the one rounding is the right one (Clinger).
        size = mantissa * _TENS[power] if power > 0 else mantissa / _TENS[-power]
    else:
        size = _long_quotient(mantissa, _TENS[-power]) if power <= 0 else 0.0
        at = at if size else FAIL
    return at, size


@compiled
def _long_quotient(mantissa: int, scale: float) -> float:
    """`mantissa / scale` for one too long for a double; 0 if it lies too near a tie to tell.

    A first quotient is corrected by its exact remainder, found by Dekker's product.
    """
    high = float(mantissa)
    quotient = high / scale
    quotient_high, quotient_low = _halves(quotient)
    scale_high, scale_low = _halves(scale)
    product = quotient * scale
    error = quotient_high * scale_high - product
    error += quotient_high * scale_low
    error += quotient_low * scale_high
    error += quotient_low * scale_low
    correction = (((high - product) - error) + (mantissa - int(high))) / scale
    result = quotient + correction * (1 + 1e-9)
    return result if result == quotient + correction * (1 - 1e-9) else 0.0


@compiled
def _halves(value: float) -> tuple[float, float]:
    """Veltkamp's split of a double into two parts whose products with others' are exact."""
    spread = _SPLITTER * value
    high = spread - (spread - value)
    return high, value - high


@compiled
def literal(text: Array, at: int, end: int, which: int) -> int:
    """The word `_LITERALS[which]`: null, true or false."""
    size = 5 if which == 2 else 4
    for i in range(size):
        if peek(text, at + i, end) != _LITERALS[which, i]:
            return FAIL
    return at + size


@compiled
def flag(text: Array, at: int, end: int) -> tuple[int, bool]:
    """The word true or false."""
    true = peek(text, at, end) == _LITERALS[1, 0]
    return literal(text, at, end, 1 if true else 2), true


@compiled
def _any_string(text: Array, at: int, end: int) -> int:
    if peek(text, at, end) != QUOTE:
        return FAIL
    at += 1
    while peek(text, at, end) != QUOTE:
        byte = peek(text, at, end)
        if byte < SPACE:
            return FAIL
        if byte == BACKSLASH:
            at += 1
            known = False
            for escaped in _ESCAPED:
                known |= escaped == peek(text, at, end)
            if not known:
                return FAIL
        at += 1
    return at + 1


@compiled
def _scalar(text: Array, at: int, end: int) -> int:
    if peek(text, at, end) == QUOTE:
        return _any_string(text, at, end)
    for which in range(3):
        if peek(text, at, end) == _LITERALS[which, 0]:
            return literal(text, at, end, which)
    return number(text, at, end)[0]


@compiled
def skip_value(text: Array, at: int, end: int) -> int:
    """Any value. The bits of `stack`, below its leading 1, say which open levels are objects."""
    stack = 1
    while at < FAIL and stack < 1 << _DEEPEST:
        if stack > 1 and stack & 1:
            at = expect(text, _any_string(text, at, end), end, COLON)
        byte = peek(text, at, end)
        more = False
        if byte in (OPEN_OBJECT, OPEN_LIST):
            at, more = enter(text, at, end, byte)
            if more:
                stack = stack * 2 + (1 if byte == OPEN_OBJECT else 0)
        else:
            at = _scalar(text, at, end)
        while not more and stack > 1:
            at, more = advance(text, at, end, CLOSE_OBJECT if stack & 1 else CLOSE_LIST)
            if not more:
                stack >>= 1
        if stack == 1:
            return at
    return FAIL
