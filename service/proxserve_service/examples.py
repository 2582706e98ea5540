"""The examples in the OpenAPI spec. A test sends each one."""

from typing import Any

PROBLEMS: dict[str, Any] = {
    "lasso": {
        "summary": "Graph form: a lasso",
        "value": {
            "matrix": [[1, 0], [1, 1], [0, 2]],
            "f": [{"name": "fit", "h": "square", "b": [1, 2, 2]}],
            "g": [{"name": "penalty", "h": "abs", "c": 0.1}],
        },
    },
    "cones": {
        "summary": "Cone form: the lowest point of the unit disc along (1, 1)",
        "value": {
            "matrix": {"shape": [3, 2], "rows": [1, 2], "cols": [0, 1], "values": [-1, -1]},
            "b": [1, 0, 0],
            "c": [1, 1],
            "cones": {"soc": [3]},
            "settings": {"rel_tol": 1e-6},
        },
    },
}
CHANGES: dict[str, Any] = {
    "weight": {"summary": "A new weight for the lasso", "value": {"g": [{"name": "penalty", "c": 2.0}]}}
}
SWEEPS: dict[str, Any] = {
    "path": {"summary": "A lasso path", "value": {"steps": [{"g": [{"name": "penalty", "c": c}]} for c in (4, 2, 1)]}}
}
