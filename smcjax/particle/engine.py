"""`Particles`, which hands a model to the form of the method that serves it."""

import dataclasses
from typing import Self

from smcjax.core.model import Model
from smcjax.core.series import Series
from smcjax.core.steps import signature
from smcjax.core.traits import example_step
from smcjax.gaussian import noise
from smcjax.gaussian.rank import may_hide_zeros, noise_free
from smcjax.particle import choice
from smcjax.particle.noise_free import proposal
from smcjax.particle.noise_free.lines import CountingLines, has_fixed_part
from smcjax.particle.noise_free.method import InDisturbances
from smcjax.particle.rao_blackwell import mixture, switching
from smcjax.particle.simulated import Simulated
from smcjax.particle.verbs import ParticleMethod

_FORMS = {switching.NAME: switching.RaoBlackwellized, mixture.NAME: mixture.MixtureKalman}


@dataclasses.dataclass(frozen=True)
class Particles(ParticleMethod):
    """Sequential Monte Carlo, for any model. `docs/particles.md` compares the options.

    Args:
        num_particles: by default 1024, and `fit` chooses its own.
        proposal: `"auto"`, `"bootstrap"`, `"model"`, `"optimal"`, `"laplace"`,
            `"disturbance"`, `"rao-blackwell"` or `"mixture-kalman"`.
        resampling: `"stratified"`, `"systematic"`, `"residual"` or `"multinomial"`.
        smoother: `"auto"`, `"pairwise"`, `"backward"`, `"rejection"`, `"mcmc"`, `"genealogy"`,
            `"fixed-lag"`, `"hurzeler-kunsch"` or `"conditional"`.
        threshold: resample when the effective sample size is below this share of the particles.
        auxiliary: choose ancestors with a look at the next observation.
        marginal: weigh each particle against all possible ancestors, in O(N²).
        lag: the steps that `"fixed-lag"` and `"mixture-kalman"` wait.
        num_sweeps: the sweeps that `"conditional"` discards.
    """

    def specialized(self, model: Model) -> ParticleMethod:
        """`"auto"` follows the model's default method, unless other options rule that out."""
        name = self.proposal
        if name == "auto":
            name = getattr(model.default_method(), "proposal", name)
        if name not in _FORMS or (self.proposal == "auto" and not _FORMS[name].allows(self)):
            return self
        return self._as(_FORMS[name], proposal=name)

    def adapted(self, model: Model, series: Series) -> ParticleMethod:
        """A state with a noise-free or diffuse part is drawn by its disturbances, if it can be."""
        if signature(model, series.one().inputs).is_simulated:
            return self._as(Simulated)
        is_free = self.proposal == "auto" and InDisturbances.allows(self)
        if self.proposal == proposal.NAME or (is_free and _needs_disturbances(model, series)):
            counts = self.proposal == proposal.NAME or noise_free(model, series).later
            return self._as(InDisturbances, proposal="auto", _counts=counts)
        if has_fixed_part(example_step(model, series.one().inputs)):
            return self._as(CountingLines)
        return self

    def for_gradient(self, model: Model, series: Series) -> Self:
        is_free = self.proposal == "auto" and InDisturbances.allows(self)
        if is_free and not choice.proposes(model) and may_hide_zeros(model, series):
            return self._with(_if_noise_free=self._as(InDisturbances))
        return self


def _needs_disturbances(model: Model, series: Series) -> bool:
    """After a known first state, backward smoothing is the safer unless the moves are affine."""
    first, later = noise_free(model, series)
    if not (first or later) or choice.proposes(model):
        return False
    form = noise.noise_form(example_step(model, series.one().inputs))
    return form.obstacle is None and (later or form.is_affine or any(form.is_diffuse))
