"""Rules as the sentences that stand in a dataset's settings."""

import json
import re
from collections.abc import Mapping

from tabularmark_core.constraints.derived import AcrossRows, Repeated, Stepped
from tabularmark_core.constraints.formulas import Formula, Tree, names_in, parse_tree
from tabularmark_core.constraints.rules import PREVIOUS, AtMost, Band, Dependency, Sorted, spelled
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.tables.base import tidy_name

Rule = Formula | Dependency | AtMost | Sorted | Band | AcrossRows | Repeated | Stepped

SECONDS_IN = {"seconds": 1.0, "minutes": 60.0, "hours": 3600.0, "days": 86_400.0}
_WORD = r'(?:\w+|"(?:[^"\\]|\\.)*")'  # plain, or quoted as in JSON
_NAME = f"({_WORD})"
_TERM = rf"(previous\({_WORD}\)|{_WORD})"
_NUMBER = r"\d+(?:\.\d*)?(?:[eE][-+]?\d+)?(?!\w)"
_LONGEST_RULE = 4000  # characters. It bounds the work of the patterns
_STAND_IN = "\u2400 any other name"  # no real column is called so
_FORMS = (
    "`total = quantity * price`, `wait = minutes from start to end`, `limit follows from customer`, "
    "`low is at most high`, `time never falls down the rows` or `size is a band of area`"
)


def _name(word: str) -> str:
    """Returns the column that a word of a rule names. It undoes `spelled`."""
    if word.startswith("previous("):
        return PREVIOUS + _name(word.removeprefix("previous(")[:-1])
    return tidy_name(json.loads(word) if word.startswith('"') else word)


def parse_formula(target: str, words: str) -> Formula:
    """Reads a right-hand side, which is arithmetic or a time between two columns. Raises ValueError otherwise."""
    duration = re.fullmatch(rf"({'|'.join(SECONDS_IN)}) from {_TERM} to {_TERM}( on the clock)?", words)
    if not duration:
        tree = parse_tree(words)
        if not names_in(tree):
            raise ValueError
        return Formula(target, tree, words)
    unit, start_word, end_word, on_the_clock = duration.groups()
    start, end = _name(start_word), _name(end_word)
    if not on_the_clock:
        return Formula(target, ("/", ("-", end, start), SECONDS_IN[unit]), words)
    if unit != "minutes":
        raise ValueError
    difference: Tree = ("-", ("clock", end, 0.0), ("clock", start, 0.0))
    return Formula(target, difference, words, on_the_clock=True)


def _parse(text: str) -> Rule:
    if match := re.fullmatch(rf"{_NAME} ?= ?(.+?)(?: for each {_NAME})?", text):
        target, words, group = match.groups()
        formula = parse_formula(_name(target), words)
        if any(name.startswith(PREVIOUS) for name in formula.columns):
            return AcrossRows(formula, _name(group) if group else None)
        if not group:
            return formula
    if match := re.fullmatch(rf"{_NAME} stands in {_NAME}", text):
        return Repeated(_name(match[1]), _name(match[2]))
    if match := re.fullmatch(rf"{_NAME} has a step for each {_NAME}", text):
        return Stepped(_name(match[1]), _name(match[2]))
    if match := re.fullmatch(rf"{_NAME} follows from ({_NAME}(?: and {_NAME})*)", text):
        keys = re.findall(rf"{_NAME}(?: and |$)", match[2])
        return Dependency(_name(match[1]), tuple(map(_name, keys)))
    if match := re.fullmatch(rf"{_NAME} is at most {_NAME}", text):
        return AtMost(_name(match[1]), _name(match[2]))
    if match := re.fullmatch(rf"{_NAME} is a band of {_NAME}", text):
        return Band(_name(match[1]), _name(match[2]))
    if match := re.fullmatch(rf"{_NAME} never (falls|rises) down the rows", text):
        return Sorted(_name(match[1]), rising=match[2] == "falls")
    raise ValueError


def parse_rule(text: str) -> Rule:
    """Reads a rule from its sentence, which `str(rule)` gives back."""
    try:
        return _parse(" ".join(text.split()) if len(text) < _LONGEST_RULE else "")
    except ValueError:
        raise TabularMarkError(
            f"`{text[:200]}` is not a rule. Write it like {_FORMS}, with any name of several words in double quotes."
        ) from None


def renamed_rule(text: str, renames: Mapping[str, str]) -> str:
    """Returns a rule's sentence with these columns under their new names.

    A column may be called `from` or `max`. So a word is taken for a name only if the rule can have another name there.
    """

    def replacement(word: re.Match[str]) -> str:
        new_name = renames.get(_name(word[0]))
        if new_name is None:
            return word[0]
        try:
            columns = _parse(f'{text[: word.start()]}"{_STAND_IN}"{text[word.end() :]}').columns
        except (ValueError, TabularMarkError):
            return word[0]
        return spelled(new_name) if any(name.endswith(_STAND_IN) for name in columns) else word[0]

    return str(parse_rule(re.sub(f"{_NUMBER}|{_WORD}", replacement, text)))
