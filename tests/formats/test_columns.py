import pytest

from proxserve import InvalidInput
from proxserve.formats.columns import Picking, read_columns
from proxserve.formats.options import ReadOptions


def read(text, *drop, drop_text=True, encoding="utf-8"):
    return read_columns(text.encode(encoding), Picking("y", drop, drop_text), ReadOptions())


@pytest.mark.parametrize(
    "text",
    [
        "a,y,b\n1.5,7,0\n2,8,1\n",
        'Sales, by town\n\nnote,a,y,b\n"two\nlines, here",1.5,7,FALSE\n,,,\nx,2,8,TRUE\n',
        "sep=;\r\na;Y ;b;day\r\n1,5;7;0;2024-01-02\r\n2;8;1;2024-01-03\r\n",
        ",a,y,b\n0,1.5,7,0\n,a,y,b\n1,2,8,1\n",
        "a    y  b\n# a remark\n1.5  7  0\n2    8  1\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_table_as_people_save_it(text, encoding):
    data = read(text, encoding=encoding)
    assert (data.names, data.matrix.tolist(), data.target.tolist()) == (["a", "b"], [[1.5, 0], [2, 1]], [7, 8])


def test_a_column_of_numbers_can_be_dropped_and_a_target_may_be_text():
    data = read("zip,a,y\n90210,1,no\n,2,yes\n", "zip")
    assert (data.names, data.target.tolist()) == (["a"], ["no", "yes"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1,2\n", "'y' is in no header; the columns may be 'a', 'b'"),
        ("a,y\n1,2\n,3\n4,5\n", "line 3, column 'a': the cell is empty"),
        ("a,y\n1,2\noops,3\n4,5\n", "line 3, column 'a': 'oops'"),
        ("t,a,y\nx,1,2\nTotal,1,2\n", "row of totals"),
        ("a,y,y\n1,2,3\n", "several columns"),
        ("a,y\n1,2,3\n", "line 2 has 3 cells"),
        ("a,t,y\n1,x,2\n", "hold text: 't'"),
    ],
)
def test_a_doubtful_table_is_refused(text, message):
    with pytest.raises(InvalidInput, match=message):
        read(text, drop_text=False)
