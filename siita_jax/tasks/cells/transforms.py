"""Whether to learn cells as they are, as logs, or on a scale for each id of one mode."""

from dataclasses import replace

from siita_jax.learners.kinds import Kind
from siita_jax.learners.observations import Observations
from siita_jax.learners.scales import Scales, mode_of_units
from siita_jax.tasks.encoding import Encoding
from siita_jax.tasks.task import Task
from siita_jax.tasks.transforms import as_logs, skew, some

_SKEWED = 1.0  # Logs are tried above this skew.


def units_mode(task: Task, kind: Kind, given: Observations) -> int | None:
    """Features could not place a new id's scale, and a pair's two modes would need the same."""
    if not task.is_scale_free or task.kind.is_chance or task.kind.offset:
        return None
    modes = {n for n, mode in enumerate(task.schema.modes) if mode.is_plain and not mode.side}
    return mode_of_units(given.indices, kind.numbers(given.values), sorted(modes - set(task.schema.pair)))


def scaled(kind: Kind, mode: int | None, given: Observations) -> Kind:
    scales = Scales() if mode is None else Scales(mode).extended(given.indices, kind.numbers(given.values))
    return replace(kind, scales=scales)


def candidates(task: Task, given: Observations) -> list[Kind]:
    """The likeliest first. Spreads may differ because factors multiply, so the unscaled values compete too."""
    plain = replace(task.kind, transform="none", unit=1.0, knots=(), scales=Scales())
    are_amounts = task.is_scale_free and not plain.offset and plain.name in ("count", "positive")
    is_skewed = are_amounts and skew(values := some(given.values)) > _SKEWED
    kinds = [as_logs(plain, values), plain] if is_skewed else [plain]
    if (mode := units_mode(task, kinds[0], given)) is None:
        return kinds
    *logs, standard = (scaled(own, mode, given) for own in kinds)
    stays_skewed = skew(some(Encoding(standard, task.axes).encoded(given).values)) > _SKEWED
    return [*logs * stays_skewed, standard, replace(kinds[0], scales=Scales(mode))]
