"""Steps C to E by the method that was asked for, or by another on a day when that one fails.

The exact posterior is the naive one times |det(I−Γ)|. Step D represents it by an importance sample
(`model/importance.py`) or in closed form (`model/closed_form.py`). Step E finds the independent normal/gammas
nearest to it (`model/variational.py`).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from sgdlm.engines.base import Engine, ImportanceTask
from sgdlm.engines.cpu.gradient import determinant
from sgdlm.engines.plan import Plan
from sgdlm.engines.streams import Stream
from sgdlm.errors import NumericalError
from sgdlm.model import closed_form
from sgdlm.model.arrays import Floats
from sgdlm.model.closed_form import Determinant
from sgdlm.model.constants import COLLAPSED_SHARE
from sgdlm.model.dlm import NormalGamma, Observation, update
from sgdlm.model.importance import ImportanceSums, Reference, Tally
from sgdlm.model.variational import fit_normal_gamma

Method = Literal["importance", "analytic", "none"]

# The second audit is for when the first comes near the line.
_AUDIT_DRAWS = 512, 4096
# At this share of sign changes the closed form's E|det| is off by up to one percent.
_TOLERATED_FLIPS = 0.02
_DRAWS_PER_STATE = 3


@dataclass(frozen=True, eq=False)
class NaivePosterior:
    """Step C: each series updated as if it stood alone, and the means to draw from that."""

    prior: NormalGamma
    observation: Observation
    plan: Plan
    engine: Engine
    stream: Stream

    @cached_property
    def belief(self) -> NormalGamma:
        return update(self.prior, self.observation)

    @cached_property
    def determinant(self) -> Determinant:
        return determinant(self.plan, self.plan.graph.coefficients(self.belief.mean))

    @cached_property
    def recoupled(self) -> tuple[NormalGamma, Floats]:
        """The closed form's posterior, and each series' share of the weights' variance."""
        return closed_form.recouple(self.belief, self.determinant.sensitivity)

    def sample(self, draws: int) -> ImportanceSums:
        reference = Reference(self.determinant.log, self.determinant.sign)
        task = ImportanceTask(self.prior, self.observation, reference, self.stream)
        sums = self.engine.importance_sums(self.plan, task, range(draws))
        if better := sums.better_reference():
            return self.engine.importance_sums(self.plan, replace(task, reference=better), range(draws))
        return sums


class Diagnostics(NamedTuple):
    method: Method  # the one that served
    log_det: float  # log E|det(I−Γ)|, the determinant's part of the log score
    ess: float = np.nan
    entropy: float = np.nan
    sign_flips: float = np.nan
    trouble: str = ""


class JointPosterior(NamedTuple):
    """Sums over an importance sample, or, where none is needed, the limit of their fit."""

    summary: ImportanceSums | NormalGamma
    diagnostics: Diagnostics


class Posterior(NamedTuple):
    belief: NormalGamma  # the paper's (m, C, n, s)
    diagnostics: Diagnostics


def recouple(naive: NaivePosterior, method: Method, draws: int) -> JointPosterior:
    """Step D."""
    if method == "none":
        return JointPosterior(naive.belief, Diagnostics("none", naive.determinant.log))
    if naive.plan.acyclic:  # Every weight is one, and the naive posterior is exact.
        ess = draws if method == "importance" else np.nan
        return JointPosterior(naive.belief, Diagnostics(method, 0.0, ess, 0.0, 0.0))
    if method == "importance":
        return _by_importance(naive, draws)
    fallback = "the determinant's sign is uncertain, so importance sampling replaced the closed form"
    return _in_closed_form(naive) or _by_importance(naive, draws, fallback)


def decouple(naive: NaivePosterior, joint: JointPosterior) -> Posterior:
    """Step E. A sample that has collapsed gives way to the closed form, if that holds."""
    sums, diagnostics = joint
    if isinstance(sums, NormalGamma):
        return Posterior(sums, diagnostics)
    fitted = _fit(naive.belief, sums)
    if fitted and sums.ess >= COLLAPSED_SHARE * sums.total(Tally.DRAWS):
        return Posterior(fitted, diagnostics)

    def instead(belief: NormalGamma, method: Method, remedy: str) -> Posterior:
        trouble = f"the effective sample size collapsed{remedy}"
        return Posterior(belief, diagnostics._replace(method=method, trouble=trouble))

    exact, variances = naive.recoupled
    if variances.max() < 1 and sums.sign_flips <= _TOLERATED_FLIPS:
        return instead(exact, "analytic", ", so the closed form served")
    if fitted:
        return instead(fitted, "importance", "")
    return instead(naive.belief, "none", ", so the day was not recoupled")


def _by_importance(naive: NaivePosterior, draws: int, trouble: str = "") -> JointPosterior:
    sums = naive.sample(draws)
    log_det = sums.log_mean_absolute_det(naive.determinant.log)
    return JointPosterior(
        sums, Diagnostics("importance", log_det, sums.ess, sums.entropy, sums.sign_flips, trouble)
    )


def _in_closed_form(naive: NaivePosterior) -> JointPosterior | None:
    posterior, variances = naive.recoupled
    if variances.max() >= 1:
        return None
    flips = naive.sample(_AUDIT_DRAWS[0]).sign_flips if _sign_in_doubt(naive, variances) else np.nan
    if flips > _TOLERATED_FLIPS / 4:
        flips = naive.sample(_AUDIT_DRAWS[1]).sign_flips
    if flips > _TOLERATED_FLIPS:
        return None
    return JointPosterior(posterior, Diagnostics("analytic", naive.determinant.log, sign_flips=flips))


def _sign_in_doubt(naive: NaivePosterior, variances: Floats) -> bool:
    """Whether draws might change the determinant's sign, from each series' share of the weights' variance.

    Many small factors multiply to a positive number. A change of sign needs much variance, or variance in
    one place: in a few series, or in one nearly singular direction that many share.
    """
    variances = _student_variance(variances, naive.belief.dof)
    concentrated = max(np.sort(shares)[-8:].sum() for shares in (variances, _cycle_variances(naive)))
    if variances.sum() > 1 or concentrated > 0.08:
        return True
    if variances.sum() < 0.1:
        return False
    # Shrinking Γ a little changes the gradient much only along nearly singular directions.
    shrunk = determinant(naive.plan, 0.95 * naive.plan.graph.coefficients(naive.belief.mean))
    change = shrunk.sensitivity - naive.determinant.sensitivity
    return bool(closed_form.recouple(naive.belief, change)[1].sum() > 0.01)


def _cycle_variances(naive: NaivePosterior) -> Floats:
    """Each series' share of the variance that b′Cb leaves out: products of errors all round a cycle.

    With V the coefficients' variances, these are the diagonal of V + V² + … = V(I−V)⁻¹.
    """
    scales = naive.plan.graph.coefficients(naive.belief.diagonal)
    variances = _student_variance(scales, naive.belief.dof[:, None])
    return np.abs(np.vecdot(variances, determinant(naive.plan, variances).sensitivity))


def _student_variance(spread: Floats, dof: Floats) -> Floats:
    """Return the variance of Student's t with that squared scale. One that hardly exists counts as large."""
    return spread * dof / np.maximum(dof - 2, 0.5)


def _fit(naive: NormalGamma, sums: ImportanceSums) -> NormalGamma | None:
    """None if the sample is too small to fit."""
    if sums.ess < _DRAWS_PER_STATE * (naive.mean.shape[1] + 2):
        return None
    try:
        return fit_normal_gamma(naive, sums)
    except NumericalError:
        return None
