import numpy as np
import pytest

from sgdlm.errors import InputError, SgdlmWarning
from sgdlm.smc.bugs.reading import read_data

NA, INF = np.nan, np.inf
BY_COLUMN, BY_ROW = [[1, 3, 5], [2, 4, 6]], [[1, 2, 3], [4, 5, 6]]


@pytest.fixture
def read(tmp_path):
    def read(text):
        (path := tmp_path / "data.json").write_bytes(text.encode())  # The content decides, not the suffix.
        return read_data(path)

    return read


TEXTS = {
    '"x" <-\r\nc(2L, -1.5e1, .5, 1.0D2, - 3, # note\r 4,)': [2, -15, 0.5, 100, -3, 4],
    "`x` = c(NA, NA_real_, NA_integer_, NaN, Inf, -Inf, TRUE, F);": [NA, NA, NA, NA, INF, -INF, 1, 0],
    "x<-c(1, 3:1, c(a = 7, 'b c' = c(-1:0)), NULL)": [1, 3, 2, 1, 7, -1, 0],
    "x <- as.integer(c(1.9, -1.9))": [1, -1],
    "x <- structure(1:6, .Dim = c(2L, 3L), .Dimnames = list(NULL, c('a', 'b)', \"c\\\"#\")))": BY_COLUMN,
    "x <- structure(c(1, 2, 3, 4, 5, 6), dim = 2:3)": BY_COLUMN,
    "x <- structure(.Data = 1:6, .Dim = c(2, 3))": BY_COLUMN,
    "list(x = structure(1:6, .Dim = 2:3))": BY_COLUMN,
    "data <- list(x = structure(1:6, dim = 2:3))": BY_COLUMN,
    "list(x = structure(\n.Data = c(1, 2, 3, 4, 5, 6), .Dim = c(2, 3)),)": BY_ROW,
    "list(x = structure(.Data = 1:24, .Dim = c(2, 3, 4)))": np.arange(1, 25).reshape(2, 3, 4),
    "x <- array(1:8, c(2, 2, 2))": [[[1, 5], [3, 7]], [[2, 6], [4, 8]]],
    "data <- list(x = structure(.Data = c(1, 0, 0, 1), .Dim = c(2, 2)))": np.eye(2),
    "x <- structure(c(4, 5), tsp = c(1990, 1991, 1), class = 'ts', .Names = c('a', NA))": [4, 5],
    "x <- structure(c(2L, NA, 1L), .Label = c('10', '20'), class = 'factor')": [2, NA, 1],
    "structure(list(1:2), .Names = 'x', row.names = c(NA, -2L), class = 'data.frame')": [1, 2],
    "x <- matrix(1:6, 2)": BY_COLUMN,
    "list(x = matrix(1:6, ncol = 3, byrow = T))": BY_ROW,
    "x <- matrix(nrow = 2, 1:6, 3, TRUE)": BY_ROW,
    "x <- matrix(NA, 1, 2)": [[NA, NA]],
    "x <- c(matrix(1:6, 2, byrow = TRUE))": [1, 4, 2, 5, 3, 6],
    "x <- c(rep(1:2, 2), rep(3:4, each = 2), rep(5:6, c(0, 2)))": [1, 2, 1, 2, 3, 3, 4, 4, 6, 6],
    "x <- rep(1:2, length.out = 3)": [1, 2, 1],
    "x[,2] x[,1] x[ , 3]\n2 1\t3 # first\n5 4 6\nEND\n": BY_ROW,
    "x[,1] x[,2] x[,3]\n1 2\n3\n4 5\n6 END": BY_ROW,
    "x[,1,2] x[,2,1]\n1 NA\n-3 4\nEND": [[[NA, 1], [NA, NA]], [[NA, -3], [4, NA]]],
}


@pytest.mark.parametrize("text", TEXTS)
def test_values(read, text):
    np.testing.assert_array_equal(read(text)["x"], np.array(TEXTS[text], float), strict=True)


def test_several_parts_and_files(read, tmp_path):
    found = read("list(n = 2)\nlist(T = 3)\nx[] y[]\n1 2\n3 4\nEND\nk <- 5")
    expected = {"n": [2], "T": [3], "x": [1, 3], "y": [2, 4], "k": [5]}
    assert {name: values.tolist() for name, values in found.items()} == expected
    (other := tmp_path / "other").write_text(' {"z": 1}')
    assert list(read_data([tmp_path / "data.json", other])) == [*expected, "z"]
    with pytest.raises(InputError, match="z is given twice"):
        read_data([other, other])
    with pytest.warns(SgdlmWarning, match="line 3, column 1: if these are initial values"):
        read("list(n = 2)\n# Inits\nlist(mu = 0)")


@pytest.mark.parametrize(
    ("text", "column", "cause"),
    [
        ("x <- system('ls')", 6, "never run"),
        ("x <- c(1, y)", 11, "'y' is unexpected"),
        ("x <- c(1,, 2)", 10, "unexpected"),
        ("x <- c(1 2)", 10, "Write a comma"),
        ("x <- 1:3 - 1", 10, "unexpected"),
        ("x <- c(1, 2", 12, "ends early"),
        ("", 1, "ends early"),
        ("x,y", 1, "Write JSON"),
        ("x <- \u22121", 6, "minus sign"),
        ("x <- c(1, 'a')", 1, "no array of numbers"),
        ("list(1)", 6, "no name"),
        ("list(x = 1) list(x = 2)", 18, "given twice"),
        ("T <- 9; x <- 1:T", 16, "also the name of a variable"),
        ("d <- list(x = structure(.Data = 1:4, .Dim = c(2, 2)))", 15, "by column, and WinBUGS by row"),
        ("list(x = structure(.Data = 1:4, dim = c(2, 2)))", 10, "by column, and WinBUGS by row"),
        ("x <- structure(1:4, .dim = c(2, 2))", 6, "as .Dim"),
        ("x <- structure(1:5, .Dim = c(2, 2))", 6, "5 values do not fill 2 × 2"),
        ("x <- matrix(1:4, 2, by = TRUE)", 6, "do not fit matrix"),
        ("x[] y[] 1 2 3 END", 1, "3 values do not fill 2 columns"),
        ("x[] x[] 1 2 END", 5, "clashes"),
        ("x[] 1 2", 8, "END"),
        ("x <- 1:1e12", 12, "over 20,000,000"),
        ("x <- array(0, c(1e6, 1e6))", 6, "over 20,000,000"),
        ("x <- rep(1:1000, 1e6)", 6, "over 20,000,000"),
        pytest.param("x <- " + "c(" * 5000, 108, "nests more than", id="deep"),
    ],
)
def test_faults_name_their_place(read, text, column, cause):
    with pytest.raises(InputError, match=rf"data\.json, line 2, column {column}: .*{cause}"):
        read(f"# title\n{text}")


def test_blank_cells_do_not_shift_a_table(read):
    with pytest.raises(InputError, match="line 3, column 1: this row has 1 values for 2 columns"):
        read("x[] y[]\n1 2\n3\n4\nEND")


def test_long_vectors(read):
    values = np.random.default_rng(0).normal(size=25_000)
    np.testing.assert_array_equal(read(f"x <- c({', '.join(map(str, values))})")["x"], values)
