"""The portable kernels as CUDA C, so that each formula is written once and cannot differ between back ends.

`backends/portable.py` states the subset of Python; whatever C would not do exactly as Python does is refused.
The text also compiles as C++, given `__global__`, `__device__` and
the thread indices, which is how it is tested without a GPU.
"""

import ast
import inspect
import math
import textwrap
from collections.abc import Callable
from functools import cache
from typing import Any

from proxserve.solver.arrays import Floats, Indices, Ints, Reals
from proxserve.solver.backends import portable

INT = "long long"
DOUBLE = "double"
C_TYPES: dict[Any, str] = {int: INT, float: DOUBLE, None: "void"}
C_TYPES |= {Floats: "double*", Ints: "long long*", Indices: "int*", Reals: "real*"}
_ARITHMETIC = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/"}
_FLOORED = {ast.FloorDiv: "floor_quotient", ast.Mod: "floor_remainder"}
_COMPARISONS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="}
_MATH = {"copysign": 2, "exp": 1, "hypot": 2, "log": 1, "log1p": 1, "pow": 2, "sqrt": 1}  # with their arguments' count
TRUTH = "bool"
_WHOLE = (INT, TRUTH)
_NUMBERS = (INT, TRUTH, DOUBLE)
_PRELUDE = """\
typedef %s real;
#define INFINITE __longlong_as_double(0x7ff0000000000000LL)
// Python's min and max, which unlike fmin and fmax let a NaN in the first place through.
template <typename T> __device__ inline T least(T a, T b) { return b < a ? b : a; }
template <typename T> __device__ inline T most(T a, T b) { return b > a ? b : a; }
__device__ inline long long whole_abs(long long a) { return a < 0 ? -a : a; }
// Python's integer division rounds down, where C's rounds toward zero.
__device__ inline long long floor_quotient(long long a, long long b) {
  return a / b - (a / b * b != a && (a < 0) != (b < 0));
}
__device__ inline long long floor_remainder(long long a, long long b) { return a - floor_quotient(a, b) * b; }
"""


class NotPortable(TypeError):
    """A construct that has no exact translation."""


def _c_name(function: Callable[..., Any]) -> str:
    return "f_" + function.__qualname__.replace(".", "_")


def _common(*kinds: str) -> str:
    return DOUBLE if DOUBLE in kinds else INT


def parameter_types(function: Callable[..., Any]) -> dict[str, str]:
    return {name: C_TYPES[kind] for name, kind in function.__annotations__.items() if name != "return"}


def _declaration(function: Callable[..., Any]) -> str:
    parameters = ", ".join(f"{kind} v_{name}" for name, kind in parameter_types(function).items())
    return f"__device__ {C_TYPES[function.__annotations__['return']]} {_c_name(function)}({parameters})"


class _Function:
    """The translation of one function. Each expression becomes its C text and its C type."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._types = parameter_types(function)
        self._locals: list[str] = []
        self._loops = 0

    def text(self) -> str:
        tree: Any = ast.parse(textwrap.dedent(inspect.getsource(self._function))).body[0]
        body = self._block(tree.body)
        declared = "".join(f"{self._types[name]} v_{name} = 0;\n" for name in self._locals)
        return f"{_declaration(self._function)} {{\n{declared}{body}}}\n"

    def _refuse(self, node: ast.AST, reason: str = "has no translation") -> NotPortable:
        return NotPortable(f"{self._function.__qualname__} is not portable: `{ast.unparse(node)}` {reason}")

    def _block(self, statements: list[ast.stmt]) -> str:
        return "".join(map(self._statement, statements))

    def _check_fits(self, node: ast.AST, kind: str, declared: str) -> None:
        """Only a conversion that loses nothing may be implicit."""
        if kind != declared and (kind, declared) not in ((INT, DOUBLE), (TRUTH, INT), (TRUTH, DOUBLE)):
            raise self._refuse(node, f"puts a {kind} where a {declared} is declared")

    def _target(self, node: ast.expr, kind: str) -> str:
        if isinstance(node, ast.Name) and node.id not in self._types:
            self._types[node.id] = kind
            self._locals.append(node.id)
        code, declared = self._value(node)
        self._check_fits(node, kind, declared)
        return code

    def _statement(self, node: ast.stmt) -> str:
        match node:
            case ast.Expr(ast.Constant(str())):
                return ""
            case ast.Expr(value):
                return f"{self._value(value)[0]};\n"
            case ast.Assign(targets, value) if len(targets) == 1 or all(isinstance(t, ast.Name) for t in targets):
                code, kind = self._number(value)
                places = [self._target(target, kind) for target in targets]
                if len({self._value(target)[1] for target in targets}) == 1:
                    return f"{' = '.join(places)} = {code};\n"
            case ast.AugAssign(target, operator, value):
                return self._statement(ast.Assign([target], ast.BinOp(target, operator, value), lineno=node.lineno))
            case ast.Return(value):
                code, kind = self._value(value) if value else ("", "void")
                self._check_fits(node, kind, C_TYPES[self._function.__annotations__["return"]])
                return f"return {code};\n"
            case ast.Break() | ast.Continue():
                return f"{ast.unparse(node)};\n"
            case ast.If(test, body, otherwise):
                text = f"if ({self._number(test)[0]}) {{\n{self._block(body)}}}"
                return text + (f" else {{\n{self._block(otherwise)}}}\n" if otherwise else "\n")
            case ast.For(target, ast.Call(ast.Name("range"), arguments, []), body, []) if 1 <= len(arguments) <= 3:
                return self._loop(target, arguments, body)
        raise self._refuse(node)

    def _loop(self, target: ast.expr, arguments: list[ast.expr], body: list[ast.stmt]) -> str:
        """As in Python, the limits are read once, and the body's changes to the index do not steer the loop."""
        limits = [self._whole(argument) for argument in arguments]
        first, last, stride = (["0", *limits, "1"] if len(limits) == 1 else [*limits, "1"])[:3]
        self._loops += 1
        count, end, step = (f"{name}{self._loops}" for name in ("count", "end", "step"))
        head = (
            f"for ({INT} {count} = {first}, {end} = {last}, {step} = {stride}; "
            f"{step} > 0 ? {count} < {end} : {count} > {end}; {count} += {step})"
        )
        return f"{head} {{\n{self._target(target, INT)} = {count};\n{self._block(body)}}}\n"

    def _number(self, node: ast.expr) -> tuple[str, str]:
        code, kind = self._value(node)
        if kind not in _NUMBERS:
            raise self._refuse(node, "is not a number")
        return code, kind

    def _whole(self, node: ast.expr) -> str:
        code, kind = self._value(node)
        if kind not in _WHOLE:
            raise self._refuse(node, "must be an integer here")
        return code

    def _truth(self, node: ast.expr) -> str:
        """Python's `and` and `or` give one of their operands, which is what C gives only for truth values."""
        code, kind = self._value(node)
        if kind != TRUTH:
            raise self._refuse(node, "must be a comparison here")
        return code

    def _literal(self, node: ast.expr, value: Any) -> tuple[str, str]:
        if type(value) is bool:
            return str(value).lower(), TRUTH
        if type(value) is int and abs(value) < 2**63:
            return f"({value}LL)", INT
        if type(value) is float and not math.isnan(value):
            return f"({value!r})".replace("inf", "INFINITE"), DOUBLE
        raise self._refuse(node, "is no number that C can write")

    def _value(self, node: ast.expr) -> tuple[str, str]:
        match node:
            case ast.Constant(constant):
                return self._literal(node, constant)
            case ast.Name(name) if name in self._types:
                return f"v_{name}", self._types[name]
            case ast.Name(name) if name not in self._function.__code__.co_varnames:
                return self._literal(node, self._function.__globals__.get(name))
            case ast.Subscript(ast.Name(name), index) if self._types.get(name, "").endswith("*"):
                if isinstance(index, ast.UnaryOp):
                    raise self._refuse(node, "counts from the end")
                if self._types[name] in ("long long*", "int*"):
                    return f"v_{name}[{self._whole(index)}]", INT
                return f"v_{name}[{self._whole(index)}]", DOUBLE
            case ast.UnaryOp(ast.Not(), operand):
                return f"(!{self._number(operand)[0]})", TRUTH
            case ast.UnaryOp(ast.USub(), operand):
                code, kind = self._number(operand)
                return f"(-{code})", _common(kind)
            case ast.BinOp(left, operator, right) if type(operator) in _FLOORED:
                return f"{_FLOORED[type(operator)]}({self._whole(left)}, {self._whole(right)})", INT
            case ast.BinOp(left, operator, right) if type(operator) in _ARITHMETIC:
                one, kind = self._number(left)
                other, other_kind = self._number(right)
                kind = DOUBLE if isinstance(operator, ast.Div) else _common(kind, other_kind)
                return f"(({kind}){one} {_ARITHMETIC[type(operator)]} {other})", kind
            case ast.BoolOp(operator, values):
                joint = " && " if isinstance(operator, ast.And) else " || "
                return f"({joint.join(map(self._truth, values))})", TRUTH
            case ast.Compare(left, operators, others) if all(type(each) in _COMPARISONS for each in operators):
                terms = [self._number(term)[0] for term in (left, *others)]
                tests = (f"{terms[k]} {_COMPARISONS[type(each)]} {terms[k + 1]}" for k, each in enumerate(operators))
                return f"({' && '.join(tests)})", TRUTH
            case ast.IfExp(test, body, otherwise):
                one, kind = self._number(body)
                other, other_kind = self._number(otherwise)
                kind = kind if kind == other_kind else _common(kind, other_kind)
                return f"({self._number(test)[0]} ? {one} : {other})", kind
            case ast.Call(callee, arguments, []):
                return self._builtin(ast.unparse(callee), arguments) or self._call(node, ast.unparse(callee), arguments)
        raise self._refuse(node)

    def _builtin(self, name: str, arguments: list[ast.expr]) -> tuple[str, str] | None:
        counts = {"abs": 1, "int": 1, "min": 2, "max": 2, "math.isfinite": 1}
        counts |= {f"math.{known}": count for known, count in _MATH.items()}
        if counts.get(name) != len(arguments) or name in self._function.__globals__:
            return None
        codes, kinds = zip(*map(self._number, arguments), strict=True)
        kind = DOUBLE if name.startswith("math.") else _common(*kinds)
        listed = ", ".join(f"({kind}){code}" for code in codes)
        if name == "int":
            return f"(({INT}){codes[0]})", INT
        if name == "math.isfinite":
            return f"isfinite({listed})", TRUTH
        spelling = {"abs": "fabs" if kind == DOUBLE else "whole_abs", "min": "least", "max": "most"}
        return f"{spelling.get(name, name.removeprefix('math.'))}({listed})", kind

    def _call(self, node: ast.expr, name: str, arguments: list[ast.expr]) -> tuple[str, str]:
        callee: Any = self._function.__globals__.get(name)
        if callee not in (*portable.HELPERS, *portable.SWITCHES) or len(parameter_types(callee)) != len(arguments):
            raise self._refuse(node, "is no call of a portable function with all its arguments")
        values = [self._value(argument) for argument in arguments]
        for (_, kind), declared in zip(values, parameter_types(callee).values(), strict=True):
            self._check_fits(node, kind, declared)
        listed = ", ".join(code for code, _ in values)
        return f"{_c_name(callee)}({listed})", C_TYPES[callee.__annotations__["return"]]


def translate(function: Callable[..., Any]) -> str:
    """One portable function as a device function."""
    return _Function(function).text()


def _switch(chooser: Callable[..., float], cases: dict[int, Callable[..., float]]) -> str:
    selector, *rest = (f"v_{name}" for name in parameter_types(chooser))
    lines = "".join(f"case {code}: return {_c_name(case)}({', '.join(rest)});\n" for code, case in cases.items())
    return f"{_declaration(chooser)} {{\nswitch ({selector}) {{\n{lines}}}\nreturn 0.0;\n}}\n"


def entry_name(kernel: Callable[..., None]) -> str:
    return f"run_{kernel.__name__}"


def _entry(kernel: Callable[..., None]) -> str:
    """Each thread takes every stride-th item, so neighbouring threads read neighbouring memory."""
    parameters = list(parameter_types(kernel).items())[3:]
    declared = ", ".join(f"{kind} v_{name}" for name, kind in parameters)
    passed = ", ".join(f"v_{n}" for n, _ in parameters)
    return (
        f'extern "C" __global__ void {entry_name(kernel)}(long long count, {declared}) {{\n'
        f"{_c_name(kernel)}(blockIdx.x * blockDim.x + threadIdx.x, count, gridDim.x * blockDim.x, {passed});\n}}\n"
    )


def cuda_source(precision: str) -> str:
    """Every kernel that is registered. `precision` is that of the matrix; sums and proxes are always in float64."""
    return _source_of((*portable.HELPERS, *portable.KERNELS), precision)


@cache
def _source_of(functions: tuple[Callable[..., Any], ...], precision: str) -> str:
    return "".join(
        [
            _PRELUDE % {"float32": "float", "float64": "double"}[precision],
            *(f"{_declaration(function)};\n" for function in (*functions, *portable.SWITCHES)),
            *(_switch(chooser, cases) for chooser, cases in portable.SWITCHES.items()),
            *map(translate, functions),
            *map(_entry, portable.KERNELS),
        ]
    )
