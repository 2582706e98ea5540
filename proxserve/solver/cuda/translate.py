"""The portable kernels as CUDA C, so that each formula is written once and cannot differ between back ends.

`kernels/portable.py` states the subset of Python. The text also compiles as C++, given `__global__`, `__device__` and
the thread indices, which is how it is tested without a GPU.
"""

import ast
import inspect
import math
import textwrap
from collections.abc import Callable
from functools import cache
from typing import Any

from proxserve.solver.arrays import Floats, Ints, Reals
from proxserve.solver.kernels import cones, iteration, portable, residuals, separable  # noqa: F401  (they register)

INT, DOUBLE = "long long", "double"
C_TYPES: dict[Any, str] = {int: INT, float: DOUBLE, Floats: "double*", Ints: "long long*", Reals: "real*", None: "void"}
_OPERATORS = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.FloorDiv: "/",
    ast.Mod: "%",
    ast.USub: "-",
    ast.Not: "!",
    ast.And: "&&",
    ast.Or: "||",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
}
_PRELUDE = """\
typedef %s real;
#define INFINITE __longlong_as_double(0x7ff0000000000000LL)
// Python's min and max, which unlike fmin and fmax let a NaN in the first place through.
__device__ inline double least(double a, double b) { return b < a ? b : a; }
__device__ inline double most(double a, double b) { return b > a ? b : a; }
"""


def _c_name(function: Callable[..., Any]) -> str:
    return "f_" + function.__qualname__.replace(".", "_")


def _literal(value: float) -> tuple[str, str]:
    if isinstance(value, int):
        return f"{int(value)}LL", INT
    return repr(value) if math.isfinite(value) else "INFINITE" if value > 0 else "(-INFINITE)", DOUBLE


def parameter_types(function: Callable[..., Any]) -> dict[str, str]:
    return {name: C_TYPES[kind] for name, kind in function.__annotations__.items() if name != "return"}


def _declaration(function: Callable[..., Any]) -> str:
    parameters = ", ".join(f"{kind} v_{name}" for name, kind in parameter_types(function).items())
    return f"__device__ {C_TYPES[function.__annotations__['return']]} {_c_name(function)}({parameters})"


class _Function:
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._types = function, parameter_types(function)
        self._locals: list[str] = []

    def text(self) -> str:
        tree: Any = ast.parse(textwrap.dedent(inspect.getsource(self._function))).body[0]
        body = self._block(tree.body)
        declared = "".join(f"{self._types[name]} v_{name} = 0;\n" for name in self._locals)
        return f"{_declaration(self._function)} {{\n{declared}{body}}}\n"

    def _block(self, statements: list[ast.stmt]) -> str:
        return "".join(map(self._statement, statements))

    def _target(self, node: ast.expr, kind: str) -> str:
        if isinstance(node, ast.Name) and node.id not in self._types:
            self._types[node.id] = kind
            self._locals.append(node.id)
        code, declared = self._value(node)
        if (declared, kind) == (INT, DOUBLE):
            raise TypeError(f"{self._function.__qualname__}: {ast.unparse(node)} is both an int and a float")
        return code

    def _statement(self, node: ast.stmt) -> str:
        match node:
            case ast.Expr(ast.Constant(str())):
                return ""
            case ast.Expr(value):
                return f"{self._value(value)[0]};\n"
            case ast.Assign(targets, value):
                code, kind = self._value(value)
                return "".join(f"{self._target(target, kind)} = " for target in targets) + f"{code};\n"
            case ast.AugAssign(target, operator, value):
                return self._statement(ast.Assign([target], ast.BinOp(target, operator, value)))
            case ast.Return(value):
                return f"return {self._value(value)[0] if value else ''};\n"
            case ast.Break() | ast.Continue():
                return f"{ast.unparse(node)};\n"
            case ast.If(test, body, otherwise):
                text = f"if ({self._value(test)[0]}) {{\n{self._block(body)}}}"
                return text + (f" else {{\n{self._block(otherwise)}}}\n" if otherwise else "\n")
            case ast.For(target, ast.Call(ast.Name("range"), arguments), body, []):
                limits = [self._value(argument)[0] for argument in arguments]
                first, last, stride = (["0", *limits, "1"] if len(limits) == 1 else [*limits, "1"])[:3]
                index, relation = self._target(target, INT), ">" if stride.startswith("(-") else "<"
                head = f"for ({index} = {first}; {index} {relation} {last}; {index} += {stride})"
                return f"{head} {{\n{self._block(body)}}}\n"
        raise TypeError(f"{self._function.__qualname__} is not portable: {ast.unparse(node)}")

    def _value(self, node: ast.expr) -> tuple[str, str]:
        """The C text, and its type."""
        match node:
            case ast.Constant(int() | float() as constant):
                return _literal(constant)
            case ast.Name(name):
                return (
                    (f"v_{name}", self._types[name])
                    if name in self._types
                    else _literal(self._function.__globals__[name])
                )
            case ast.Subscript(ast.Name(name), index):
                return f"v_{name}[{self._value(index)[0]}]", INT if self._types[name] == "long long*" else DOUBLE
            case ast.UnaryOp(operator, operand):
                code, kind = self._value(operand)
                return f"({_OPERATORS[type(operator)]}{code})", INT if isinstance(operator, ast.Not) else kind
            case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                (one, kind), (other, other_kind) = self._value(left), self._value(right)
                kind = DOUBLE if DOUBLE in (kind, other_kind) or isinstance(operator, ast.Div) else INT
                return f"(({kind}){one} {_OPERATORS[type(operator)]} {other})", kind
            case ast.BoolOp(operator, values):
                return f"({_OPERATORS[type(operator)].join(self._value(value)[0] for value in values)})", INT
            case ast.Compare(left, operators, others):
                terms = [self._value(term)[0] for term in (left, *others)]
                tests = (
                    f"{terms[k]} {_OPERATORS[type(operator)]} {terms[k + 1]}" for k, operator in enumerate(operators)
                )
                return f"({' && '.join(tests)})", INT
            case ast.IfExp(test, body, otherwise):
                (one, kind), (other, other_kind) = self._value(body), self._value(otherwise)
                return f"({self._value(test)[0]} ? {one} : {other})", DOUBLE if DOUBLE in (kind, other_kind) else INT
            case ast.Call(callee, arguments, []):
                return self._call(ast.unparse(callee), ", ".join(self._value(argument)[0] for argument in arguments))
        raise TypeError(f"{self._function.__qualname__} is not portable: {ast.unparse(node)}")

    def _call(self, name: str, arguments: str) -> tuple[str, str]:
        builtins = {"abs": "fabs", "min": "least", "max": "most", "int": f"({INT})"}
        if name in builtins or name.startswith("math."):
            whole = name in ("int", "math.isfinite")
            return f"{builtins.get(name, name.removeprefix('math.'))}({arguments})", INT if whole else DOUBLE
        callee = self._function.__globals__[name]
        return f"{_c_name(callee)}({arguments})", C_TYPES[callee.__annotations__["return"]]


def _switch(chooser: Callable[..., float], cases: dict[int, Callable[..., float]]) -> str:
    selector, *rest = (f"v_{name}" for name in parameter_types(chooser))
    lines = "".join(f"case {code}: return {_c_name(case)}({', '.join(rest)});\n" for code, case in cases.items())
    return f"{_declaration(chooser)} {{\nswitch ({selector}) {{\n{lines}}}\nreturn 0.0;\n}}\n"


def entry_name(kernel: Callable[..., None]) -> str:
    return f"run_{kernel.__name__}"


def _entry(kernel: Callable[..., None]) -> str:
    """Each thread takes every stride-th item, so neighbouring threads read neighbouring memory."""
    parameters = list(parameter_types(kernel).items())[3:]
    declared, passed = (
        ", ".join(f"{kind} v_{name}" for name, kind in parameters),
        ", ".join(f"v_{n}" for n, _ in parameters),
    )
    return (
        f'extern "C" __global__ void {entry_name(kernel)}(long long count, {declared}) {{\n'
        f"{_c_name(kernel)}(blockIdx.x * blockDim.x + threadIdx.x, count, gridDim.x * blockDim.x, {passed});\n}}\n"
    )


@cache
def cuda_source(precision: str) -> str:
    """`precision` is that of the matrix. Vectors and proxes are in float64 under both."""
    functions = [*portable.HELPERS, *portable.KERNELS]
    return "".join(
        [
            _PRELUDE % {"float32": "float", "float64": "double"}[precision],
            *(f"{_declaration(function)};\n" for function in (*functions, *portable.SWITCHES)),
            *(_switch(chooser, cases) for chooser, cases in portable.SWITCHES.items()),
            *(_Function(function).text() for function in functions),
            *map(_entry, portable.KERNELS),
        ]
    )
