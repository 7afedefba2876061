"""Static parameters that are left latent.

A filter draws such a node once and can never renew it, so resampling leaves ever fewer of its values.
"""

from collections import Counter, defaultdict
from collections.abc import Collection
from operator import itemgetter

import numpy as np

from sgdlm.smc.bugs.graph import RANDOM
from sgdlm.smc.bugs.nodes import Node, Role
from sgdlm.smc.bugs.program import Plan
from sgdlm.smc.filtering.cloud import Generation
from sgdlm.wording import listing

_FEWEST_STEPS = 3
_ENOUGH_VALUES = 200


class Statics:
    """Follows a filter, and counts the distinct values of each static node when it is last used."""

    def __init__(self, plan: Plan) -> None:
        self._nodes, (self._born, uses) = plan.graph.nodes, _births_and_uses(plan)
        self._used = list(uses)
        self._chained = set[str]()
        for node in self._born:
            if node.name not in self._chained and self._follows_itself(node):
                self._chained.add(node.name)
        self._last_use: dict[Node, int] = {}
        siblings = Counter(node.name for node in self._born)
        for node, steps in uses.items():
            if node.name in self._chained:
                static = len(steps) >= max(_FEWEST_STEPS, len(plan.steps) / 2)
            else:  # A shock that lingers is drawn at every step, and a parameter is not.
                lasts = max(steps) - self._born[node] + 1 >= _FEWEST_STEPS
                static = lasts and siblings[node.name] <= len(plan.steps) / 2
            if static:
                for root in self._latent_ancestors(node, nearest=True):
                    self._last_use[root] = max(self._last_use.get(root, 0), *steps)
        self._origins: dict[int, np.ndarray] = {}  # by step, each particle's ancestor there
        self._needed_until = {
            self._born[node]: t for node, t in sorted(self._last_use.items(), key=itemgetter(1))
        }
        self._ends: dict[int, list[Node]] = defaultdict(list)
        for node, t in self._last_use.items():
            self._ends[t].append(node)
        self._worn: dict[Node, float] = {}

    def _follows_itself(self, node: Node) -> bool:
        """Tell whether the node is a state that moves on from an earlier cell of its variable."""
        reached = [self._nodes[number] for number in node.parents]
        for _ in range(3):
            if any(each.name == node.name for each in reached):
                return True
            computed = (each for each in reached if each.role is Role.COMPUTED)
            reached = list({self._nodes[number] for each in computed for number in each.parents})
        return False

    def _latent_ancestors(self, node: Node, nearest: bool = False) -> list[Node]:
        """List the node's latent ancestors, beginning with itself if it is latent."""
        found, stack = {node: None}, [node]
        while stack:
            if (each := stack.pop()).role is Role.COMPUTED or not nearest:
                parents = (self._nodes[number] for number in each.parents)
                new = [parent for parent in parents if parent.role in RANDOM and parent not in found]
                stack += new
                found |= dict.fromkeys(new)
        return [each for each in found if each.role is Role.LATENT]

    def follow(self, t: int, generation: Generation) -> None:
        if (ancestors := generation.ancestors) is not None:
            kept = (born for born in self._origins if self._needed_until[born] >= t)
            self._origins = {born: self._origins[born][ancestors] for born in kept}
        if t in self._needed_until:
            self._origins[t] = np.arange(len(generation.weights))
        for node in self._ends.get(t, ()):
            merged = np.bincount(self._origins[self._born[node]], generation.weights)
            if (size := 1 / float(merged @ merged)) < min(_ENOUGH_VALUES, len(generation.weights) / 4):
                self._worn[node] = size

    def complaint(self) -> str:
        if not self._worn:
            return ""
        return (
            f"static parameters are left latent ({listing(self._named(list(self._worn)))}), and as few as "
            f"{min(self._worn.values()):.0f} of their values count at the end, so the results cannot be "
            f"trusted. {self.advice()}"
        )

    def early_summaries(self, monitor: Collection[str]) -> str:
        """Return a warning if static nodes are monitored, since their summaries have not seen later data."""
        if not (names := [name for name in monitor if any(node.name == name for node in self._last_use)]):
            return ""
        return (
            f"the summaries of {listing(names)} are of the step that drew them, and have not seen the later "
            f"data. For their posterior, smooth by genealogy. {self.advice()}"
        ).strip()

    def advice(self) -> str:
        """Say how to sample the latent nodes that look like parameters, if there are any."""
        lone = (node for node in self._used if not node.counters and node.name not in self._chained)
        nodes: dict[Node, None] = {}
        for node in [*self._last_use, *(node for node in lone if node.role is Role.LATENT)]:
            if not any(each.name in self._chained for each in self._latent_ancestors(node)[1:]):
                nodes |= dict.fromkeys(self._latent_ancestors(node))
        discrete = [node for node in nodes if node.distribution and node.distribution.discrete]
        walkable = [node for node in nodes if not set(discrete) & set(self._latent_ancestors(node))]
        advice = [f"Sample {listing(self._named(walkable), 20)} by PMMH: `pmmh` takes them as --parameters."]
        advice *= bool(walkable)
        if scanned := self._named([node for node in discrete if node in self._last_use]):
            advice.append(f"For {listing(scanned)}, use `likelihood_scan` or `pimh`.")
        return " ".join(advice)

    def _named(self, nodes: list[Node]) -> list[str]:
        """Name the nodes, by their variable where all of its nodes are among them."""
        chosen = set(nodes)
        partial = {node.name for node in self._nodes if node not in chosen}
        ordered = sorted(nodes, key=lambda node: node.number)
        return list(dict.fromkeys(node.label if node.name in partial else node.name for node in ordered))


def _births_and_uses(plan: Plan) -> tuple[dict[Node, int], dict[Node, set[int]]]:
    born, uses = dict[Node, int](), defaultdict(set)
    for t, step in enumerate(plan.steps):
        for block in step.blocks:
            born |= dict.fromkeys(made := (*block.before, block.node, *block.after), t)
            for node in (*made, *block.observations):
                for parent in (plan.graph.nodes[number] for number in node.parents):
                    if parent.role in RANDOM:
                        uses[parent].add(t)
    return born, uses
