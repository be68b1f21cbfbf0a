"""Structures that a tag correlates, surveyed across all the responses before any is built."""

import inspect
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hlik.errors import OverLimit
from hlik.formula.reading import Reading
from hlik.formula.syntax.equations import StructureCall
from hlik.formula.terms.calls import columns_of, declared, option_of, require_arguments
from hlik.formula.terms.grouped import correlations
from hlik.formula.terms.lines import Line, Lines
from hlik.formula.terms.tags import respelt, with_those_of
from hlik.labels import positions
from hlik.structures.patterns import Pattern
from hlik.structures.separable import separable_terms
from hlik.structures.site import Site, Structure
from hlik.terms.expression import Expression
from hlik.terms.unknown import Role

_MOST_MEMBERS = 8  # the time to compile their density grows as the fourth power


@dataclass(frozen=True)
class Member:
    """A tagged call. `columns` has its distinct rows in its response, with any series last."""

    call: StructureCall
    reading: Reading
    columns: list[pd.Series]
    options: dict[str, Any]

    def __str__(self) -> str:
        response = self.reading.prefix[:-1]
        return self.call.text + f" of {response!r}" * bool(response)


@dataclass
class StructureTag:
    """One tag's members, and the sites of those built so far.

    shape, found: the lines of the parameters that they share, and their matrix's decomposition.
    """

    name: str
    members: list[Member] = field(default_factory=list)
    shape: dict[str, Line] = field(default_factory=dict)
    found: dict[Any, Any] = field(default_factory=dict)
    sites: dict[Site, Member] = field(default_factory=dict)

    def refusal(self, needed: str, *terms: Member | str) -> ValueError:
        listed = " and ".join(map(str, terms or self.members))
        return ValueError(f"The tag {self.name!r} must join {needed}, but it is on {listed}.")

    def require_alike(self) -> None:
        first, *others = self.members
        if not others:
            raise self.refusal("two or more terms", f"{first} alone")
        if len(self.members) > _MOST_MEMBERS:
            raise OverLimit(
                f"The tag {self.name!r} correlates {len(self.members)} structures such as {first}, "
                f"where the limit is {_MOST_MEMBERS}."
            )
        for other in others:
            if len({(e.call.name, len(e.columns), not e.call.by) for e in (first, other)}) > 1:
                raise self.refusal("terms of one structure and form", first, other)
            for key, value in first.options.items():
                if not _is_same(value, other.options[key]):
                    raise self.refusal(f"terms with the same `{key}`", first, other)
        if first.call.by:
            series = [each.columns[-1].drop_duplicates() for each in self.members]
            if self._pooled(series).is_unique:
                raise self.refusal("panels that have a series in common, matched by label")

    def build(
        self, structure: Structure, site: Site, call: StructureCall, own: list[pd.Series]
    ) -> Expression:
        """A member in its own rows. The other responses' go first, to bring their levels."""
        self.sites[site] = member = next(each for each in self.members if each.call is call)
        tables = [e.columns for e in self.members if e is member or e.reading is not member.reading]
        columns = [self._pooled(list(parts)) for parts in zip(*tables, own, strict=True)]
        by = {"by": columns.pop()} if call.by else {}
        return structure.build(site, *columns, **member.options | by)[-len(own[0]) :]

    def _pooled(self, parts: list[pd.Series]) -> pd.Series:
        """One under another, with each label as it was first spelt."""
        pooled = parts[0]
        for part in parts[1:]:
            kinds = {pooled.dtype.kind, part.dtype.kind}
            if part.dtype != pooled.dtype and not (kinds <= set("iuf") or kinds == {"M"}):
                codes, labels = pd.factorize(part)
                spelt = respelt(pd.Index(np.asarray(pooled.unique())), labels)
                if not spelt.is_unique:
                    raise self.refusal("columns of one type, since some of their labels merge")
                part = pd.Series(spelt[codes])
            pooled = pd.concat([pooled, part], ignore_index=True)
        return pooled.rename(parts[-1].name)

    def known_levels(self, _: pd.Series) -> pd.Index:
        """Of all the members' one column, which name the rows of an unlabelled matrix."""
        every = [each.reading.table.known_levels(each.columns[0]) for each in self.members]
        union = max(every, key=len)
        for levels in every:
            union = with_those_of(union, levels) if (positions(union, levels) < 0).any() else union
        if union.inferred_type in ("mixed", "mixed-integer"):
            raise self.refusal("columns of one type, or else have `labels=`")
        return union

    def declared(self, pooled: pd.Series) -> pd.Series:
        """With the categories of the first member whose categorical has all its labels."""
        for each in self.members:
            own = declared(each.reading.table, pooled.rename(each.columns[0].name))
            if isinstance(own.dtype, pd.CategoricalDtype):
                return own.rename(pooled.name)
        return pooled

    def finish(self, lines: Lines) -> None:
        """Add the joint density."""
        effects = [site._effects for site in self.sites]
        labels = [each.reported[1] if each.reported else each.labels for each in effects]
        members, pattern = list(self.sites.values()), Pattern("us", len(effects))
        for member, own in zip(members, labels, strict=True):
            if not own.equals(labels[0]):
                raise self.refusal("the same levels, times or sites", members[0], member)
        table = lines.one_row(
            f"cor({self.name})", self.name, members[0].reading.table, str(members[0])
        )
        names = [each.name for each in effects]
        unknown = correlations(lines, self.name, names, table, pattern, effects[0].size)[0]
        for each in (unknown, *(line.coefficients for line in self.shape.values())):
            each.describes_b = any(own.role is Role.B for own in effects)
        for terms in zip(*(site._terms for site in self.sites), strict=True):
            lines.terms += separable_terms(pattern, terms, effects, unknown)


def _is_same(first: Any, second: Any) -> bool:
    if first is second:
        return True
    if sparse.issparse(first) and sparse.issparse(second):
        return first.shape == second.shape and not (first != second).nnz
    if isinstance(first, pd.DataFrame) or isinstance(second, pd.DataFrame):
        return type(first) is type(second) and first.equals(second)
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        return first.keys() == second.keys() and all(_is_same(first[k], second[k]) for k in first)
    # nugget=True asks for an estimate, and nugget=1 holds it.
    is_special = any(sparse.issparse(each) or each is True for each in (first, second))
    return not is_special and np.array_equal(first, second)


def _surveyed(structure: Structure, call: StructureCall, reading: Reading) -> tuple[str, Member]:
    table = reading.table
    options = {name: option_of(call, code, table) for name, code in call.options}
    if not (isinstance(tag := options.pop("tag"), str) and re.fullmatch(r"[\w.]+", tag)):
        raise ValueError(f"The tag of {call.text} must be a word in quotes, such as tag='p'.")
    given, by = columns_of(call, [table.variable(code) for code in call.codes], table)
    require_arguments(structure, call, given, by | options)
    parameters = inspect.signature(structure.build).parameters.values()
    defaults = {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY}
    columns = [*given, *by.values()]
    is_first = ~pd.DataFrame(dict(enumerate(columns))).duplicated()
    return tag, Member(call, reading, [each[is_first] for each in columns], defaults | options)


class StructureTags:
    """A tag's density waits until `finish`, when all its members are built."""

    def __init__(self, readings: list[Reading], structures: Mapping[str, Structure]) -> None:
        self._tags: dict[str, StructureTag] = {}
        equations = [(reading, each) for reading in readings for each in reading.equations]
        for reading, call in ((r, call) for r, each in equations for call in each.structures):
            if structures[call.name].takes_tag and "tag" in dict(call.options):
                name, member = _surveyed(structures[call.name], call, reading)
                self._tags.setdefault(name, StructureTag(name)).members.append(member)
        for term in (term for _, each in equations for term in each.random):
            if tag := self._tags.get(term.tag or ""):
                raise tag.refusal("either structures or grouping terms", tag.members[0], term.text)
        for tag in self._tags.values():
            tag.require_alike()

    def of(self, call: StructureCall) -> StructureTag | None:
        return next(
            (t for t in self._tags.values() if any(e.call is call for e in t.members)), None
        )

    def finish(self, lines: Lines) -> None:
        for tag in self._tags.values():
            if len(tag.sites) == len(tag.members):  # or else a line is unused, which is an error
                tag.finish(lines)
