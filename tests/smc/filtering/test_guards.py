"""Models with the slips that people make, against the same models without them."""

import threading

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from sgdlm import InputError, SgdlmWarning, smc
from sgdlm.errors import NumericalError
from sgdlm.smc.filtering.cloud import Settings
from sgdlm.smc.filtering.filter import new_cloud
from tests.smc.state_spaces import log_normal

Y = np.array([0.3, -0.2, np.nan, 1.5, 2.5, 0.4, 0.0, 1.0])


class Clean(smc.Model):
    def initial(self, rng, particles):
        return {"x": rng.standard_normal(particles)}

    def transition(self, rng, t, previous):
        return {"x": previous["x"] + rng.standard_normal(len(previous["x"]))}

    def log_observation(self, t, state, y):
        return log_normal(state["x"] - y, 1)

    def log_transition(self, t, previous, state):
        return log_normal(state["x"] - previous["x"], 1)


class InPlace(Clean):
    def transition(self, rng, t, previous):
        previous["x"] += rng.standard_normal(len(previous["x"]))
        return previous


class Rebinding(Clean):
    def transition(self, rng, t, previous):
        previous.update(super().transition(rng, t, previous))
        return previous


class Buffered(Clean):
    def __init__(self):
        self.x, self.density = np.empty(200), np.empty(200)

    def transition(self, rng, t, previous):
        rng.standard_normal(out=self.x)
        self.x += previous["x"]
        return {"x": self.x}

    def log_transition(self, t, previous, state):
        self.density[:] = super().log_transition(t, previous, state)
        return self.density


class Scribbling(Clean):
    def monitor(self, t, state):
        shown = {"x": state["x"].copy()}
        state["x"] *= 0
        return shown

    def log_transition(self, t, previous, state):
        state["x"] -= previous["x"]
        return log_normal(state["x"], 1)


class Dotted(Clean):
    class State(dict):
        x = property(lambda self: self["x"])

    def initial(self, rng, particles):
        return self.State(super().initial(rng, particles))

    def transition(self, rng, t, previous):
        return self.State(super().transition(rng, t, previous))

    def log_observation(self, t, state, y):
        return log_normal(state.x - y, 1)


def smoothed(model, smooth="backward"):
    return smc.particle_filter(model, Y, particles=200, smooth=smooth)


@pytest.mark.parametrize("kind", [InPlace, Rebinding, Buffered, Scribbling, Dotted])
def test_writing_to_a_state_changes_no_result(kind):
    for smooth in (None, "genealogy", "backward"):
        xr.testing.assert_equal(smoothed(kind(), smooth), smoothed(Clean(), smooth))
    kept, ahead = [], []
    for model in (kind(), Clean()):
        running = smc.Filter(model, particles=200, ess_threshold=0)
        running.run(Y[:2])
        kept.append(running.particles)
        ahead.append(running.forecast(3, draws=200))
        running.run(Y[2:])
    assert_array_equal(kept[0].state["x"], kept[1].state["x"])
    xr.testing.assert_equal(*ahead)


def test_what_a_model_and_a_caller_keep_is_left_alone():
    class Fixed(InPlace):
        start = np.zeros(50)

        def initial(self, rng, particles):
            return {"x": self.start}

        def log_observation(self, t, state, y):
            y -= 1
            return log_normal(state["x"] - y[0], 1)

    new_cloud(Fixed(), Settings(50, 0, 0, "systematic")).advance(0, y := np.ones((3, 2)))
    assert not Fixed.start.any() and (y == 1).all()


def test_a_change_by_log_observation_is_discarded_aloud():
    class Residual(Clean):
        def log_observation(self, t, state, y):
            state["x"] -= y
            return log_normal(state["x"], 1)

    with pytest.warns(SgdlmWarning, match="log_observation changes the state"):
        xr.testing.assert_equal(smoothed(Residual()), smoothed(Clean()))


@pytest.mark.parametrize("method", ["log_observation", "log_transition", "step"])
@pytest.mark.parametrize("slip", [np.sum, np.mean, lambda x: x[0], lambda x: x.sum(keepdims=True)])
def test_one_density_for_all_particles_is_refused(method, slip):
    def slipping(self, *arguments):
        given = getattr(Clean, method)(self, *arguments)
        return (given[0], slip(given[1])) if method == "step" else slip(given)

    with pytest.raises(InputError, match=rf"`{method}` gave one log density.*\.sum\(\)"):
        smoothed(type("Slip", (Clean,), {method: slipping})())


def test_a_density_that_is_truly_shared_is_taken():
    class Unrelated(Clean):
        calls = 0

        def log_observation(self, t, state, y):
            self.calls += 1
            return log_normal(y, 1)

        def log_transition(self, t, previous, state):
            return 0.0

    model = Unrelated()
    assert smoothed(model).log_likelihood == pytest.approx(np.nansum(log_normal(Y, 1)))
    assert model.calls == 7
    model.lock = threading.Lock()  # It cannot be copied, so it cannot be tried.
    with pytest.warns(SgdlmWarning, match="np.full") as caught:
        smoothed(model)
    assert len(caught) == 1


class Spoilt(Clean):
    def __init__(self, bad, rows):
        self.bad, self.rows = bad, rows

    def log_observation(self, t, state, y):
        densities = super().log_observation(t, state, y)
        if t in self.rows:
            densities[self.rows[t]] = self.bad
        return densities


@pytest.mark.parametrize("smooth", [None, "backward"])
def test_nan_weights_count_as_none_with_one_warning(smooth):
    rows, options = {1: [0, 1], 3: [1, 2], 4: [0]}, {"particles": 50, "ess_threshold": 0, "smooth": smooth}
    with pytest.warns(SgdlmWarning, match="step 1: .* so far 3, in 2 of") as caught:
        results = smc.particle_filter(Spoilt(np.nan, rows), Y, **options)
    assert len(caught) == 1
    xr.testing.assert_equal(results, smc.particle_filter(Spoilt(-np.inf, rows), Y, **options))


def test_ticks_warn_once_and_the_cloud_never():
    model = Spoilt(np.nan, {0: [3], 1: [4]})
    running, cloud = smc.Filter(model), new_cloud(model, Settings(50, 0, 0.5, "systematic"))
    with pytest.warns(SgdlmWarning, match="step 0"):
        running.update(0.0)
    running.update(0.0)
    assert cloud.fault == new_cloud(smc.LocalLevel(1, 1), Settings(50, 0, 0.5, "systematic")).fault == ""
    cloud.advance(0, Y)
    assert "NaN" in cloud.fault


@pytest.mark.parametrize(("bad", "rows"), [(np.nan, slice(None)), (np.inf, [3]), ([np.nan, np.inf], [0, 1])])
def test_all_nan_or_any_infinite_weight_is_an_error(bad, rows):
    with pytest.raises(NumericalError, match="step 1"):
        smoothed(Spoilt(bad, {1: rows}))


@pytest.mark.parametrize("model", [Clean(), smc.LocalLevel(1, 1)])
def test_multinomial_is_cutpoint(model):
    names = "multinomial", "cutpoint"
    xr.testing.assert_equal(*(smc.particle_filter(model, Y, resampling=name) for name in names))
    assert_array_equal(*(smc.resample([1, 2, 3], 50, name) for name in names))
