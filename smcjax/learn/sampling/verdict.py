"""Whether weighted draws can be trusted as the posterior."""

import numpy as np

from smcjax.core.transform import entry_names
from smcjax.learn.sampling.proposal import effective_size, normalized, tail_index
from smcjax.learn.sampling.search import MOST_MODES, MOST_NOISE, Survey
from smcjax.learn.sampling.target import Target, Weighted

_WORST_TAIL, _MOST_UNDEFINED, _MOST_OFF = 0.7, 0.01, 0.02


def doubt(target: Target, survey: Survey, draws: Weighted, wanted: int) -> str | None:
    """The status, unless the posterior has been covered."""
    method, series = target.objective.method, target.objective.series
    if len(survey.endless):
        places = target.point.entry[target.point.active][survey.endless]
        names = ", ".join(np.array(entry_names(target.anchor))[places])
        return (
            f"improper: the posterior does not fall off along {names}, so its integral is infinite "
            f"or out of reach. Give a proper prior with lighter tails, or hold that with `fixed`."
        )
    if own := method.doubt(target.anchor, series):
        return f"unreliable: {own}"
    if (off := normalized(draws.log_weights) @ draws.is_off) > _MOST_OFF:
        worst = target.model_at(
            draws.entries[draws.is_off][draws.log_weights[draws.is_off].argmax()]
        )
        cause = method.doubt(worst, series) or (
            "The proposal misses a mode of the states. Use "
            'method=smc.Particles(proposal="bootstrap").'
            if method.is_random
            else "Use method=smc.Particles()."
        )
        return f"unreliable: the likelihood is off in {off:.0%} of the posterior. {cause}"
    if (undefined := draws.is_undefined.mean()) > _MOST_UNDEFINED:
        return (
            f"unreliable: the likelihood is NaN or infinite at {undefined:.0%} of the draws. "
            f"Make the prior zero where the model is not defined, or turn on jax_enable_x64."
        )
    worth, tail = effective_size(draws.log_weights), tail_index(draws.log_weights)
    if len(survey.modes) > MOST_MODES:
        found = "the posterior has too many modes"
    elif worth >= wanted and tail <= _WORST_TAIL:
        return None
    elif survey.noise > MOST_NOISE:
        return (
            f"noise too high: the log-likelihood's variance is {survey.noise:.2g}. Raise "
            f"num_particles."
        )
    else:
        found = f"the draws are worth {worth:.0f}, and their weights' tail index is {tail:.2f}"
    return (
        f"not covered: {found}. Hold some parameters with `fixed`, narrow the prior, or run NUTS "
        f"on smc.unconstrain."
    )
