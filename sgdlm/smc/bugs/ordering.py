"""Cut a graph into the steps of a filter.

Observations are taken in order of their depth in the graph, whatever the order of the text. A latent node
is drawn as late as possible, and an observation is weighed as soon as its last latent parent is drawn.
"""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

from sgdlm.smc.bugs.graph import RANDOM, Graph
from sgdlm.smc.bugs.nodes import Node, Role
from sgdlm.smc.bugs.proposals import Block, choose


@dataclass(slots=True)
class Step:
    blocks: list[Block] = field(default_factory=list)
    monitored: list[Node] = field(default_factory=list)
    carried: tuple[int, ...] = ()  # what later steps need
    kept: tuple[int, ...] = ()  # that, what is monitored, and this step's draws for the backward smoother


def schedule(graph: Graph, monitor: Collection[str], conditional: bool) -> list[Step]:
    steps = _Scheduler(graph, monitor).steps()
    live: set[int] = set()
    for step in reversed(steps):
        step.carried, drawn = tuple(live), [block.node.number for block in step.blocks]
        for block in reversed(step.blocks):
            block.proposal = choose(block, conditional)
            made = (*block.before, block.node, *block.after, *block.outputs)
            step.monitored += [node for node in made if node.name in monitor]
            for node in (*made, *block.observations):
                live.update(parent for parent in node.parents if graph.nodes[parent].role in RANDOM)
            live.difference_update(node.number for node in made)
        step.kept = tuple({*step.carried, *drawn, *(node.number for node in step.monitored)})
    shared = (node for node in graph.order if node.role in (Role.PARAMETER, Role.DERIVED))
    steps[0].monitored += [node for node in shared if node.name in monitor]
    return steps


class _Scheduler:
    def __init__(self, graph: Graph, monitor: Collection[str]) -> None:
        self._graph, self._monitor, count = graph, monitor, len(graph.nodes)
        self._parents: list[list[Node]] = [[] for _ in range(count)]
        self._children: list[list[Node]] = [[] for _ in range(count)]
        self._depth, self._rank = [0] * count, [0] * count
        for rank, node in enumerate(graph.order):
            parents = [graph.nodes[each] for each in node.parents if graph.nodes[each].role in RANDOM]
            self._parents[node.number], self._rank[node.number] = parents, rank
            deepest = max([self._depth[parent.number] for parent in parents], default=0)
            self._depth[node.number] = deepest + node.relation.stochastic
            for parent in parents:
                self._children[parent.number].append(node)
        self._feeds = [False] * count  # whether some stochastic node descends from it
        for node in reversed(graph.order):
            if node.relation.stochastic or self._feeds[node.number]:
                for parent in self._parents[node.number]:
                    self._feeds[parent.number] = True
        self._awaited = [len(parents) for parents in self._parents]
        self._done: set[Node] = set()

    def steps(self) -> list[Step]:
        steps = [Step()]
        lineage: dict[Node, set[int]] = {}  # the relations of each node's ancestors within the step
        for goal in sorted(filter(self._is_goal, self._graph.nodes), key=lambda n: self._depth[n.number]):
            for node in self._missing([goal]):
                inherited = set().union(*[lineage.get(parent, ()) for parent in self._parents[node.number]])
                if node.role is not Role.LATENT:
                    lineage[node] = inherited
                    continue
                if id(node.relation) in inherited:  # A chain has moved on without an observation.
                    _close(steps)
                    lineage, inherited = {}, set()
                lineage[node] = inherited | {id(node.relation)}
                steps[-1].blocks.append(block := self._block(node))
                if block.observations or node is goal:
                    _close(steps)
                    lineage = {}
        return steps[:-1] or steps

    def _is_goal(self, node: Node) -> bool:
        if node.role is Role.LATENT:  # A missing observation keeps its turn.
            return node.name in self._graph.given or not self._feeds[node.number]
        return node.role is Role.OBSERVED and bool(self._parents[node.number])

    def _missing(self, nodes: Iterable[Node]) -> list[Node]:
        """List these nodes and their ancestors that are not yet scheduled, parents first."""
        found, stack = set(), list(nodes)
        while stack:
            if (node := stack.pop()) not in self._done and node not in found:
                found.add(node)
                stack += self._parents[node.number]
        if len(found) < 2:
            return list(found)
        return sorted(found, key=lambda node: (self._depth[node.number], self._rank[node.number]))

    def _take(self, nodes: Iterable[Node]) -> list[Node]:
        missing = self._missing(nodes)
        self._done.update(missing)
        return [node for node in missing if node.role is Role.COMPUTED]

    def _block(self, latent: Node) -> Block:
        before, observations, outputs, ready = self._take([latent]), [], [], [latent]
        while ready:
            for child in self._children[ready.pop().number]:
                self._awaited[child.number] -= 1
                if self._awaited[child.number]:
                    continue
                if child.role is Role.OBSERVED:
                    observations.append(child)
                elif child.role is Role.COMPUTED:
                    ready.append(child)
                    if child.name in self._monitor and not self._feeds[child.number]:
                        outputs.append(child)
        return Block(before, latent, self._take(observations), observations, self._take(outputs))


def _close(steps: list[Step]) -> None:
    if steps[-1].blocks:
        steps.append(Step())
