"""Student-t errors with few degrees of freedom, however well a series' variance is known."""

from dataclasses import dataclass

from sgdlm.filter.spec import Ahead, Component
from sgdlm.filter.state import State
from sgdlm.model.shocks import Shocks


@dataclass(frozen=True)
class HeavyTails(Component):
    dof: float

    def shocks(self, shocks: Shocks, state: State, ahead: Ahead) -> Shocks:
        return shocks._replace(tail_dof=self.dof)
