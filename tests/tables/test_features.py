import itertools

import numpy as np
import polars as pl
import pytest

from siita_jax import InputError
from siita_jax.tables.modes.features import read_side
from siita_jax.tables.modes.schema import Mode, ModeReader
from siita_jax.tables.reading import Reading

KNOWN = pl.Series(["1", "2", "3", "4"])
TABLE = "title,movie,year,studio,genres\nA,1,1990,x,a|b\nB,2,NA,y,b\nC,3,2010,x,\nD,4,,,c\n"

ONE_DIRTY_CELL = "movie,x,kind\n1,about 3,a\n" + "".join(f"{n},{n}.5,b\n" for n in range(2, 13))


@pytest.fixture
def side(tmp_path):
    def read(content=TABLE, before=None, chosen=(), non_negative=False):
        (tmp_path / "movies.csv").write_text(content)
        return read_side(
            tmp_path / "movies.csv",
            "movie",
            KNOWN,
            before,
            chosen,
            Reading(),
            non_negative,
            ModeReader(Mode("id"), Reading()).read,
            None,
        )

    return read


@pytest.mark.parametrize(
    ("numbers", "kind"),
    [
        (np.arange(60) % 3, "code"),
        (np.arange(60) % 3 - 1.0, "code"),
        (np.where(np.arange(60) % 5, np.arange(60) % 4, np.nan), "code"),
        (np.arange(60) % 2, "number"),
        (np.arange(60) % 7, "number"),
        (np.arange(60) % 3 + 0.5, "number"),
        (np.arange(60) * 1e-9, "number"),
    ],
)
def test_typed_numbers_are_encoded_as_their_text_is(side, numbers, kind):
    frame = pl.DataFrame({"movie": np.arange(60), "x": numbers}, nan_to_null=True)
    typed = read_side(frame, "movie", KNOWN, None, (), Reading(), False, ModeReader(Mode("id"), Reading()).read, None)
    written = side(frame.write_csv())
    assert (typed.encoders[0].kind, typed.encoders) == (kind, written.encoders)
    np.testing.assert_array_equal(typed.matrix.toarray(), written.matrix.toarray())


def test_numbers_categories_lists_and_blanks(side):
    table = side()
    assert [encoder.kind for encoder in table.encoders] == ["name", "number", "category", "list"]
    assert table.features.to_list() == ["constant", "1", "2=x", "2=y", "3=a", "3=b", "3=c"]
    np.testing.assert_array_equal(
        table.for_rows(pl.Series(["3", "unknown", "1", "4"]), 8, constant=True).toarray(),
        [
            [1, 1, 1, 0, 0, 0, 0, 0],
            [1, 0, 0, 0, 0, 0, 0, 0],
            [1, -1, 1, 0, 0.5, 0.5, 0, 0],
            [1, 0, 0, 0, 0, 0, 1, 0],
        ],
    )
    assert "looks like a name" in table.describe()[1]
    assert side(non_negative=True).matrix.min() == 0


def test_later_rows_keep_the_encoding_and_may_bring_categories(side):
    table = side("movie,genres,studio,year\n5,d,x,2020\n1,a,z,2000\n", before=side())
    assert table.ids.to_list() == ["2", "3", "4", "5", "1"]
    assert table.features[7:].to_list() == ["2=z", "3=d"]
    np.testing.assert_array_equal(
        table.matrix.toarray()[3:], [[0, 2, 1, 0, 0, 0, 0, 0, 1], [0, 0, 0, 0, 1, 0, 0, 1, 0]]
    )


def test_columns_can_be_picked(side):
    assert side(chosen=["year:category"]).features[1:].to_list() == ["1=1990", "1=NA", "1=2010"]
    assert side(ONE_DIRTY_CELL, chosen=["kind"]).features[1:].to_list() == ["0=a", "0=b"]


def test_the_modes_name_among_the_values_is_no_header(side):
    for content in ("id,kind\n1,movie\n2,movie\n", "1,movie\n2,movie\n", "1::The Movie::a\n2::Up::a\n"):
        assert side(content).ids.to_list() == ["1", "2"]


def test_a_table_without_a_header_keeps_its_first_row(side):
    assert side("1::Up, Up::a|b\n2::Down::b\n").titles.to_list() == ["Up, Up", "Down"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("movie,x\n01,a\n02,a\n", "No id in column"),
        ("movie,x\n1,a\n1,b\n", "line 3.*listed before"),
        ("movie,x\n", "no rows"),
        ("movie,x\n1,0.5\n2,#DIV/0!\n3,1.5\n", "line 3.*not a finite number"),
        ("movie,x\n1,0.5\n2,0.5\n3,-Inf\n", "line 4.*not a finite number"),
        (ONE_DIRTY_CELL, 'line 2: "about 3".*--side_columns'),
    ],
)
def test_bad_side_tables_are_refused(side, content, message):
    with pytest.raises(InputError, match=message):
        side(content)


def test_a_list_is_split_at_the_mark_that_made_it_a_list(side):
    tags = [", ".join(own) for own in itertools.combinations(["red", "green", "blue", "pink", "grey", "teal"], 3)]
    table = "movie,tags\n" + "".join(f'{n},"{own}"\n' for n, own in enumerate([*tags, "red, blue; navy"]))
    assert sorted(side(table).categories("tags")[0]) == ["blue", "blue; navy", "green", "grey", "pink", "red", "teal"]
