"""A dataset's settings after some columns were renamed or dropped."""

from collections.abc import Collection, Mapping
from typing import Any

from tabularmark.settings import DatasetSettings
from tabularmark.settings.models import TableSettings
from tabularmark_core.constraints.relations import ForeignKey, TableColumn, parse_relation, renamed_columns_in
from tabularmark_core.constraints.wording import parse_rule, renamed_rule
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.tables.naming import key_columns, quoted_names, renamed, stored_key


def with_renames(table: TableSettings, renames: Mapping[str, str]) -> dict[str, Any]:
    """Returns the settings that change."""
    return {
        "columns": {renames.get(name, name): kind for name, kind in (table.columns or {}).items()},
        "not_for_sale": [name for name in table.not_for_sale if name not in renames.values()],
        "marks": {renames.get(name, name): limit for name, limit in table.marks.items()},
        "follow": renamed(table.follow, renames),
        "rules": table.rules and [renamed_rule(rule, renames) for rule in table.rules],
        "row_id": stored_key(renamed(key_columns(table.row_id), renames)),
        "known_by": renamed(table.known_by, renames),
    }


def without_columns(table: TableSettings, dropped: Collection[str]) -> dict[str, Any]:
    """Returns the settings that change."""
    if of_the_id := [name for name in key_columns(table.row_id) if name in dropped]:
        raise TabularMarkError(f"{quoted_names(of_the_id)} is the `row_id`. Set another before you drop it.")
    return {
        "columns": {name: kind for name, kind in (table.columns or {}).items() if name not in dropped},
        "not_for_sale": list(dict.fromkeys([*table.not_for_sale, *dropped])),
        "marks": {name: limit for name, limit in table.marks.items() if name not in dropped},
        "follow": [name for name in table.follow if name not in dropped],
        "rules": table.rules and [rule for rule in table.rules if set(dropped).isdisjoint(parse_rule(rule).columns)],
    }


def across_tables(
    product: DatasetSettings, renames: Mapping[TableColumn, TableColumn], dropped: Collection[TableColumn]
) -> dict[str, Any]:
    """Returns a product's `keys` and `follow`. The dropped columns have their new names."""
    keys = {}
    for text, settings in product.keys.items():
        key, rules = ForeignKey.parse(renamed_columns_in(text, renames)), []
        for column in set(dropped).intersection([*key.ends[0], *key.ends[1]]):
            raise TabularMarkError(f"{column} is in the key `{key}`. Take that out of `keys` before you drop it.")
        for rule in (parse_relation(key, renamed_columns_in(rule, renames)) for rule in settings.rules):
            if set(dropped).isdisjoint([rule.target, *rule.inputs]):
                rules.append(str(rule))
        keys[str(key)] = settings.model_copy(update={"rules": rules})
    follow = (renames.get(column, column) for column in map(TableColumn.parse, product.follow))
    return {"keys": keys, "follow": [str(column) for column in follow if column not in dropped]}
