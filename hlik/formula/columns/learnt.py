"""What a table has learnt from its rows, as plain data that can take their place."""

from dataclasses import asdict
from typing import Any


def exported(memory: dict[Any, Any], is_whole: bool) -> dict[str, Any]:
    """For `Table.stored`. Unless `is_whole`, only what the rows that were kept cannot teach."""
    found: dict[str, Any] = {"expressions": {}, "levels": {}, "tables": {}}
    found |= {"aliases": {}} if is_whole else {}
    for key, each in memory.items():
        match key:
            case str() if (is_whole or each.has_seen_more) and (own := each.exported()):
                found["expressions"][key] = own
            case ("levels", name):
                found["levels"][name] = each
            case ("aliases", labels) if is_whole:
                found["aliases"][labels] = asdict(each)
            case (name,) if is_whole:
                found["tables"][name] = exported(each, is_whole)
    return found
