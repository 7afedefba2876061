"""Models in the BUGS language, compiled for the particle methods of `sgdlm.smc`.

Text is parsed (syntax), its loops are unrolled into nodes (unrolling), the nodes are linked into a graph
(graph), and the graph is cut into steps (ordering) that an `smc.Model` takes one by one (program).
"""

from sgdlm.smc.bugs.compiled import CompiledModel, compile, load
from sgdlm.smc.bugs.plots import plot_density, plot_summary

__all__ = ["CompiledModel", "compile", "load", "plot_density", "plot_summary"]
