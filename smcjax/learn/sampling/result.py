"""What `sample_parameters` returns."""

import dataclasses
import importlib
import textwrap
import warnings
from typing import Any

import jax
import numpy as np
from scipy import special

from smcjax.core.frames import require_pandas
from smcjax.core.leaves import named_leaves
from smcjax.core.table import Table
from smcjax.core.transform import entry_names
from smcjax.learn.sampling.proposal import effective_size, normalized
from smcjax.learn.sampling.target import Target, Weighted

_ONE_LABELLING = (
    "converged: if the prior treats K states alike and they are well apart, the draws keep one "
    "labelling of them. Then add log K! to the evidence."
)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Draws:
    """The result of `sample_parameters`. `docs/posterior.md` explains each status.

    Attributes:
        model: a model whose every leaf has the equally weighted draws on its first axis.
        log_evidence: log p(y), if the prior integrates to 1.
        log_evidence_error: its Monte Carlo standard error.
        effective_sample_size: the independent draws that the weighted ones were worth.
    """

    model: Any
    log_evidence: float
    log_evidence_error: float
    effective_sample_size: float
    converged: bool
    status: str
    _columns: dict[str, np.ndarray]

    @staticmethod
    def _of(target: Target, draws: Weighted, count: int, doubt: str | None) -> "Draws":
        log_weights, values = draws.log_weights, draws.entries
        worth, random, anchor = effective_size(log_weights), target.random, target.anchor
        total = np.nan_to_num(normalized(log_weights)).cumsum()
        strata = (np.arange(count) + random.random()) / count * total[-1]
        chosen = values[random.permutation(total.searchsorted(strata))]
        is_free = ~target.objective.held.of_entries(anchor)
        columns = zip(
            np.array(entry_names(anchor))[is_free].tolist(), chosen.T[is_free], strict=True
        )
        if doubt:
            warnings.warn(f"The draws are not to be trusted. {doubt}", stacklevel=3)
        is_improper = doubt is not None and doubt.startswith("improper")
        evidence = special.logsumexp(log_weights) - np.log(len(log_weights))
        return Draws(
            model=target.model_at(chosen),
            log_evidence=np.nan if is_improper else float(evidence),
            log_evidence_error=np.nan
            if is_improper or not worth
            else max(1 / worth - 1 / len(values), 0) ** 0.5,
            effective_sample_size=worth,
            converged=doubt is None,
            status=doubt or (_ONE_LABELLING if target.has_labels else "converged"),
            _columns=dict(columns),
        )

    def summary(self) -> str:
        """The mean, standard deviation and quantiles of each free entry, with the status."""
        values = np.array(list(self._columns.values()))
        columns = {"mean": values.mean(axis=1), "std": values.std(axis=1)}
        columns |= {f"{100 * p:g}%": np.quantile(values, p, axis=1) for p in (0.025, 0.5, 0.975)}
        facts = {
            "model": type(self.model).__name__,
            "draws": f"{values.shape[1]:,}, worth {self.effective_sample_size:,.0f}",
            "log evidence": f"{self.log_evidence:.3f} ± {self.log_evidence_error:.3f}",
            "status": self.status,
        }
        lines = [
            textwrap.fill(f"{a:<16}{b}", 88, subsequent_indent=16 * " ") for a, b in facts.items()
        ]
        return "\n".join([*lines, "", repr(Table(tuple(self._columns), columns))])

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each draw, and a column for each free entry."""
        return require_pandas().DataFrame(self._columns).rename_axis("draw")

    def to_arviz(self) -> Any:
        """The free parameters as one chain, in the container of the installed ArviZ."""
        try:
            arviz = importlib.import_module("arviz")
        except ImportError as error:
            raise ImportError(
                "to_arviz needs ArviZ. Install it with `pip install arviz`."
            ) from error
        free = {name.partition("[")[0] for name in self._columns}
        names = [leaf.name for leaf in named_leaves(jax.tree.map(lambda a: a[0], self.model))]
        pairs = zip(names, jax.tree.leaves(self.model), strict=True)
        posterior = {name: np.asarray(a)[None] for name, a in pairs if name in free}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=posterior)
        return arviz.from_dict({"posterior": posterior})

    def __repr__(self) -> str:
        return self.summary()
