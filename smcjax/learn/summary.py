"""The text of a fit's summary."""

import math
import textwrap
from typing import Any

import numpy as np

from smcjax.core.leaves import named_leaves

_MOST_ROWS, _WIDTH = 60, 88


def describe(fit: Any) -> str:
    error = fit.log_likelihood_error
    noise = f" ± {error:.2f}" if error > 0 else ""
    has_prior = fit._state._objective.log_prior is not None
    facts = {
        "model": type(fit.model).__name__ + (", at its posterior mode" if has_prior else ""),
        "method": fit._method,
        "observations": fit.num_observations,
        "log-likelihood": f"{fit.log_likelihood:.{2 if noise else 4}f}{noise}",
        "AIC, BIC": f"{fit.aic:.2f}, {fit.bic:.2f} ({fit.num_parameters} free parameters)",
        "iterations": len(fit.history),
        "status": fit.status,
    }
    header = [
        textwrap.fill(f"{name:<16}{value}", _WIDTH, subsequent_indent=16 * " ")
        for name, value in facts.items()
    ]
    notes = [textwrap.fill(note, _WIDTH) for note in fit._notes]
    return "\n\n".join(["\n".join(header), _table(fit), *notes])


def _table(fit: Any) -> str:
    leaves, held = [a for a in named_leaves(fit.model) if a.fitted], fit._state._objective.held
    values = np.concatenate([np.ravel(np.asarray(leaf.value)) for leaf in leaves])
    is_held = np.concatenate([held[leaf.name].ravel() for leaf in leaves])
    columns = {"std error": np.diag(fit.covariance)}
    if fit._state._objective.method.is_random:
        columns["Monte Carlo"] = fit._monte_carlo_variance
    shown = np.flatnonzero(~is_held | (len(values) <= _MOST_ROWS))
    rows = [["", "estimate", *columns]]
    for i in shown[:_MOST_ROWS]:
        errors = [math.sqrt(abs(variances[i])) for variances in columns.values()]
        cells = ["fixed" if is_held[i] else "-" if math.isnan(e) else f"{e:.3g}" for e in errors]
        rows.append([fit.names[i], f"{values[i]:.{_digits(values[i], errors[0])}g}", *cells])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
        for name, *cells in rows
    ]
    if len(shown) > _MOST_ROWS:
        lines.append(f"and {len(shown) - _MOST_ROWS} more")
    return "\n".join(lines)


def _digits(value: float, error: float) -> int:
    """Enough to show two digits of the standard error."""
    if not (error > 0 and value != 0):
        return 5
    return min(max(math.ceil(math.log10(abs(value) / error)) + 3, 4), 10)
