"""Learns sums, differences, products, ratios, logarithms, powers and differences of times.

There are three stages. Quick numeric searches find columns that seem to add up, or whose logarithms do, which makes a
product. Each such candidate is then written out in several ways, the plainest first. The first way that holds in nearly
all rows, and not by chance, is the formula.

It finds sums of up to twelve terms, and products with a discount, a tax or a gain. It does not find a product of sums,
nor a formula that differs by category.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain, permutations

import numpy as np

from tabularmark_core.arrays import Floats
from tabularmark_core.constraints.domain import is_clock, plain_number
from tabularmark_core.constraints.formulas import BASES, MINUTES_A_DAY, FittedFormula, Formula, parse_tree, value_of
from tabularmark_core.constraints.learning.sample import RuleSample
from tabularmark_core.constraints.rules import NEARLY_ALL, PREVIOUS, spelled
from tabularmark_core.constraints.wording import SECONDS_IN, parse_formula

LinearRelation = dict[int, float]  # by column, the coefficients of a sum that is the same in every row
Terms = Mapping[str, float]  # how each term is written, and its coefficient or power

# Finding candidates
_PROBE_ROWS = 17  # every three columns are tried on so many
_PROBE_TOLERANCE = 0.1  # of the smallest of the three columns' steps between two rows
_ROWS_TO_REGRESS = 1500
# A regression needs so many complete rows for each column, so many further ones, and this share of all rows.
_ROWS_FOR_A_COLUMN = 3
_SPARE_ROWS = 30
_COMPLETE_SHARE = 0.1
_TRIMMINGS = 4
_HOPELESS_ERROR = 0.3  # of the target's spread. Past this median error, leaving rows out will not make a fit exact
_MOST_TERMS = 12
_NEGLIGIBLE = 1e-5  # of the sum's spread
_EXACT = 0.02  # a sum's scatter, over that of its least varied term, past which no rounding explains it
_MOST_RELATIONS = 1000  # candidates that are tried, of sums and again of products
_OFTEN_EMPTY = 0.02  # of a column's cells. Fewer gaps cannot keep a sum from being learnt without them
_MOST_RATES = 100  # distinct values of a discount or a tax
_MOST_WITH_GAINS = 60  # columns. Each that may be a gain is a further term, and the search grows with their cube
_GAIN_AS_A_FRACTION = 0.1  # a gain that is usually smaller is taken for a fraction, and a larger one for percent
_PROPORTIONAL = 0.05  # a power this near to 1 is left to the search for products
_MOST_TIMES = 20  # columns, as every pair of them is tried
_NEAR_A_DURATION = 0.8  # the share of the rows in which a column must be within one unit of the time between two

# Writing them out
_DIGITS = (1, 2, 3, 4, 5, 6, 8)  # a constant is written with the fewest that will do
_POWER_TOLERANCE = 0.03  # how far a factor's estimated power may be from a whole one
_HIGHEST_POWER = 3  # of a factor, which is written so many times
_ABOUT_AS_TIGHT = 3.0  # times the looseness of the tightest way to write a product. Among those, the plainest is taken

# Checking them
_ROWS_AT_A_GLANCE = 200  # most candidates fail on these
_FEWEST_ROWS = 20  # fewer may keep a formula by chance
_MOST_LOOSE_FACTORS = 2  # a longer product of rounded numbers is near many things
_COARSEST = 0.2  # rounding that may move the target by this share of its spread would explain anything
# Of the rows whose target is not its median, this share must keep the formula, and so many at least.
_UNUSUAL_SHARE = 0.9
_FEWEST_UNUSUAL = 10
_ROUNDING_PENALTY = 0.01  # taken off a formula's score unless it rounds to the nearest


def _spread(values: Floats) -> Floats:
    """Returns each column's mean absolute deviation from its median."""
    return np.asarray(np.abs(values - np.median(values, axis=0)).mean(axis=0))


def _relations_of_three(values: Floats) -> Iterator[LinearRelation]:
    """Yields each a + b = c, give or take a constant, however many gaps other columns have.

    `values` has shape (rows, columns). All triples are tried at once on the steps between a few rows, in which the
    constant drops out. A triple is a candidate if most of its steps add up.
    """
    filled = np.isfinite(values)
    for a in range(values.shape[1]):
        # Rows that have `a`, and as many of the rarer columns as possible.
        rows = np.flatnonzero(filled[:, a])
        rarity = 1 / np.maximum(filled.sum(axis=0), 1)
        rows = rows[np.argsort(filled[rows] @ -rarity, kind="stable")[:_PROBE_ROWS]]
        steps = np.diff(values[rows], axis=0).astype(np.float32)
        # These broadcast to the shape (steps, b, c), where b runs over the columns after a.
        a_steps = steps[:, a, None, None]
        b_steps = steps[:, a + 1 :, None]
        c_steps = steps[:, None, :]
        smallest = np.minimum(np.minimum(np.abs(a_steps), np.abs(b_steps)), np.abs(c_steps))
        agreeing = (np.abs(a_steps + b_steps - c_steps) <= _PROBE_TOLERANCE * smallest).sum(axis=0, dtype=np.int8)
        for offset, c in np.argwhere(agreeing > _PROBE_ROWS // 2):
            b = a + 1 + int(offset)
            if c not in (a, b):
                yield {a: 1.0, b: 1.0, int(c): -1.0}


def _straight_lines(x: Floats, values: Floats) -> Iterator[tuple[int, float]]:
    """Yields each column of `values` that lies on a line against `x`, with its slope.

    The slope is Theil's estimate: the rows are sorted by x, each of the lower half is paired with one of the upper, and
    the median of the pairs' slopes is taken. A column lies on a line if the quartiles of those nearly agree.
    """
    order = np.argsort(x)[: np.isfinite(x).sum()]
    half = len(order) // 2
    low, high = order[:half], order[len(order) - half :]
    apart = x[high] > x[low]
    if apart.sum() < _PROBE_ROWS // 2:
        return
    slopes = np.sort((values[high] - values[low])[apart] / (x[high] - x[low])[apart, None], axis=0)
    counts = np.isfinite(slopes).sum(axis=0)
    columns = np.arange(values.shape[1])
    lower = slopes[counts // 4, columns]
    median = slopes[counts // 2, columns]
    upper = slopes[counts * 3 // 4, columns]
    for column in np.flatnonzero((upper - lower < _EXACT * np.abs(median)) & (counts >= _PROBE_ROWS // 2)):
        yield int(column), float(median[column])


def _complete_rows(values: Floats) -> tuple[list[int], Floats]:
    """Returns as many columns as still have enough rows without a gap, and those rows, with all their columns."""
    filled = np.isfinite(values)
    columns: list[int] = []
    is_complete = np.ones(len(values), bool)
    for column in np.argsort(-filled.sum(axis=0), kind="stable").tolist():
        still_complete = is_complete & filled[:, column]
        needed = max(_ROWS_FOR_A_COLUMN * len(columns) + _SPARE_ROWS, _COMPLETE_SHARE * len(values))
        if still_complete.sum() >= needed:
            is_complete = still_complete
            columns.append(column)
    return sorted(columns), values[is_complete][:_ROWS_TO_REGRESS]


def _solve(gram: Floats, moments: Floats) -> Floats:
    """Solves the normal equations, with a tiny ridge, since leaving rows out may leave a column constant."""
    return np.asarray(np.linalg.solve(gram + np.diag(1e-12 * (np.diag(gram) + 1)), moments))


def _regress(inputs: Floats, target: Floats) -> tuple[Floats, Floats]:
    """Fits the target by trimmed least squares: each round leaves out the tenth of the rows that fit worst.

    `inputs` has shape (rows, columns). Returns each column's coefficient, and each row's absolute error. An intercept
    is fitted but not returned.
    """
    inputs = np.column_stack([inputs, np.ones(len(target))])
    is_used = np.ones(len(target), bool)
    for _ in range(_TRIMMINGS):
        used = inputs[is_used]
        weights = _solve(used.T @ used, used.T @ target[is_used])
        errors = np.abs(inputs @ weights - target)
        if np.median(errors) > _HOPELESS_ERROR:
            break
        is_used = errors <= np.quantile(errors, 0.9)
    return weights[:-1], errors


def _relations_by_regression(values: Floats) -> Iterator[LinearRelation]:
    """Yields each column of `values` that is a weighted sum of earlier ones.

    Each is regressed on the basis, which is the earlier columns that are not themselves computed, so that the answer is
    unique. For net, tax and gross = net + tax, it yields {2: -1, 0: 1, 1: 1}.
    """
    columns, rows = _complete_rows(values)
    columns = [column for column in columns if np.ptp(rows[:, column]) > 0]
    spreads = _spread(rows[:, columns])
    scaled = (rows[:, columns] - np.median(rows[:, columns], axis=0)) / spreads if columns else rows
    basis: list[int] = []  # like `target` and `terms`, it indexes `columns`
    for target in range(len(columns)):
        weights, errors = _regress(scaled[:, basis], scaled[:, target])
        scatter = float(np.quantile(errors, 0.8))
        least_weight = max(3 * scatter, _NEGLIGIBLE)
        terms = [term for term, weight in zip(basis, weights, strict=True) if abs(weight) > least_weight]
        if scatter > _EXACT or not 0 < len(terms) <= _MOST_TERMS:
            basis.append(target)
            continue
        weights, _ = _regress(scaled[:, terms], scaled[:, target])
        coefficients = weights * spreads[target] / spreads[terms]
        relation = {columns[target]: -1.0}
        for term, coefficient in zip(terms, coefficients.tolist(), strict=True):
            relation[columns[term]] = coefficient
        yield relation


def _as_sum(terms: Terms, digits: int) -> str:
    """Writes a sum such as `a + 2 * b - c`, with what is subtracted last."""
    words = ""
    for term, weight in sorted(terms.items(), key=lambda item: item[1] < 0):
        size = plain_number(abs(weight), digits)
        sign = "-" if weight < 0 else "+"
        words += f" {sign} {term}" if size == "1" else f" {sign} {size} * {term}"
    return words.removeprefix(" + ").strip()


def _as_product(terms: Terms) -> str | None:
    """Writes a product such as `a * a / b`, or returns None unless all the powers are small whole numbers."""
    numerator: list[str] = []
    denominator: list[str] = []
    for term, power in terms.items():
        whole_power = round(power)
        if abs(power - whole_power) > _POWER_TOLERANCE or not 1 <= abs(whole_power) <= _HIGHEST_POWER:
            return None
        side = numerator if whole_power > 0 else denominator
        side.extend([term] * abs(whole_power))
    return " / ".join([" * ".join(numerator) or "1", *denominator])


def _as_logarithm(inner: str, slope: float) -> Terms:
    """Returns `slope * log(inner)` as a term, in the base that gives the roundest factor."""
    factors = {f"{name}({inner})": slope * math.log(base) for name, base in BASES.items()}

    def distance_from_round(term: str) -> float:
        one_digit = float(plain_number(factors[term], 1))
        return round(abs(factors[term] / one_digit - 1), 3)

    roundest = min(factors, key=distance_from_round)
    return {roundest: factors[roundest]}


def _as_exponent(slope: float) -> str:
    """Writes an exponent to two digits, or a cube root exactly."""
    return "(1 / 3)" if abs(3 * slope - 1) < 0.01 else plain_number(slope, 2)


def _with_constant(words: str, constant: float, digits: int, is_product: bool) -> list[str]:
    """Returns the ways to write a sum with a constant added, or a product with a constant factor."""
    if not is_product:
        sign = "-" if constant < 0 else "+"
        return [f"{words} {sign} {plain_number(abs(constant), max(digits, 3))}"]
    multiplied = f"{words} * {plain_number(constant, digits)}"
    divided = f"{words} / {plain_number(1 / constant, digits)}"
    return [multiplied, divided] if abs(constant) >= 1 else [divided, multiplied]


def _complexity(rule: Formula) -> int:
    """Counts a formula's subtractions, divisions and decimal points."""
    return sum(rule.words.count(sign) for sign in "-/.")


def _log_of_positive(values: Floats) -> Floats:
    return np.log(np.where(values > 0, values, np.nan))


def _is_rate(values: Floats) -> bool:
    """Says whether a column could be a discount or a tax, as a fraction or in percent."""
    if np.nanmin(values, initial=0) < 0 or np.nanmax(values, initial=0) >= 100:
        return False
    return len(np.unique(values[np.isfinite(values)])) <= _MOST_RATES


class _Search:
    """Finds the formulas among a sample's numbers."""

    def __init__(self, rule_sample: RuleSample) -> None:
        self.rule_sample = rule_sample
        # Flags add up to one another in countless ways, and take no marks.
        self.numbers = {name: cells for name, cells in rule_sample.numbers.items() if rule_sample.distinct[name] > 2}

    def durations(self, times: list[str], units: Iterable[str], on_the_clock: bool) -> Iterator[Formula]:
        """Yields the columns that are the time between two of these `times`, in any of these `units`."""
        names = [name for name in self.numbers if name not in self.rule_sample.times and not name.startswith(PREVIOUS)]
        if not names:
            return
        targets = np.column_stack([self.numbers[name][:_ROWS_AT_A_GLANCE] for name in names])
        for start, end in permutations(times[:_MOST_TIMES], 2):
            for unit in units:
                words = f"{unit} from {spelled(start)} to {spelled(end)}" + (" on the clock" if on_the_clock else "")
                tree = parse_formula("", words).tree
                errors = value_of(tree, self.numbers)[:_ROWS_AT_A_GLANCE, None] - targets
                if on_the_clock:  # whole days do not count
                    errors = (errors + MINUTES_A_DAY / 2) % MINUTES_A_DAY - MINUTES_A_DAY / 2
                is_near = (np.abs(errors) <= 1).sum(axis=0) > _NEAR_A_DURATION * np.isfinite(errors).sum(axis=0)
                for column in np.flatnonzero(is_near):
                    rule = Formula(names[column], tree, words, on_the_clock)
                    if rule.target not in (start, end) and self._score(rule):
                        yield rule

    def sums(self) -> list[Formula]:
        """Returns the sums and differences, without those that are only what a longer one comes to in some rows."""
        terms = {spelled(name): values for name, values in self.numbers.items()}
        plain = list(self._formulas_among(terms, is_product=False))
        filled = self._with_gaps_as_zeros()
        if filled.keys() == terms.keys():
            return plain
        over_gaps = [rule for rule in self._formulas_among(filled, is_product=False) if "or_zero(" in rule.words]
        whole = [rule for rule in plain if not any(set(rule.columns) < set(longer.columns) for longer in over_gaps)]
        return whole + over_gaps

    def products(self) -> Iterator[Formula]:
        """Yields the products and ratios, which are sums of logarithms."""
        logs = {term: _log_of_positive(np.abs(values)) for term, values in self._factors().items()}
        return self._formulas_among(logs, is_product=True)

    def curves(self) -> list[Formula]:
        """Returns each column that is a logarithm or a power of one other. The one that fits best comes first."""
        names = [name for name in self.numbers if name not in self.rule_sample.times]
        if len(names) < 2:
            return []
        values = np.column_stack([self.numbers[name][:_ROWS_AT_A_GLANCE] for name in names])
        logs = _log_of_positive(np.abs(values))
        shifted_logs = _log_of_positive(values + 1)
        scored: list[tuple[float, Formula]] = []
        for column, name in enumerate(map(spelled, names)):
            candidates: list[tuple[int, Terms, bool]] = []  # the target's column, the terms, and whether a product
            for inner, x in ((name, logs[:, column]), (f"1 + {name}", shifted_logs[:, column])):
                for target, slope in _straight_lines(x, values):
                    candidates.append((target, _as_logarithm(inner, slope), False))
            for target, slope in _straight_lines(logs[:, column], logs):
                if abs(abs(slope) - 1) > _PROPORTIONAL:
                    candidates.append((target, {f"{name} ** {_as_exponent(slope)}": 1}, True))
            for target, terms, is_product in candidates:
                if target == column:
                    continue
                if first := self._first_that_holds(self._ways_to_write(names[target], terms, is_product)):
                    scored.append(first)
        scored.sort(key=lambda entry: (-entry[0], "." in entry[1].words))
        return [rule for _, rule in scored]

    def _with_gaps_as_zeros(self) -> dict[str, Floats]:
        """Returns the terms of a sum in which an empty cell counts as zero, as a statement's debits and credits do."""
        terms = {}
        for name, values in self.numbers.items():
            if np.isnan(values).mean() > _OFTEN_EMPTY and name not in self.rule_sample.times:
                terms[f"or_zero({spelled(name)})"] = np.nan_to_num(values)
            else:
                terms[spelled(name)] = values
        return terms

    def _factors(self) -> dict[str, Floats]:
        """Returns the terms of a product: the columns, and what is left after a discount, a tax, or a gain or loss."""
        factors = {spelled(name): values for name, values in self.numbers.items() if name not in self.rule_sample.times}
        for term, values in list(factors.items()):
            if _is_rate(values):
                is_fraction = np.nanmax(values, initial=0) < 1
                words, rates = (term, values) if is_fraction else (f"{term} / 100", values / 100)
                factors[f"(1 - {words})"] = 1 - rates
                factors[f"(1 + {words})"] = 1 + rates
            elif len(self.numbers) <= _MOST_WITH_GAINS and np.nanmin(values, initial=0) < 0 < np.nanmax(values) < 100:
                is_fraction = np.nanmedian(np.abs(values)) < _GAIN_AS_A_FRACTION
                words, gains = (term, values) if is_fraction else (f"{term} / 100", values / 100)
                factors[f"(1 + {words})"] = 1 + gains
        return factors

    def _formulas_among(self, terms: dict[str, Floats], is_product: bool) -> Iterator[Formula]:
        """Yields a formula for each set of terms that add up. For a product, the terms' values are logarithms."""
        if len(terms) < 2:
            return
        names = list(terms)
        values = np.column_stack(list(terms.values()))
        tried: set[frozenset[int]] = set()
        for relation in chain(_relations_of_three(values), _relations_by_regression(values)):
            columns = frozenset(relation)
            if columns in tried or len(tried) >= _MOST_RELATIONS:
                continue
            tried.add(columns)
            weights = {names[column]: weight for column, weight in sorted(relation.items())}
            if rule := self._best_formula(weights, is_product):
                yield rule

    def _best_formula(self, relation: Terms, is_product: bool) -> Formula | None:
        """Tries each column of a relation as the one that is computed. Later columns and plainer forms win a tie.

        If a ratio has eight digits, earnings in cents follow from it too, since rounding hides so much. But then the
        ratio would no longer follow from the earnings. So a product is taken in the direction that holds most tightly.
        """
        scored: list[tuple[float, Formula]] = []
        for target in self.numbers:
            target_weight = relation.get(spelled(target))
            if not target_weight or target.startswith(PREVIOUS):
                continue
            terms = {term: -weight / target_weight for term, weight in relation.items() if term != spelled(target)}
            ways = (way for way in self._ways_to_write(target, terms, is_product) if way.can_solve_for(target))
            if first := self._first_that_holds(ways):
                scored.append(first)
        if not scored:
            return None
        highest = max(score for score, _ in scored)
        rules = [rule for score, rule in scored if score == highest]
        if is_product and len(rules) > 1:
            looseness = {rule: self._looseness(rule) for rule in rules}
            rules = [rule for rule in rules if looseness[rule] <= _ABOUT_AS_TIGHT * min(looseness.values())]
        return min(reversed(rules), key=_complexity)

    def _ways_to_write(self, target: str, terms: Terms, is_product: bool) -> Iterator[Formula]:
        """Yields formulas for the target with ever more digits, each without and then with a constant.

        The constant is the median of what the terms leave unexplained.
        """
        for digits in _DIGITS:
            words = _as_product(terms) if is_product else _as_sum(terms, digits)
            if words is None:
                return
            tree = parse_tree(words)
            computed = value_of(tree, self.numbers)
            if digits == 1 or not is_product:  # a bare product has no digits, so it is tried once
                yield Formula(target, tree, words)
            with np.errstate(all="ignore"):
                rest = self.numbers[target] / computed if is_product else self.numbers[target] - computed
            rest = rest[np.isfinite(rest)]
            constant = float(np.median(rest)) if len(rest) else 0.0
            if constant:
                for way in _with_constant(words, constant, digits, is_product):
                    yield Formula(target, parse_tree(way), way)

    def _first_that_holds(self, ways: Iterable[Formula]) -> tuple[float, Formula] | None:
        """Returns the first formula that holds, after its score. That is rounded, so that near ties are ties."""
        for way in ways:
            if score := self._score(way):
                return round(score, 2), way
        return None

    def _score(self, rule: Formula) -> float:
        """Returns about the share of the rows in which a formula holds, or 0 if it is no rule or could be chance."""
        loosest = FittedFormula(rule, {name: self.rule_sample.domain_of[name] for name in rule.columns}, "loosely")
        if loosest.is_far_off({name: self.numbers[name][:_ROWS_AT_A_GLANCE] for name in rule.columns}):
            return 0
        # A formula with a single time in it is chance: a month rises with the time.
        if len(set(self.rule_sample.times).intersection(rule.columns)) == 1:
            return 0
        fitted = rule.fit(self.numbers, self.rule_sample.domain_of)
        if fitted.rounding == "loosely" and rule.words.count("*") + rule.words.count("/") > _MOST_LOOSE_FACTORS:
            return 0
        applies, holds = fitted.applies(self.numbers), fitted.holds(self.numbers)
        target = self.numbers[rule.target][applies]
        if len(target) < _FEWEST_ROWS or holds.sum() < NEARLY_ALL * len(target):
            return 0
        # A target that is nearly always the same, or that rounding all but hides, follows from anything.
        is_unusual = target != np.median(target)
        if holds[applies][is_unusual].sum() < max(_UNUSUAL_SHARE * is_unusual.sum(), _FEWEST_UNUSUAL):
            return 0
        if np.median(fitted.leeway(self.numbers)[applies]) > _COARSEST * target.std():
            return 0
        broken = len(target) - holds.sum()
        if not all(self._input_matters(fitted, name, broken) for name in rule.columns[1:]):
            return 0
        score = float(holds.sum() / len(target))
        return score if fitted.rounding == "nearest" else score - _ROUNDING_PENALTY

    def _input_matters(self, fitted: FittedFormula, name: str, broken: int) -> bool:
        """Says whether shuffling an input breaks a formula in clearly more rows than are `broken` anyway.

        A term that is nearly always zero fits into any sum.
        """
        shuffled = {**self.numbers, name: np.roll(self.numbers[name], 1)}
        return bool((fitted.applies(shuffled) & ~fitted.holds(shuffled)).sum() >= 3 * broken + 3)

    def _looseness(self, rule: Formula) -> float:
        """Returns the share of a usual value of the target by which rounding lets it be off."""
        leeway = rule.fit(self.numbers, self.rule_sample.domain_of).leeway(self.numbers)
        target = np.abs(self.numbers[rule.target])
        return float(np.nanmedian(leeway[target > 0] / target[target > 0]))


def _independent(rules: Iterable[Formula]) -> Iterator[Formula]:
    """Yields the formulas without those that hold only because earlier ones do.

    Each column is then computed in one way, and not from itself.
    """
    inputs_by_target: dict[str, set[str]] = {}  # direct ones, and theirs in turn
    for rule in rules:
        inputs = set(rule.columns[1:])
        for name in rule.columns[1:]:
            inputs.update(inputs_by_target.get(name, ()))
        if rule.target in inputs_by_target or rule.target in inputs:
            continue
        for earlier_inputs in inputs_by_target.values():
            if rule.target in earlier_inputs:
                earlier_inputs.update(inputs)
        inputs_by_target[rule.target] = inputs
        yield rule


def learn_formulas(rule_sample: RuleSample, with_curves: bool = True) -> Iterator[Formula]:
    """Yields the sample's formulas. `with_curves` adds logarithms and powers."""
    search = _Search(rule_sample)
    times = [name for name in search.numbers if name in rule_sample.times]
    clocks = [name for name, values in search.numbers.items() if is_clock(values)]
    formulas = list(search.durations(times, SECONDS_IN, on_the_clock=False))
    formulas += search.durations(clocks, ["minutes"], on_the_clock=True)
    formulas += search.sums()
    if with_curves:
        formulas += search.curves()
    formulas += search.products()
    return _independent(formulas)
