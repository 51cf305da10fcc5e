"""Our reader of C declarations, against cffi's own."""

import cffi
import pytest

from dolfinx_aa.jit.declarations import Declarations

pytestmark = pytest.mark.serial
TYPES = """
typedef float real;
typedef struct {
    int32_t count, *places;
    char flag;
    const real *restrict values, **rows;
    double scale;
} table;
"""
PROTOTYPE = "int64_t fill(int64_t n, const table *t,\n    real *restrict out, double**all)"


def shape(kind):
    if kind.kind == "pointer":
        return "*", shape(kind.item)
    if kind.kind == "struct":
        return [(name, field.offset, shape(field.type)) for name, field in kind.fields]
    return kind.cname


def test_structs_and_functions_are_laid_out_as_by_cffi():
    ours, theirs = Declarations(f"{TYPES}{PROTOTYPE} {{ return 0; }}"), cffi.FFI()
    theirs.cdef(TYPES)
    assert shape(ours.struct("table")) == shape(theirs.typeof("table*"))
    function, expected = ours.function("fill"), theirs.typeof(PROTOTYPE.replace("fill", "(*)"))
    assert list(map(shape, function.args)) == list(map(shape, expected.args))
    assert function.result is expected.result
