"""Recognise a matrix file from its content, and read it."""

from pathlib import Path

from proxserve.formats.content import Content
from proxserve.formats.market import is_market, read_market
from proxserve.formats.matlab import read_matlab
from proxserve.formats.npy import read_npy, read_npz
from proxserve.formats.opening import gunzipped, head_of, is_matlab, reading
from proxserve.formats.options import ReadOptions
from proxserve.formats.table import read_table
from proxserve.formats.text import decode, numbered_lines


def is_npy(path: Path) -> bool:
    return head_of(path).startswith(b"\x93NUMPY")


def read_matrix(path: Path, scratch: Path, options: ReadOptions) -> Content:
    """The result may go on reading from `path` or `scratch`."""
    path = gunzipped(path, scratch, options.limits)
    head = head_of(path)
    if is_npy(path):
        with reading("the .npy file"):
            return read_npy(path, options)
    if head.startswith(b"PK\3\4"):
        with reading("the .npz file"):
            return read_npz(path, options)
    if is_matlab(head):
        with reading("the .mat file"):
            return read_matlab(path, head, options)
    with reading("the text file"):
        if b"\0" * 8 in head:
            decode(b"\0" * 8)  # refuses binary data before all of it is loaded
        lines = numbered_lines(path.read_bytes())
        return (read_market if is_market(lines) else read_table)(lines, options)
