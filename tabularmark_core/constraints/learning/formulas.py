"""Learns sums, differences, products, ratios, logarithms, powers and differences of times.

Finds columns that seem to add up, or to multiply. They are only candidates for a formula.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain, islice, permutations

import numpy as np

from tabularmark_core.arrays import Floats
from tabularmark_core.constraints.domain import is_clock, plain_number
from tabularmark_core.constraints.formulas import BASES, MINUTES_A_DAY, FittedFormula, Formula, parse_tree, value_of
from tabularmark_core.constraints.learning.sample import RuleSample
from tabularmark_core.constraints.rules import NEARLY_ALL, PREVIOUS, spelled
from tabularmark_core.constraints.wording import SECONDS_IN, parse_formula

Relation = dict[int, float]  # by column, the coefficients of a sum that is the same in every row

_PROBE_ROWS = 17
_ROWS_TO_REGRESS = 1500
_TRIMMINGS = 4
_MOST_TERMS = 12
_NEGLIGIBLE = 1e-5  # of the sum's spread
_EXACT = 0.02  # a sum's scatter, over that of its least varied term, past which no rounding explains it


def _spread(values: Floats) -> Floats:
    return np.asarray(np.abs(values - np.median(values, axis=0)).mean(axis=0))


def relations_of_three(values: Floats) -> Iterator[Relation]:
    """Each a + b = c, give or take a constant, however many gaps other columns have. All are tried on a few rows."""
    filled, count = np.isfinite(values), values.shape[1]
    for a in range(count):
        # Rows that have `a`, and as many of the rarer columns as possible.
        rows = np.flatnonzero(filled[:, a])
        rows = rows[np.argsort(filled[rows] @ (-1 / np.maximum(filled.sum(axis=0), 1)), kind="stable")[:_PROBE_ROWS]]
        steps = np.diff(values[rows], axis=0).astype(np.float32)
        sums = steps[:, a, None, None] + steps[:, a + 1 :, None]
        sizes = np.minimum(
            np.minimum(np.abs(steps[:, a, None]), np.abs(steps[:, a + 1 :]))[:, :, None], np.abs(steps[:, None])
        )
        agreeing = (np.abs(sums - steps[:, None]) <= 0.1 * sizes).sum(axis=0, dtype=np.int8)
        for b, c in np.argwhere(agreeing > _PROBE_ROWS // 2):
            if c not in (a, a + 1 + b):
                yield {a: 1.0, int(a + 1 + b): 1.0, int(c): -1.0}


def straight_lines(x: Floats, values: Floats) -> Iterator[tuple[int, float]]:
    """The columns that lie on a line against `x`, each with its slope, by Theil's pairs of rows."""
    order = np.argsort(x)[: np.isfinite(x).sum()]
    low, high = order[: len(order) // 2], order[len(order) - len(order) // 2 :]
    apart = x[high] > x[low]
    if apart.sum() < _PROBE_ROWS // 2:
        return
    slopes = np.sort((values[high] - values[low])[apart] / (x[high] - x[low])[apart, None], axis=0)
    counts, columns = np.isfinite(slopes).sum(axis=0), np.arange(values.shape[1])
    lower, middle, upper = (slopes[counts * quarter // 4, columns] for quarter in (1, 2, 3))
    for column in np.flatnonzero((upper - lower < _EXACT * np.abs(middle)) & (counts >= _PROBE_ROWS // 2)):
        yield int(column), float(middle[column])


def _complete(values: Floats) -> tuple[list[int], Floats]:
    """As many columns as still have enough rows without a gap."""
    filled, columns = np.isfinite(values), list[int]()
    rows = np.ones(len(values), bool)
    for column in np.argsort(-filled.sum(axis=0), kind="stable").tolist():
        if (both := rows & filled[:, column]).sum() >= max(3 * len(columns) + 30, 0.1 * len(values)):
            rows, columns = both, [*columns, column]
    return sorted(columns), values[rows][:_ROWS_TO_REGRESS]


def _solve(gram: Floats, moments: Floats) -> Floats:
    """Leaving rows out may leave a column constant, so a hair is added that keeps the equations solvable."""
    return np.asarray(np.linalg.solve(gram + np.diag(1e-12 * (np.diag(gram) + 1)), moments))


def _regress(inputs: Floats, target: Floats) -> tuple[Floats, Floats]:
    """The coefficients and the errors, leaving out the rows that fit worst."""
    inputs, good = np.column_stack([inputs, np.ones(len(target))]), np.ones(len(target), bool)
    for _ in range(_TRIMMINGS):
        some = inputs[good]
        weights = _solve(some.T @ some, some.T @ target[good])
        errors = np.abs(inputs @ weights - target)
        if np.median(errors) > 0.3:
            break
        good = errors <= np.quantile(errors, 0.9)
    return weights[:-1], errors


def relations_of_any(values: Floats) -> Iterator[Relation]:
    """Each column is regressed on the earlier ones that are not themselves computed, so the answer is unique."""
    columns, rows = _complete(values)
    columns = [column for column in columns if np.ptp(rows[:, column]) > 0]
    spreads, basis = _spread(rows[:, columns]), list[int]()
    scaled = (rows[:, columns] - np.median(rows[:, columns], axis=0)) / spreads if columns else rows
    for at in range(len(columns)):
        weights, errors = _regress(scaled[:, basis], scaled[:, at])
        scatter = float(np.quantile(errors, 0.8))
        terms = [
            term for term, weight in zip(basis, weights, strict=True) if abs(weight) > max(3 * scatter, _NEGLIGIBLE)
        ]
        if scatter > _EXACT or not 0 < len(terms) <= _MOST_TERMS:
            basis.append(at)
            continue
        weights = _regress(scaled[:, terms], scaled[:, at])[0] * spreads[at] / spreads[terms]
        yield {columns[at]: -1.0} | {
            columns[term]: weight for term, weight in zip(terms, weights.tolist(), strict=True)
        }


Terms = Mapping[str, float]  # how each term is written, and its coefficient or power

_FEWEST_ROWS = 20
_ROWS_AT_A_GLANCE = 200  # most candidates fail on these
_MOST_TIMES = 20
_MOST_RELATIONS = 1000
_COARSEST = 0.2  # rounding that may move the target by this share of its spread would explain anything
_MOST_LOOSE_FACTORS = 2
_MOST_WITH_GAINS = 60  # columns. Each that may be a gain is a further term, and the search grows with their cube
_PROPORTIONAL = 0.05  # a power this near to 1 is left to the search for products
_ABOUT_AS_TIGHT = 3.0  # times the looseness of the tightest way to write a product. Among those, the plainest is taken
_OFTEN_EMPTY = 0.02  # of a column's cells. Fewer gaps cannot keep a sum from being learnt without them
_DIGITS = (1, 2, 3, 4, 5, 6, 8)  # a constant is written with the fewest that will do


def _as_sum(terms: Terms, digits: int) -> str:
    words = ""
    for term, weight in sorted(terms.items(), key=lambda item: item[1] < 0):
        size = plain_number(abs(weight), digits)
        words += f" {'-' if weight < 0 else '+'} {term if size == '1' else f'{size} * {term}'}"
    return words.removeprefix(" + ").strip()


def _as_product(terms: Terms) -> str | None:
    if any(abs(power - round(power)) > 0.03 or not 1 <= abs(round(power)) <= 3 for power in terms.values()):
        return None
    over, under = ([t for t, power in terms.items() for _ in range(round(power) * side)] for side in (1, -1))
    return " / ".join([" * ".join(over) or "1", *under])


def _as_logarithm(inner: str, slope: float) -> Terms:
    """In the base that gives the roundest factor."""
    factors = {f"{name}({inner})": slope * math.log(base) for name, base in BASES.items()}
    term = min(factors, key=lambda term: round(abs(factors[term] / float(plain_number(factors[term], 1)) - 1), 3))
    return {term: factors[term]}


def _power(slope: float) -> str:
    return "(1 / 3)" if abs(3 * slope - 1) < 0.01 else plain_number(slope, 2)


class _Search:
    def __init__(self, rule_sample: RuleSample) -> None:
        self.rule_sample = rule_sample
        # Flags add up to one another in countless ways, and take no marks.
        self.numbers = {name: cells for name, cells in rule_sample.numbers.items() if rule_sample.distinct[name] > 2}

    def share(self, rule: Formula) -> float:
        """Of the rows in which it holds. A rule that needs loose rounding counts for a little less."""
        loosest = FittedFormula(rule, {name: self.rule_sample.domain_of[name] for name in rule.columns}, "loosely")
        if loosest.is_far_off({name: self.numbers[name][:_ROWS_AT_A_GLANCE] for name in rule.columns}):
            return 0
        fitted = rule.fit(self.numbers, self.rule_sample.domain_of)
        applies, holds = fitted.applies(self.numbers), fitted.holds(self.numbers)
        target = self.numbers[rule.target][applies]
        # A month rises with the time, and a long product of rounded numbers is near many things.
        if len(set(self.rule_sample.times).intersection(rule.columns)) == 1 or (
            fitted.rounding == "loosely" and rule.words.count("*") + rule.words.count("/") > _MOST_LOOSE_FACTORS
        ):
            return 0
        if len(target) < _FEWEST_ROWS or holds.sum() < NEARLY_ALL * len(target):
            return 0
        # A target that is nearly always the same, or that rounding all but hides, follows from anything.
        unusual = target != np.median(target)
        leeway = fitted.leeway(self.numbers)[applies]
        if holds[applies][unusual].sum() < max(0.9 * unusual.sum(), 10) or np.median(leeway) > _COARSEST * target.std():
            return 0
        for name in rule.columns[1:]:  # a term that is nearly always zero fits into any sum
            shuffled = {**self.numbers, name: np.roll(self.numbers[name], 1)}
            if (fitted.applies(shuffled) & ~fitted.holds(shuffled)).sum() < 3 * (len(target) - holds.sum()) + 3:
                return 0
        return float(holds.sum() / len(target)) - 0.01 * (fitted.rounding != "nearest")

    def with_constants(self, target: str, terms: Terms, is_product: bool) -> Iterator[Formula]:
        """Ways to write a relation, the plainest first."""
        for digits in _DIGITS:
            if (words := _as_product(terms) if is_product else _as_sum(terms, digits)) is None:
                return
            computed, wanted = value_of(tree := parse_tree(words), self.numbers), self.numbers[target]
            if digits == 1 or not is_product:
                yield Formula(target, tree, words)
            with np.errstate(all="ignore"):
                rest = wanted / computed if is_product else wanted - computed
            if not np.isfinite(rest).any() or not (constant := float(np.median(rest[np.isfinite(rest)]))):
                continue
            if not is_product:
                ways = [f"{words} {'-' if constant < 0 else '+'} {plain_number(abs(constant), max(digits, 3))}"]
            else:
                ways = [
                    f"{words} * {plain_number(constant, digits)}",
                    f"{words} / {plain_number(1 / constant, digits)}",
                ]
            yield from (Formula(target, parse_tree(way), way) for way in ways[:: 1 if abs(constant) >= 1 else -1])

    def _looseness(self, rule: Formula) -> float:
        """Returns the share of a usual value of the target by which rounding lets it be off."""
        leeway = rule.fit(self.numbers, self.rule_sample.domain_of).leeway(self.numbers)
        target = np.abs(self.numbers[rule.target])
        return float(np.nanmedian(leeway[target > 0] / target[target > 0]))

    def best(self, relation: Terms, is_product: bool) -> Formula | None:
        """Each column is tried as the one that is computed. Later columns and plainer forms win a tie.

        If a ratio has eight digits, earnings in cents follow from it too, since rounding hides so much. But then the
        ratio would no longer follow from the earnings. So a product is taken in the direction that holds most tightly.
        """
        found: list[tuple[float, Formula]] = []
        for target in self.numbers:
            if (own := relation.get(spelled(target))) and not target.startswith(PREVIOUS):
                terms = {term: -weight / own for term, weight in relation.items() if term != spelled(target)}
                ways = (way for way in self.with_constants(target, terms, is_product) if way.can_solve_for(target))
                found += islice(((round(share, 2), way) for way in ways if (share := self.share(way))), 1)
        if not found:
            return None
        highest = max(share for share, _ in found)
        rules = [rule for share, rule in found if share == highest]
        if is_product and len(rules) > 1:
            looseness = {rule: self._looseness(rule) for rule in rules}
            rules = [rule for rule in rules if looseness[rule] <= _ABOUT_AS_TIGHT * min(looseness.values())]
        return min(reversed(rules), key=lambda rule: sum(map(rule.words.count, ("-", "/", "."))))

    def sums(self) -> list[Formula]:
        """Returns the sums and differences, without those that are only what a longer one comes to in some rows."""
        terms = {spelled(name): values for name, values in self.numbers.items()}
        plain = list(self.among(terms, is_product=False))
        filled = self.with_gaps_as_zeros()
        if filled.keys() == terms.keys():
            return plain
        over_gaps = [rule for rule in self.among(filled, is_product=False) if "or_zero(" in rule.words]
        whole = [rule for rule in plain if not any(set(rule.columns) < set(longer.columns) for longer in over_gaps)]
        return whole + over_gaps

    def with_gaps_as_zeros(self) -> dict[str, Floats]:
        """Returns the terms of a sum in which an empty cell counts as zero, as a statement's debits and credits do."""
        terms = {}
        for name, values in self.numbers.items():
            if np.isnan(values).mean() > _OFTEN_EMPTY and name not in self.rule_sample.times:
                terms[f"or_zero({spelled(name)})"] = np.nan_to_num(values)
            else:
                terms[spelled(name)] = values
        return terms

    def factors(self) -> dict[str, Floats]:
        """The logarithms of the columns, and of what is left after a discount, a tax, or a gain or loss."""
        factors = {spelled(name): values for name, values in self.numbers.items() if name not in self.rule_sample.times}
        for term, values in list(factors.items()):
            if np.nanmin(values, initial=0) >= 0 and (top := np.nanmax(values, initial=0)) < 100 and _is_rate(values):
                whole = "" if top < 1 else " / 100"
                factors |= {
                    f"(1 {sign} {term}{whole})": 1 + int(f"{sign}1") * values / (100 if whole else 1) for sign in "-+"
                }
            elif len(self.numbers) <= _MOST_WITH_GAINS and np.nanmin(values, initial=0) < 0 < np.nanmax(values) < 100:
                whole = "" if np.nanmedian(np.abs(values)) < 0.1 else " / 100"
                factors[f"(1 + {term}{whole})"] = 1 + values / (100 if whole else 1)
        return {term: np.log(np.abs(np.where(values == 0, np.nan, values))) for term, values in factors.items()}

    def among(self, terms: dict[str, Floats], is_product: bool) -> Iterator[Formula]:
        if len(terms) < 2:
            return
        values, names = np.column_stack(list(terms.values())), list(terms)
        tried: set[frozenset[int]] = set()
        for relation in chain(relations_of_three(values), relations_of_any(values)):
            if (key := frozenset(relation)) not in tried and len(tried) < _MOST_RELATIONS:
                tried.add(key)
                if rule := self.best({names[at]: weight for at, weight in sorted(relation.items())}, is_product):
                    yield rule

    def curves(self) -> Iterator[Formula]:
        """Each column that is a logarithm or a power of one other. The one that fits best comes first."""
        names = [name for name in self.numbers if name not in self.rule_sample.times]
        if len(names) < 2:
            return
        values = np.column_stack([self.numbers[name][:_ROWS_AT_A_GLANCE] for name in names])
        found: list[tuple[float, Formula]] = []
        logs, shifted = (np.log(np.where(own > 0, own, np.nan)) for own in (np.abs(values), values + 1))
        for at, name in enumerate(map(spelled, names)):
            ways = [
                (names[other], self.with_constants(names[other], _as_logarithm(inner, slope), is_product=False))
                for inner, own in ((name, logs), (f"1 + {name}", shifted))
                for other, slope in straight_lines(own[:, at], values)
            ]
            ways += [
                (names[other], self.with_constants(names[other], {f"{name} ** {_power(slope)}": 1}, is_product=True))
                for other, slope in straight_lines(logs[:, at], logs)
                if abs(abs(slope) - 1) > _PROPORTIONAL
            ]
            for own in (own for target, own in ways if target != names[at]):
                found += islice(((share, way) for way in own if (share := self.share(way))), 1)
        yield from (way for _, way in sorted(found, key=lambda entry: (-round(entry[0], 2), "." in entry[1].words)))

    def between_times(self, times: list[str], units: Mapping[str, float], on_the_clock: bool) -> Iterator[Formula]:
        others = [name for name in self.numbers if name not in self.rule_sample.times and not name.startswith(PREVIOUS)]
        if not others:
            return
        targets = np.column_stack([self.numbers[name][:200] for name in others])
        for start, end in permutations(times[:_MOST_TIMES], 2):
            for unit in units:
                words = f"{unit} from {spelled(start)} to {spelled(end)}" + (" on the clock" if on_the_clock else "")
                rule = parse_formula("", words)
                off = value_of(rule.tree, self.numbers)[:200, None] - targets
                off = (off + MINUTES_A_DAY / 2) % MINUTES_A_DAY - MINUTES_A_DAY / 2 if on_the_clock else off
                near = (np.abs(off) <= 1).sum(axis=0) > 0.8 * np.isfinite(off).sum(axis=0)
                rules = (Formula(others[at], rule.tree, words, on_the_clock) for at in np.flatnonzero(near))
                yield from (rule for rule in rules if rule.target not in (start, end) and self.share(rule))


def _is_rate(values: Floats) -> bool:
    return len(np.unique(values[np.isfinite(values)])) <= 100


def _independent(rules: Iterable[Formula]) -> Iterator[Formula]:
    """Without those that hold only because others do: each column is computed in one way, and not from itself."""
    computed: dict[str, set[str]] = {}
    for rule in rules:
        inputs = set(rule.columns[1:]).union(*(computed.get(name, ()) for name in rule.columns[1:]))
        if rule.target not in computed and rule.target not in inputs:
            computed = {name: own | inputs if rule.target in own else own for name, own in computed.items()}
            computed[rule.target] = inputs
            yield rule


def learn_formulas(rule_sample: RuleSample, with_curves: bool = True) -> Iterator[Formula]:
    search = _Search(rule_sample)
    times = [name for name in search.numbers if name in rule_sample.times]
    clocks = [name for name, values in search.numbers.items() if is_clock(values)]
    found = [*search.between_times(times, SECONDS_IN, False), *search.between_times(clocks, {"minutes": 1}, True)]
    found += search.sums()
    found += search.curves() if with_curves else ()
    found += search.among(search.factors(), is_product=True)
    return _independent(found)
