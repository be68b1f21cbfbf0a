"""Which candidates are selected together, and which depend on which.

Each node has a gamma effect u, and a coefficient's variance is that of its node:

    strong hierarchy, bi-level   its own u times those of all its ancestors
    weak hierarchy               its own u times the sum of its parents' variances
"""

import ast
import itertools
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np
from scipy import sparse

from hlik.cores import cached_property
from hlik.errors import unknown_name
from hlik.formula.syntax.text import split

Monomial = frozenset[tuple[str, int]]


@dataclass(eq=False)
class Graph:
    """nodes: that of each candidate. parents: those of each node."""

    nodes: np.ndarray
    parents: list[set[int]]
    is_weak: bool = False

    @cached_property
    def _ancestors(self) -> list[set[int]]:
        found = [{k} for k in range(len(self.parents))]
        try:
            for k in TopologicalSorter(dict(enumerate(self.parents))).static_order():
                found[k].update(*(found[parent] for parent in self.parents[k]))
        except CycleError:
            raise ValueError("`parents` has a cycle: some candidate is its own ancestor.") from None
        return found

    @cached_property
    def depth(self) -> int:
        """The most effects in one variance."""
        return max(map(len, self._ancestors))

    @cached_property
    def _links(self) -> tuple[Any, Any]:
        rows = self.parents if self.is_weak else self._ancestors
        ends = np.cumsum([0, *map(len, rows)])
        layout = (np.ones(ends[-1]), np.fromiter(itertools.chain(*rows), int), ends)
        links = sparse.csr_array(layout, shape=(len(rows),) * 2)
        return links, links.T.tocsr()

    def _of_nodes(self, u: np.ndarray) -> np.ndarray:
        if self.depth == 1:
            return u
        links = self._links[0]
        if not self.is_weak:
            return np.exp(links @ np.log(u))
        variances, is_root = u, np.diff(links.indptr) == 0
        for _ in range(self.depth - 1):
            variances = u * (is_root + links @ variances)
        return variances

    def variances(self, u: np.ndarray) -> np.ndarray:
        return self._of_nodes(u)[self.nodes]

    def shares(self, u: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """For each effect, the weighted sum of d log(variance) / d log(u) over the candidates."""
        own = np.bincount(self.nodes, weights, len(u))
        if self.depth == 1:
            return own
        if not self.is_weak:
            return self._links[1] @ own
        variances = self._of_nodes(u)
        adjoint = direct = own / np.where(variances > 0, variances, 1)
        for _ in range(self.depth - 1):
            adjoint = direct + self._links[1] @ (u * adjoint)
        return adjoint * variances


def unrelated(count: int) -> Graph:
    return Graph(np.arange(count), [set() for _ in range(count)])


class Candidates:
    """Columns by label, and by the term of the equation to which each belongs."""

    def __init__(self, labels: Sequence[str], terms: Sequence[str]) -> None:
        self._labels, self._terms = list(labels), list(terms)
        self._named: dict[str, set[int]] = {}
        for j, names in enumerate(zip(labels, terms, strict=True)):
            for name in names:
                self._named.setdefault("".join(name.split()), set()).add(j)

    def _columns(self, names: Any) -> list[int]:
        found: set[int] = set()
        for name in [names] if isinstance(names, str) else names:
            if (letters := "".join(str(name).split())) not in self._named:
                raise unknown_name("candidate", name, dict.fromkeys([*self._terms, *self._labels]))
            found |= self._named[letters]
        return sorted(found)

    def grouped(self, groups: Any, bilevel: bool) -> Graph:
        if isinstance(groups, str):
            if groups != "terms":
                raise unknown_name("value of `groups`:", groups, ["terms"])
            groups = list(dict.fromkeys(self._terms))
        keys = -1 - np.arange(len(self._labels))
        for k, members in enumerate(groups.values() if isinstance(groups, Mapping) else groups):
            for j in self._columns(members):
                if keys[j] >= 0:
                    raise ValueError(
                        f"{self._labels[j]!r} is in two groups. Use `parents` for that."
                    )
                keys[j] = k
        _, nodes, sizes = np.unique(keys, return_inverse=True, return_counts=True)
        parents: list[set[int]] = [set() for _ in sizes]
        for j in np.flatnonzero(bilevel & (sizes[nodes] > 1)).tolist():
            parents.append({int(nodes[j])})
            nodes[j] = len(parents) - 1
        return Graph(nodes, parents)

    def descending_from(self, parents: Mapping[str, Any], is_weak: bool) -> Graph:
        """A term that is named, and none of whose columns is, is one node."""
        named = [
            *parents,
            *(e for each in parents.values() for e in ([each] if isinstance(each, str) else each)),
        ]
        nodes = np.arange(len(self._labels))
        for name in sorted(named, key=lambda name: -len(self._columns(name))):
            own = self._columns(name)
            nodes[own] = len(self._labels) * len(own) + own[0]
        nodes = np.unique(nodes, return_inverse=True)[1]
        above: list[set[int]] = [set() for _ in range(nodes.max() + 1)]
        for child, names in parents.items():
            for node in nodes[self._columns(child)]:
                above[node].update(nodes[self._columns(names)].tolist())
        return Graph(nodes, above, is_weak)

    def hierarchical(self, is_weak: bool) -> Graph:
        """The parents of a product or a power are its largest divisors among the candidates."""
        monomials = [frozenset(_powers(label).items()) for label in self._labels]
        places = {each: k for k, each in enumerate(dict.fromkeys(monomials))}
        divisors = {each: places.keys() & _divisors(each) for each in places}
        largest = [own - set().union(*(divisors[e] for e in own)) for own in divisors.values()]
        parents = [{places[each] for each in own} for own in largest]
        return Graph(np.array([places[each] for each in monomials]), parents, is_weak)


def _divisors(monomial: Monomial) -> set[Monomial]:
    choices = [[(name, k) for k in range(power + 1)] for name, power in monomial]
    return {frozenset(e for e in each if e[1]) for each in itertools.product(*choices)} - {monomial}


def _of_code(node: Any) -> Counter[str]:
    match node:
        case ast.Call(func=ast.Name("I" | "center" | "scale" | "standardize"), args=[inner]):
            return _of_code(inner)
        case ast.BinOp(op=ast.Mult()):
            return _of_code(node.left) + _of_code(node.right)
        case ast.BinOp(op=ast.Pow(), right=ast.Constant(int(power))) if 0 < power < 20:
            return Counter({name: power * own for name, own in _of_code(node.left).items()})
        case ast.Constant():
            return Counter()
    return Counter([ast.unparse(node)])


def _powers(label: str) -> Counter[str]:
    """A column's name as a product of powers, whatever its levels."""
    powers: Counter[str] = Counter()
    try:
        factors = split(label, ":")
    except ValueError:  # a level's own text has an odd quote or bracket
        factors = re.sub(r"\[.*?\](?=:|$)", "", label).split(":")
    for factor in factors:
        if found := re.fullmatch(r"poly\(\s*`?([^,`]+)`?\s*,.*\)\[(\d+)\]", factor):
            powers[found[1]] += int(found[2])
            continue
        name = re.sub(r"(?<=[\w)`])\[.*\]$", "", factor)
        try:
            tree = ast.parse(
                re.sub(r"`([^`]*)`", lambda m: re.sub(r"\W", "_", m[1]), name).replace("^", "**"),
                mode="eval",
            )
            powers += _of_code(tree.body)
        except SyntaxError:
            powers[re.sub(r"\W", "_", name)] += 1
    return powers
