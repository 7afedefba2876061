"""Steps C to E by the method that was asked for, or by another on a day when that one fails."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sgdlm.config import Recouple
from sgdlm.engines.base import Engine, ImportanceTask
from sgdlm.engines.cpu.gradient import determinant
from sgdlm.engines.plan import Plan
from sgdlm.engines.streams import Stream
from sgdlm.errors import NumericalError
from sgdlm.io.schema import COLLAPSED_SHARE
from sgdlm.model import closed_form
from sgdlm.model.arrays import Floats
from sgdlm.model.closed_form import Determinant
from sgdlm.model.dlm import NormalGamma, Observation, update
from sgdlm.model.importance import ImportanceSums, Reference
from sgdlm.model.variational import fit_normal_gamma

# The second audit is for when the first comes near the line.
_AUDIT_DRAWS = 512, 4096
# At this share of sign changes the closed form's E|det| is off by up to one percent.
_TOLERATED_FLIPS = 0.02
_DRAWS_PER_STATE = 3


class Recoupled(NamedTuple):
    posterior: NormalGamma
    method: Recouple  # the one that served
    log_det: float  # log E|det(I−Γ)|, the determinant's part of the log score
    ess: float = np.nan
    entropy: float = np.nan
    sign_flips: float = np.nan
    trouble: str = ""


@dataclass(frozen=True, eq=False)
class Evidence:
    """One day's observation, and the means to learn from it."""

    prior: NormalGamma
    observation: Observation
    plan: Plan
    engine: Engine
    stream: Stream

    @cached_property
    def naive(self) -> NormalGamma:
        return update(self.prior, self.observation)

    @cached_property
    def determinant(self) -> Determinant:
        return determinant(self.plan, self.plan.graph.coefficients(self.naive.mean))

    def sample(self, draws: int) -> ImportanceSums:
        reference = Reference(self.determinant.log, self.determinant.sign)
        task = ImportanceTask(self.prior, self.observation, reference, self.stream)
        sums = self.engine.importance_sums(self.plan, task, range(draws))
        if better := sums.better_reference():
            return self.engine.importance_sums(self.plan, replace(task, reference=better), range(draws))
        return sums


def recouple(evidence: Evidence, method: Recouple, draws: int) -> Recoupled:
    if method == "none":
        return Recoupled(evidence.naive, "none", evidence.determinant.log)
    if evidence.plan.acyclic:  # Every weight is one, and the naive posterior is exact.
        return Recoupled(evidence.naive, method, 0.0, draws if method == "importance" else np.nan, 0.0, 0.0)
    if method == "importance":
        return _by_importance(evidence, draws)
    if result := _in_closed_form(evidence):
        return result
    result = _by_importance(evidence, draws)
    fallback = "the determinant's sign is uncertain, so importance sampling replaced the closed form"
    return result._replace(trouble=result.trouble or fallback)


def _in_closed_form(evidence: Evidence) -> Recoupled | None:
    posterior, variances = closed_form.recouple(evidence.naive, evidence.determinant)
    if variances.max() >= 1:
        return None
    flips = evidence.sample(_AUDIT_DRAWS[0]).sign_flips if _sign_in_doubt(evidence, variances) else np.nan
    if flips > _TOLERATED_FLIPS / 4:
        flips = evidence.sample(_AUDIT_DRAWS[1]).sign_flips
    if flips > _TOLERATED_FLIPS:
        return None
    return Recoupled(posterior, "analytic", evidence.determinant.log, sign_flips=flips)


def _sign_in_doubt(evidence: Evidence, variances: Floats) -> bool:
    """Whether draws might change the determinant's sign, from each series' share of the weights' variance.

    Many small factors multiply to a positive number. A change of sign needs much variance, or variance in
    one place: in a few series, or in one nearly singular direction that many share.
    """
    variances = variances * _inflation(evidence.naive)
    concentrated = max(np.sort(shares)[-8:].sum() for shares in (variances, _cycle_variances(evidence)))
    if variances.sum() > 1 or concentrated > 0.08:
        return True
    if variances.sum() < 0.1:
        return False
    # Shrinking Γ a little changes the gradient much only along nearly singular directions.
    shrunk = determinant(evidence.plan, 0.95 * evidence.plan.graph.coefficients(evidence.naive.mean))
    change = shrunk._replace(sensitivity=shrunk.sensitivity - evidence.determinant.sensitivity)
    return bool(closed_form.recouple(evidence.naive, change)[1].sum() > 0.01)


def _inflation(belief: NormalGamma) -> Floats:
    """From a Student-t's squared scale to its variance."""
    return belief.dof / np.maximum(belief.dof - 2, 0.5)


def _cycle_variances(evidence: Evidence) -> Floats:
    """Each series' share of the variance that b′Cb leaves out: products of errors all round a cycle.

    With V the coefficients' variances, these are the diagonal of V + V² + … = V(I−V)⁻¹.
    """
    naive = evidence.naive
    variances = (
        evidence.plan.graph.coefficients(np.einsum("jaa->ja", naive.scale)) * _inflation(naive)[:, None]
    )
    return np.abs(np.vecdot(variances, determinant(evidence.plan, variances).sensitivity))


def _by_importance(evidence: Evidence, draws: int) -> Recoupled:
    sums = evidence.sample(draws)
    record = sums.log_mean_absolute_det(evidence.determinant.log), sums.ess, sums.entropy, sums.sign_flips
    fitted = _fit(evidence.naive, sums)
    if fitted and sums.ess >= COLLAPSED_SHARE * draws:
        return Recoupled(fitted, "importance", *record)
    collapsed = "the effective sample size collapsed"
    exact, variances = closed_form.recouple(evidence.naive, evidence.determinant)
    if variances.max() < 1 and sums.sign_flips <= _TOLERATED_FLIPS:
        return Recoupled(exact, "analytic", *record, f"{collapsed}, so the closed form served")
    if fitted:
        return Recoupled(fitted, "importance", *record, collapsed)
    return Recoupled(evidence.naive, "none", *record, f"{collapsed}, so the day was not recoupled")


def _fit(naive: NormalGamma, sums: ImportanceSums) -> NormalGamma | None:
    """None if the sample is too small to fit."""
    if sums.ess < _DRAWS_PER_STATE * (naive.mean.shape[1] + 2):
        return None
    try:
        return fit_normal_gamma(naive, sums)
    except NumericalError:
        return None
