"""The simplex walk for one CPU core, in the Python that Numba compiles.

Rewriting the tableau after every pivot would stream it through the cache for one multiplication
an entry. So pivots wait, as updates of rank one, and are applied four at a time. The caller owns
all the memory, and no value, not even NaN, can lead an index out of its array.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from jaxdfo.kernels.l1.certify.walk import LIFT, NEGLIGIBLE, PIVOTS_PER_COLUMN
from jaxdfo.kernels.l1.certify.walk.claims import Course, Walked

# `_apply_waiting` is written out for this many pivots.
WAITING = 4
# Loops over moves and slots run on to a multiple of this, so that they need no scalar tail.
PADDING = 8
# Sums may be reordered, so that they use vector instructions. NaN keeps its meaning.
OPTIONS = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy", "_nrt": False}

# The room of a column that rounding has put on a face, or just beyond it.
_NO_ROOM = 1e-100
# A score's lowest bits give way to its place, so that one vector maximum finds both.
_PLACE_BITS = 2**20 - 1
# What a push can end in, besides the number of the move whose column has arrived.
_FALLS_SHORT, _GIVES_UP = -1, -2
# This stands in the place of a column for a new row's multiplier, which no box limits.
_MULTIPLIER = -1

inlined = register_jitable(forceinline=True, no_cfunc_wrapper=True, **OPTIONS)


class _Faces(NamedTuple):
    margin: float  # Its faces lie this far inside ±1.
    nonnegative: bool  # It then has no lower faces.


class Tableau(NamedTuple):
    """The working memory, which starts as zeros. Rates past the moves and slots in use stay zero.

    The true tableau is `rates` less the sum over the waiting pivots of `factors` ⊗ `directions`.
    """

    rates: Any  # (moves, slots): how each move changes the loose column in each slot
    factors: Any  # (WAITING, moves)
    directions: Any  # (WAITING, slots)
    lengths: Any  # (moves,): squared, and only estimated while pivots wait
    held: Any  # (moves,): the column that each move raises
    held_w: Any  # (moves,)
    loose: Any  # (slots,): the column in each slot
    loose_w: Any  # (slots,)
    direction: Any  # (slots,): the true rates of the move that was read last
    slopes: Any  # (moves,): the true rates of the slot that was read last

    @classmethod
    def empty(cls, rows: int, columns: int) -> "Tableau":
        moves, slots = _padded(rows + 1), _padded(columns)
        return cls(
            rates=_aligned_zeros((moves, slots)),
            factors=_aligned_zeros((WAITING, moves)),
            directions=_aligned_zeros((WAITING, slots)),
            lengths=_aligned_zeros((moves,)),
            held=np.zeros(moves, np.int32),
            held_w=_aligned_zeros((moves,)),
            loose=np.zeros(slots, np.int32),
            loose_w=_aligned_zeros((slots,)),
            direction=_aligned_zeros((slots,)),
            slopes=_aligned_zeros((moves,)),
        )


def _aligned_zeros(shape: tuple[int, ...]) -> np.ndarray:
    """They start on a cache line, so that no vector load is split across two."""
    memory = np.zeros(math.prod(shape) + 8)
    start = -memory.ctypes.data % 64 // memory.itemsize
    return memory[start : start + math.prod(shape)].reshape(shape)


def walk(
    course: Course, free: int, nonnegative: bool, tableau: Tableau, found: Walked, stop: Any
) -> None:
    """Walk one trial through the rows of its U, until `counts[-1]` columns are fixed.

    `found` starts as zeros, and is filled in. The walk ends early if it runs out of rows, if it
    gives up, or when another thread sets `stop[0]`.
    """
    U, signs, counts, margin = course
    box = _Faces(margin, nonnegative)
    rows, target, moves, slots = free, free, 0, len(signs) - free
    for slot in range(slots):
        tableau.loose[slot] = free + slot
    for step in range(len(counts)):
        has_new_row = False
        while target < counts[step]:
            sign = signs[target]
            outcome = _push(tableau, moves, slots, target, sign, has_new_row, box, stop)
            if outcome == _GIVES_UP:
                return
            if has_new_row:
                slots -= 1
                _drop_multiplier(tableau, moves, slots)
            has_new_row = outcome == _FALLS_SHORT
            if has_new_row:
                _write_no(tableau, moves, slots, target, sign, box, found.no[step])
                found.no_rows[step] = rows
                if rows >= len(U) or not _add_row(tableau, moves, slots, U[rows]):
                    return
                rows, moves = rows + 1, moves + 1
            else:
                target, moves = target + 1, moves - 1
                _drop_move(tableau, outcome, moves, slots)
        _write_yes(tableau, moves, slots, target, signs, found.yes[step])
        found.yes_rows[step] = rows if rows else 1


@inlined
def _push(
    tableau: Tableau,
    moves: int,
    slots: int,
    target: int,
    sign: float,
    has_new_row: bool,
    box: _Faces,
    stop: Any,
) -> int:
    """Pivot until the target arrives at its sign, or can go no further. A new row goes first."""
    held, held_w, loose, loose_w = tableau.held, tableau.held_w, tableau.loose, tableau.loose_w
    target_slot = _place(loose, slots, target)
    # The target is set back by the margin, so that it has its sign when it meets the narrow box.
    if target_slot < 0:
        held_w[_place(held, moves, target)] -= sign * box.margin
    elif not has_new_row:
        loose_w[target_slot] -= sign * box.margin
    face, outcome, waiting = 1 - box.margin, _GIVES_UP, 0
    for _ in range(PIVOTS_PER_COLUMN * (moves + slots)):
        if has_new_row:
            move, has_new_row = moves - 1, False
            way = math.copysign(1.0, sign * tableau.rates[move, target_slot])
        elif target_slot < 0:
            move, way = _place(held, moves, target), sign
        else:
            move = _steepest_move(tableau, moves, target_slot, sign)
            way = -math.copysign(1.0, held_w[move])
        if move < 0:
            outcome = _FALLS_SHORT
        else:
            direction, entering = tableau.direction, held[move]
            length = _read_move(tableau, move, slots, direction)
            slot = _first_to_block(direction, loose_w, slots, way, box)
            met = math.copysign(face, way * direction[slot])
            step = (met - loose_w[slot]) / direction[slot]
            across = way * face - held_w[move]
            has_far_face = entering != _MULTIPLIER and (way > 0 or not box.nonnegative)
            flips = has_far_face and (slot < 0 or way * across <= way * step)
            if stop[0] or not (length < math.inf and (flips or slot >= 0)):
                break
            step = across if flips else step
            for other in range(_padded(slots)):
                loose_w[other] += step * direction[other]
            if flips:
                held_w[move] = way * face
            else:
                loose_w[slot], held_w[move] = held_w[move] + step, met
                loose[slot], held[move] = entering, loose[slot]
                _exchange(tableau, moves, slots, waiting, move, slot, length)
                target_slot = slot if entering == target else target_slot
                waiting += 1
            if held[move] == target:
                if sign * held_w[move] < 0:
                    break
                outcome = move
        if waiting == WAITING or (waiting and outcome != _GIVES_UP):
            _apply_waiting(tableau, moves, slots)
            waiting = 0
        if outcome != _GIVES_UP:
            break
    return outcome


@inlined
def _steepest_move(tableau: Tableau, moves: int, slot: int, sign: float) -> int:
    """The move into the box that helps the target most for its length, or -1 if none helps."""
    _read_slot(tableau, moves, slot)
    best = 0
    for move in range(_padded(moves)):
        gain = -sign * tableau.held_w[move] * tableau.slopes[move]
        key = _key(gain * gain / tableau.lengths[move], move)
        key = key if gain > NEGLIGIBLE else 0
        best = key if key > best else best
    return (best & _PLACE_BITS) - 1


@inlined
def _first_to_block(direction: Any, w: Any, slots: int, way: float, box: _Faces) -> int:
    """The ratio test: the slot whose column meets a face first, or -1 if none ever does."""
    best = 0
    for slot in range(_padded(slots)):
        rate = way * direction[slot]
        room = 1 - box.margin - math.copysign(1.0, rate) * w[slot]
        key = _key(abs(rate) / (room if room > _NO_ROOM else _NO_ROOM), slot)
        key = key if (rate if box.nonnegative else abs(rate)) > NEGLIGIBLE else 0
        best = key if key > best else best
    return (best & _PLACE_BITS) - 1


@inlined
def _key(score: float, place: int) -> Any:
    """An integer that is ordered as the score is, which must not be negative."""
    return np.float64(score).view(np.int64) & ~_PLACE_BITS | place + 1


@inlined
def _read_slot(tableau: Tableau, moves: int, slot: int) -> None:
    factors, slopes = tableau.factors, tableau.slopes
    directions = tableau.directions
    d0, d1, d2 = directions[0, slot], directions[1, slot], directions[2, slot]
    for move in range(_padded(moves)):
        slopes[move] = tableau.rates[move, slot]
    for move in range(_padded(moves)):
        slopes[move] -= factors[0, move] * d0 + factors[1, move] * d1 + factors[2, move] * d2


@inlined
def _read_move(tableau: Tableau, move: int, slots: int, direction: Any) -> float:
    """Put the move's true rates in `direction`. Returns its squared length."""
    rates, directions, length = tableau.rates[move], tableau.directions, 1.0
    f0, f1, f2 = tableau.factors[0, move], tableau.factors[1, move], tableau.factors[2, move]
    for slot in range(_padded(slots)):
        rate = rates[slot] - f0 * directions[0, slot] - f1 * directions[1, slot]
        rate -= f2 * directions[2, slot]
        direction[slot] = rate
        length += rate * rate
    return length


@inlined
def _exchange(
    tableau: Tableau, moves: int, slots: int, waiting: int, move: int, slot: int, length: float
) -> None:
    """Queue the pivot that has swapped a move's column with a slot's.

    The move's rates and the slot's are cleared, so that the one update also refills them.
    """
    rates, factors, directions = tableau.rates, tableau.factors, tableau.directions
    inverse = 1 / tableau.direction[slot]
    _read_slot(tableau, moves, slot)
    for other in range(_padded(moves)):
        factor = tableau.slopes[other] * inverse
        factors[waiting, other] = factor
        tableau.lengths[other] += factor * factor * length
    for other in range(moves):
        rates[other, slot] = 0.0
    for other in range(_padded(slots)):
        directions[waiting, other], rates[move, other] = tableau.direction[other], 0.0
    for pivot in range(waiting):
        factors[pivot, move], directions[pivot, slot] = 0.0, 0.0
    factors[waiting, move], tableau.lengths[move] = -inverse, length * inverse * inverse
    directions[waiting, slot] = 0.0 if tableau.loose[slot] == _MULTIPLIER else 1.0


@inlined
def _apply_waiting(tableau: Tableau, moves: int, slots: int) -> None:
    """Bring `rates` and `lengths` up to date. Most of the walk's time is spent here."""
    factors, directions = tableau.factors, tableau.directions
    for move in range(moves):
        f0, f1, f2, f3 = factors[0, move], factors[1, move], factors[2, move], factors[3, move]
        rates, length = tableau.rates[move], 1.0
        for slot in range(_padded(slots)):
            rate = rates[slot] - f0 * directions[0, slot] - f1 * directions[1, slot]
            rate = rate - f2 * directions[2, slot] - f3 * directions[3, slot]
            rates[slot] = rate
            length += rate * rate
        tableau.lengths[move] = length
        factors[0, move] = factors[1, move] = factors[2, move] = factors[3, move] = 0.0


@inlined
def _add_row(tableau: Tableau, moves: int, slots: int, row: Any) -> bool:
    """Make a move of a row that is zero on the fixed columns. False if it has nothing new."""
    new, size, length = tableau.direction, 0.0, 0.0
    for slot in range(slots):
        new[slot] = row[tableau.loose[slot]]
        size += new[slot] * new[slot]
    for move in range(moves):
        share = row[tableau.held[move]]
        for slot in range(_padded(slots)):
            new[slot] -= share * tableau.rates[move, slot]
    for slot in range(slots):
        length += new[slot] * new[slot]
    for slot in range(slots):
        tableau.rates[moves, slot] = new[slot] / math.sqrt(length)
    tableau.held[moves], tableau.held_w[moves] = _MULTIPLIER, 0.0
    return length > NEGLIGIBLE * NEGLIGIBLE * size


@inlined
def _drop_multiplier(tableau: Tableau, moves: int, last: int) -> None:
    """It never meets a face, so it needs no slot. The last slot takes its place."""
    slot = _place(tableau.loose, last + 1, _MULTIPLIER)
    for move in range(moves):
        tableau.rates[move, slot] = tableau.rates[move, last]
        tableau.rates[move, last] = 0.0
    for pivot in range(WAITING):
        tableau.directions[pivot, last] = 0.0
    tableau.loose[slot], tableau.loose_w[slot] = tableau.loose[last], tableau.loose_w[last]


@inlined
def _drop_move(tableau: Tableau, move: int, last: int, slots: int) -> None:
    """A fixed column never moves again. The last move takes its place."""
    for slot in range(slots):
        tableau.rates[move, slot] = tableau.rates[last, slot]
        tableau.rates[last, slot] = 0.0
    tableau.held[move], tableau.held_w[move] = tableau.held[last], tableau.held_w[last]
    tableau.lengths[move] = tableau.lengths[last]


@inlined
def _write_yes(tableau: Tableau, moves: int, slots: int, fixed: int, signs: Any, w: Any) -> None:
    for column in range(fixed):
        w[column] = signs[column]
    for move in range(moves):
        w[tableau.held[move]] = tableau.held_w[move]
    for slot in range(slots):
        w[tableau.loose[slot]] = tableau.loose_w[slot]


@inlined
def _write_no(
    tableau: Tableau, moves: int, slots: int, target: int, sign: float, box: _Faces, d: Any
) -> None:
    """A null vector of the rows so far, but for its entries on the fixed columns."""
    for column in range(len(d)):
        d[column] = 0.0
    slot = _place(tableau.loose, slots, target)
    for move in range(moves):
        d[tableau.held[move]] = sign * tableau.rates[move, slot]
    d[target] = -sign
    if box.nonnegative:
        lift = LIFT * box.margin
        for slot in range(slots):
            d[tableau.loose[slot]] += lift
        for move in range(moves):
            total = 0.0
            for slot in range(_padded(slots)):
                total += tableau.rates[move, slot]
            d[tableau.held[move]] -= lift * total


@inlined
def _place(columns: Any, count: int, wanted: int) -> int:
    """Where a column is among the first `count`, or -1."""
    place = count - 1
    while place >= 0 and columns[place] != wanted:
        place -= 1
    return place


@inlined
def _padded(count: int) -> int:
    return (count + PADDING - 1) & -PADDING
