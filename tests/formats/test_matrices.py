import gzip
import io
import struct
import tempfile
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from proxserve import InvalidInput, TooLarge
from proxserve.formats import content
from proxserve.formats.content import Content
from proxserve.formats.matrices import read_matrix
from proxserve.formats.options import ReadOptions
from proxserve.limits import Limits

CLEAN = np.array([[1.5, -2, 0], [0.25, 1e3, 7]])
MATRICES = arrays(float, array_shapes(min_dims=2, max_dims=2, max_side=5), elements=st.floats(-1e12, 1e12))


def read(data, **options):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "file").write_bytes(data.encode() if isinstance(data, str) else data)
        found = read_matrix(Path(folder, "file"), Path(folder), ReadOptions(**options))
        matrix = found.matrix()
        return matrix.toarray() if sp.issparse(matrix) else matrix, found.skipped, found.describe()


def saved(save, *arguments, **options):
    save(file := io.BytesIO(), *arguments, **options)
    return file.getvalue()


def version_73(file, **variables):
    with h5py.File(file, "w", userblock_size=512) as hdf:
        for name, value in variables.items():
            if sp.issparse(value):
                item, value = hdf.create_group(name), value.tocsc()
                item["data"], item["ir"], item["jc"] = value.data, value.indices.astype("u8"), value.indptr.astype("u8")
                item.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            else:
                item = hdf.create_dataset(name, data=value.T)
            item.attrs["MATLAB_class"] = np.bytes_("double")


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", ["<f8", ">f8", ">f4", "<f2", "<i2", ">u8", "?", "g"])
def test_npy_in_any_order_and_type(monkeypatch, order, dtype):
    monkeypatch.setattr(content, "BLOCK_BYTES", 64)
    values = (np.arange(69).reshape(23, 3) % 7).astype(dtype, order=order)
    matrix, _, info = read(saved(np.save, values))
    assert (matrix == values).all()
    assert info["hash"] == Content.of(values.astype(info["dtype"], order="C")).describe()["hash"]


@given(MATRICES)
def test_every_format_gives_the_same_hash(matrix):
    dense = [
        saved(np.save, matrix),
        saved(np.savez_compressed, A=matrix),
        saved(scipy.io.mmwrite, matrix, precision=17),
        saved(scipy.io.savemat, {"A": matrix}, do_compression=True),
        saved(scipy.io.savemat, {"A": matrix}, format="4"),
        saved(version_73, A=matrix),
        gzip.compress(saved(np.savetxt, matrix)),
    ]
    thin = sp.coo_array(matrix)
    sparse = [
        *(saved(sp.save_npz, thin.asformat(layout)) for layout in ("csr", "csc", "coo", "bsr", "dia")),
        gzip.compress(saved(scipy.io.mmwrite, thin, precision=17)),
        saved(scipy.io.savemat, {"A": thin}),
        saved(version_73, A=thin),
    ]
    for files, original in ((dense, matrix), (sparse, thin)):
        for data in files:
            values, _, info = read(data)
            assert (values == matrix).all() and info == Content.of(original).describe()


@given(
    MATRICES.filter(lambda matrix: matrix.shape[1] > 1),
    st.sampled_from([",", ";", "\t", " ", "  ", ", "]),
    st.booleans(),
    st.sampled_from(["", "# made by a planner\n", "Dose matrix\n\n"]),
    st.booleans(),
    st.booleans(),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_tables_as_people_save_them(matrix, delimiter, comma, title, header, labels, encoding, newline):
    rows = [
        [f"{value:.17e}".replace(".", "," if comma and "," not in delimiter else ".") for value in row]
        for row in matrix
    ]
    rows = [[f"größe{k}" for k in range(matrix.shape[1])]] * header + rows
    text = title + "".join(delimiter.join([f"r{k}"] * labels + row) + "\n" for k, row in enumerate(rows))
    values, skipped, _ = read(text.replace("\n", newline).encode(encoding))
    assert values.tolist() == matrix.tolist() and len(skipped) == bool(title) + header + labels


@pytest.mark.parametrize(
    "text",
    [
        ",0,1,2\n0,1.5,-2,0\n1,0.25,1000,7\n",
        '"a","b","c"\n"1",1.5,-2,0\n"2",0.25,1000,7\n',
        "id;a;b;c\n1;1,5;-2;0\n2;0,25;1.000,0;7\n",
        'sep=,\n1.5,\u22122,0,\n,,,\n0.25,"1,000",7,\n',
        "```\n\uff11.5,(2),0\n0.25,1000,7\n```\n",
        "Plan 3, beam 2\nx y z\n1.5 -2 0\n.25 1D3 7",
        '"1,5","-2","0"\n"0,25","1000","7"',
    ],
)
def test_spreadsheet_habits(text):
    assert read(text)[0].tolist() == CLEAN.tolist()


@pytest.mark.parametrize(
    ("text", "message", "option", "expected"),
    [
        ("1,234;5\n2;6\n", "line 1: '1,234' may be 1.234 or 1234", {"decimal": "comma"}, [[1.234, 5], [2, 6]]),
        ("1.234;5\n2;6\n", "line 1: '1.234' may be", {"decimal": "comma"}, [[1234, 5], [2, 6]]),
        ("0,1\n0.5,2.5\n", "line 1 counts up", {"header": True}, [[0.5, 2.5]]),
        ("1,0.5\n2,0.7\n3,0.1\n", "column 1 counts up", {"index": True}, [[0.5], [0.7], [0.1]]),
    ],
)
def test_an_ambiguous_table_is_refused_until_the_user_says(text, message, option, expected):
    with pytest.raises(InvalidInput, match=message):
        read(text)
    assert read(text, **option)[0].tolist() == expected


def sparse_npz(**changes):
    parts = {"format": "csr", "shape": [2, 2], "data": [1.0, 2.0], "indices": [0, 1], "indptr": [0, 1, 2]}
    return saved(np.savez, **parts | changes)


BANNER = "%%MatrixMarket matrix coordinate real general\n"


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "empty"),
        (bytes(range(256)), "binary"),
        ("1,2\n3\n4,5\n", "line 2 has 1 values"),
        ("1,2\n3,x\n", "line 2, column 2"),
        ("1,,2\n3,4,5\n", "line 1, column 2: the cell is empty"),
        ("1,2\nnan,4\n", "line 2, column 1"),
        ("1,x\n3,4\n", "line 1, column 2"),
        ("1_0,2\n3,4\n", "line 1"),
        ("a,1,2\nb,3,4\nTotal,4,6\n", "line 3"),
        ("1,5;2\n3.25;4\n", "line 2, column 1"),
        ("NA,NA\n1,2\n", "line 1"),
        ("1,2\n3,4\nend of data\n", "line 3"),
        (BANNER + "2 2 2\n1 1 1\n", "declares 2 entries"),
        (BANNER + "2 2 1\n3 1 1\n", "line 3: the row is 3"),
        (BANNER + "2 2 1\n1 1 1,5\n", "line 3: '1,5'"),
        (saved(np.save, CLEAN)[:-8], "cut short"),
        (saved(np.save, np.array([[{}]])), "pickled"),
        (saved(np.save, CLEAN * 1j), "complex"),
        (saved(np.save, CLEAN[0]), "1 dimensions"),
        (saved(np.save, np.array([[1, np.inf]])), "inf at row 0, column 1"),
        (sparse_npz(indices=[0, 2]), "broken sparse indices"),
        (sparse_npz(indptr=[0, 3, 2]), "broken sparse indices"),
        (sparse_npz(indices=[0, -1]), "broken sparse indices"),
        (gzip.compress(b"1,2\n" * 99)[:-9], "gzip file is broken"),
        (saved(scipy.io.savemat, {"A": CLEAN, "B": CLEAN}), "choose one with"),
    ],
    ids=range(25),
)
def test_a_broken_file_gets_its_cause(data, message):
    with pytest.raises(InvalidInput, match=message):
        read(data)


@pytest.mark.parametrize("form", [np.asarray, sp.coo_array])
@pytest.mark.parametrize(("symmetry", "sign"), [("symmetric", 1), ("skew-symmetric", -1)])
def test_market_symmetries(form, symmetry, sign):
    matrix = (square := np.arange(9.0).reshape(3, 3) ** 2) + sign * square.T
    assert (read(saved(scipy.io.mmwrite, form(matrix), symmetry=symmetry))[0] == matrix).all()


def test_a_variable_is_chosen_and_the_rest_reported():
    for data in (saved(scipy.io.savemat, {"A": CLEAN.T, "B": CLEAN}), saved(version_73, A=CLEAN.T, B=CLEAN)):
        values, skipped, _ = read(data, variable="B")
        assert (values == CLEAN).all() and skipped == ["variable 'A'"]


def test_hdf5_cannot_point_at_other_files(tmp_path):
    (tmp_path / "other").write_bytes(struct.pack("d", 42))
    with h5py.File(file := io.BytesIO(), "w") as hdf:
        hdf.create_dataset("A", (1, 1), "f8", external=[(str(tmp_path / "other"), 0, 8)]).attrs["MATLAB_class"] = (
            "double"
        )
    with pytest.raises(InvalidInput, match="outside the file"):
        read(file.getvalue())


def test_compressed_files_are_refused_by_their_expanded_size():
    zeros = np.zeros((500, 500))
    for data in (
        gzip.compress(saved(np.save, zeros)),
        saved(np.savez_compressed, A=zeros),
        saved(version_73, A=zeros),
        saved(scipy.io.savemat, {"A": zeros}, do_compression=True),
    ):
        with pytest.raises(TooLarge, match="max_matrix_bytes"):
            read(data, limits=Limits(max_matrix_bytes=100_000))


def test_a_spreadsheet_is_named_as_one():
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("xl/workbook.xml", "")
    with pytest.raises(InvalidInput, match="as CSV"):
        read(file.getvalue())


@given(
    st.sampled_from([saved(np.save, CLEAN), sparse_npz(), b"a;b\n1,5;2\n3;4\n", (BANNER + "2 2 1\n1 1 1\n").encode()]),
    st.integers(0, 10**6),
    st.binary(max_size=3),
)
def test_damage_never_raises_anything_but_our_errors(data, place, junk):
    at = place % len(data)
    try:
        assert np.isfinite(read(data[:at] + junk + data[at + 1 :])[0]).all()
    except (InvalidInput, TooLarge) as error:
        assert str(error)
