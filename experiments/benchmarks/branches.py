"""How often a stream's program decides something at run time, with an accelerator's settings. It is run on the CPU."""

import collections
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import jax
from jax import lax

import siita_jax as sj
from experiments import report
from siita_jax.backend.compilation import targeting

_NOTE = """\
A GPU may have to wait for its host whenever a program tests the condition of a loop whose length is not known, or
takes a branch. These are the counts for one `run_stream` of {name} in its {steps} multi-aspect steps, with its
features. They say nothing of a GPU's time."""


def decisions(action: Callable[[], Any]) -> tuple[int, int]:
    """The loop tests and the branches in the programs that `action` traces and runs."""
    counts: collections.Counter[str] = collections.Counter()
    fori_loop, while_loop, cond = lax.fori_loop, lax.while_loop, lax.cond

    def count(name: str, number: Any) -> None:
        jax.debug.callback(lambda found: counts.update({name: int(found)}), number)

    def counted_fori_loop(lower: Any, upper: Any, *rest: Any, **more: Any) -> Any:
        if isinstance(upper, jax.core.Tracer):
            count("tests", upper - lower + 1)
        return fori_loop(lower, upper, *rest, **more)

    def counted_while_loop(condition: Any, body: Any, carry: Any) -> Any:
        count("tests", 1)
        return while_loop(condition, lambda now: (count("tests", 1), body(now))[1], carry)  # type: ignore[func-returns-value]

    def counted_cond(*arguments: Any) -> Any:
        count("branches", 1)
        return cond(*arguments)

    with mock.patch.multiple(lax, fori_loop=counted_fori_loop, while_loop=counted_while_loop, cond=counted_cond):
        jax.block_until_ready(action())
        jax.effects_barrier()
    return counts["tests"], counts["branches"]


def run(out: Path, scratch: Path, quick: bool) -> list[str]:
    data, rows = sj.load_dataset("synthetic" if quick else "ml-100k"), []
    stream = sj.Stream.from_labels(sj.Entries(data.indices, data.values), data.steps("multi_aspect"))
    constructors: dict[str, Callable[[], sj.Learner]] = {"siita": sj.siita, "bayesian": sj.bayesian_siita}
    for name, constructor in constructors.items():
        for platform in ("cpu", "cuda"):
            with targeting(platform):
                state = (learner := constructor()).init(jax.random.key(0), data.shape, data.side)
                found = decisions(functools.partial(sj.run_stream, learner, state, stream, data.side))
            rows.append([name, platform, *(f"{count:,}" for count in found)])
    table = report.table(["Learner", "Settings of", "Loop tests", "Branches"], rows)
    return ["# Decisions at run time", _NOTE.format(name=data.name, steps=stream.steps), table]
