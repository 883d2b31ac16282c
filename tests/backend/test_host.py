"""The host's NumPy and blocked kernels against the same code in a program."""

import ast
import functools
from pathlib import Path

import jax
import numpy as np
import pytest
import threadpoolctl

import siita_jax as sj
from siita_jax.algebra import kalman
from siita_jax.backend import arrays, compilation, grids, kernels, keys, scans, tensors, threads
from siita_jax.backend.arrays import hosted, take
from siita_jax.backend.entries import Window


def weighted_rows(table, chunk):
    return (chunk.weights * chunk.values)[:, None] * take(table, chunk.indices[1])


@pytest.mark.parametrize("run", [hosted, jax.jit])
@pytest.mark.parametrize(("rows", "count"), [(1, 5), (2500, 100_000), (3000, 40)])
def test_segment_sums_cross_blocks_of_rows_and_of_entries(run, rows, count):
    random = np.random.default_rng(0)
    own, other = (random.random(count) ** 4 * rows).astype(int), random.integers(0, 70_000, count)
    table, (values, weights) = random.random((70_000, 3)), random.random((2, count))
    expected = np.zeros((rows, 3))
    np.add.at(expected, own[2:-1], ((values * weights)[:, None] * table[other])[2:-1])

    def sums(window, table):
        return kernels.Segments.of(window, rows).sum(functools.partial(weighted_rows, table))

    found = run(sums)(Window(sj.Entries((own, other), values, weights), 2, count - 1, count, 256), table)
    np.testing.assert_allclose(found, expected, rtol=1e-4)


def scaled_and_summed(table, factors):
    return table * factors[:, None], table.sum(1)


@pytest.mark.parametrize(("capacity", "count"), [(1, 1), (33, 33), (128, 70), (1000, 997)])
def test_blocks_of_rows_cover_a_table(capacity, count):
    table, factors = np.random.default_rng(0).random((capacity, 3)), np.linspace(1, 2, capacity)

    def by_blocks(table, factors):
        scaled, sums = kernels.by_rows(functools.partial(scaled_and_summed), count, 4, table, factors)
        return scaled[:count], sums[:count]

    for found, expected in zip(hosted(by_blocks)(table, factors), scaled_and_summed(table, factors)):
        np.testing.assert_allclose(found, expected[:count], 1e-5)


@pytest.mark.parametrize("run", [hosted, jax.jit])
def test_a_long_sum_keeps_its_digits(run):
    entries = sj.Entries((np.zeros(2**21, int),) * 2, np.full(2**21, 0.1))

    def total(window, table):
        return kernels.Segments.of(window, 1).sum(functools.partial(weighted_rows, table))

    assert float(run(total)(Window(entries, 0, 2**21, 2**21, 1024), np.ones((1, 1)))[0, 0]) == pytest.approx(
        2**21 / 10, 1e-3
    )


@pytest.mark.parametrize("run", [hosted, jax.jit])
@pytest.mark.parametrize(("shape", "count"), [((7, 5), 20), ((300, 200), 50_000), ((900, 700), 70_000), ((3, 4), 0)])
def test_a_grid_and_its_transpose_multiply_as_dense_matrices_do(run, shape, count):
    random = np.random.default_rng(0)
    row, column = np.divmod(random.choice(np.prod(shape), count + 2), shape[1])
    values, tables = random.random((2, count + 2)), (random.random((shape[1], 1, 3)), random.random((shape[0], 2, 3)))
    dense = np.zeros((2, *shape))
    np.add.at(dense, (slice(None), row[:count], column[:count]), values[:, :count])
    values[:, count:] = np.nan

    def products(window, values, tables):
        return [grid.times(values, table) for grid, table in zip(grids.grid_and_transpose(window, *shape), tables)]

    found = run(products)(
        Window(sj.Entries((row, column), np.ones(count + 2)), 0, count, count + 2, 256), values, tables
    )
    np.testing.assert_allclose(found[0], np.einsum("krc,cw->rkw", dense, tables[0][:, 0]), rtol=1e-4)
    np.testing.assert_allclose(found[1], np.einsum("krc,rkw->ckw", dense, tables[1]), rtol=1e-4)


@pytest.mark.parametrize("lengths", [[1], [9000, 1, 7383, 5, 16_000], [3, 9000, 60_000, 2]])
def test_blocks_of_chains_give_what_one_program_gives(lengths):
    count = sum(lengths)
    starts = np.isin(np.arange(count + 3), np.cumsum([0, *lengths]))
    decay, precision, value = np.random.default_rng(0).uniform(0.1, 0.9, (3, count + 3))
    links = kalman.Links(decay * ~starts, 0 * decay, 1 - (decay * ~starts) ** 2)

    def smoothed(starts, *columns):
        return scans.SegmentedScan.of(starts, count).per_position(functools.partial(kalman.leave_each_out), *columns)

    blocked, whole = (np.array(run(smoothed)(starts, links, precision, value)) for run in (hosted, jax.jit))
    np.testing.assert_allclose(blocked[:, :count], whole[:, :count], atol=1e-5)


@pytest.mark.parametrize("name", ["add_rows", "set_rows", "overwrite_rows", "raise_rows"])
@pytest.mark.parametrize("row", [1, [1, -2]])
def test_rows_past_the_end_are_padding_and_the_callers_table_is_kept(name, row):
    table, values = (np.multiply.outer(column, row).astype(np.float32) for column in ([5, 1, 2], [7, 8, 3, 6]))
    rows = np.int32([2, 3, 0, 9])
    function = getattr(arrays, name)
    np.testing.assert_array_equal(hosted(function)(table, rows, values), jax.jit(function)(table, rows, values))
    np.testing.assert_array_equal(table, np.multiply.outer([5, 1, 2], row))


def test_code_on_xp_changes_no_array_in_place():
    for path in Path(sj.__file__).parent.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text())))
        if any(isinstance(node, ast.alias) and node.name == "xp" for node in nodes):
            assert not [f"{path}:{node.lineno}" for node in nodes if isinstance(node, ast.AugAssign)]


def test_a_jit_is_noticed_even_if_it_passes_only_constants():
    seen = []
    jax.jit(lambda: seen.append(compilation.is_tracing()))()
    assert (seen, compilation.is_tracing()) == ([True], False)


def test_a_withdrawn_compiler_option_leaves_the_others():
    wanted = compilation._CPU_OPTIONS
    assert compilation._accepted(wanted | {"xla_withdrawn": True}) == compilation._accepted(wanted) != {}


@pytest.mark.parametrize("method", ["bayesian", "temporal"])
def test_a_model_of_one_component_fits_constant_series(method):
    table = {"id": np.arange(60) % 3, "time": np.arange(60) // 3, "y": np.arange(60) % 3 + 0.5}
    model = sj.Model.fit(table, ["id", "time:step"], "y", method=method, rank=1)
    np.testing.assert_allclose(model.predict(table, interval=0.9)["prediction"], table["y"], atol=0.1)


@pytest.mark.parametrize("modes", [["user", "item"], ["user", "item", "day:step"]])
def test_a_growing_model_compiles_nothing_until_its_tables_double(modes):
    def day(number):
        random = np.random.default_rng(number)
        user, item = random.integers(0, 1030 + 30 * number, (2, 9000))
        return {"user": user, "item": item, "day": np.full(9000, number), "y": random.normal(size=9000)}

    def few(number):
        return {name: column[:99] for name, column in day(number).items()}

    model, compiled = sj.Model.fit(day(1), modes, "y", effort=0.1), []
    model.update(day(2)).predict(day(2))  # The filter starts here.
    model.update(few(2), force=True)  # Few rows have a size of their own.

    def count(event, seconds, **_):
        compiled.extend([event] * ("compile" in event))

    jax.monitoring.register_event_duration_secs_listener(count)
    try:
        for number in (3, 10, 30):
            model.update(day(number)).predict(day(number))
        model.update(few(33))
        assert not compiled
        jax.jit(lambda x: x + 1)(0)
        assert compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(count)


@pytest.mark.parametrize("run", [hosted, jax.jit])
def test_a_decay_keeps_its_digits_however_small_or_large(run):
    exponents = np.array([0, 1e-12, 1e-6, 0.3, 5, 1e9])
    np.testing.assert_allclose(run(arrays.decayed)(exponents), -np.expm1(-exponents), rtol=1e-5)


@pytest.mark.parametrize("run", [hosted, jax.jit])
def test_sorted_rows_may_skip_repeat_and_pass_the_end(run):
    table, rows = np.arange(10.0).reshape(5, 2), np.array([1, 1, 3, 5, 5])
    np.testing.assert_array_equal(run(arrays.sorted_take)(table, rows), table[[1, 1, 3, 4, 4]])


@pytest.mark.parametrize("run", [hosted, jax.jit])
def test_pooling_equal_keys_keeps_a_weighted_sum(run):
    gaps, terms = np.array([3.0, 1, 3, 0, 1]), np.random.default_rng(0).random((5, 2))
    pooled_gaps, pooled_terms = run(keys.pooled)(gaps, terms)
    np.testing.assert_allclose(np.cos(pooled_gaps) @ pooled_terms, np.cos(gaps) @ terms, atol=1e-5)


@pytest.mark.parametrize("run", [hosted, jax.jit])
@pytest.mark.parametrize("size", [12, 900])  # The host multiplies the first densely.
def test_a_product_at_a_grids_cells(run, size):
    random = np.random.default_rng(0)
    (rows, columns), (left, right) = random.integers(0, size, (2, 100)), random.random((2, size, 3))

    def products(window, left, right):
        grid, transposed = grids.grid_and_transpose(window, size, size)
        return grid.at_cells(left, right, 90)[:90], transposed.at_cells(right, left, 90)[:90]

    for found in run(products)(Window(sj.Entries((rows, columns), np.ones(100)), 0, 90, 100, 256), left, right):
        np.testing.assert_allclose(found, (left @ right.T)[rows, columns][:90], rtol=1e-5)


@pytest.mark.parametrize(
    ("shape", "count"), [((9, 8, 7), 300), ((60, 50), 150), ((3000, 1, 900), 70_000), ((40, 30, 20), 100)]
)
def test_a_pattern_has_the_dense_tensors_values_and_sums_however_full_it_is(shape, count):
    random = np.random.default_rng(0)
    cells, weights = random.integers(0, shape, (count, len(shape)), np.int32), random.random(count, np.float32)
    factors = [random.random((rows, 3), np.float32) for rows in shape]
    gathered = np.array([factor[rows] for factor, rows in zip(factors, cells.T)])

    def products(window):
        pattern = tensors.Pattern.of(window, shape)
        return pattern.values(factors), [pattern.sums(weights, factors, mode) for mode in range(len(shape))]

    values, sums = hosted(products)(Window(sj.Entries(cells, weights, np.ones_like(weights)), 0, count, count, 256))
    np.testing.assert_allclose(values, gathered.prod(0).sum(1), rtol=1e-5)
    for mode, found in enumerate(sums):
        expected = np.zeros((shape[mode], 3))
        np.add.at(expected, cells[:, mode], weights[:, None] * np.delete(gathered, mode, 0).prod(0))
        np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_blas_gets_its_threads_back_when_the_last_caller_leaves():
    def counts():
        return {library["num_threads"] for library in threadpoolctl.threadpool_info() if library["user_api"] == "blas"}

    one_thread = threads.one_blas_thread
    with threadpoolctl.threadpool_limits(2, "blas"):
        if not (before := counts()):
            pytest.skip("NumPy's BLAS has no threads to limit")
        with one_thread():
            with one_thread():
                assert counts() == {1}
            assert counts() == {1}
        assert counts() == before
