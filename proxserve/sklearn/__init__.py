"""Estimators with scikit-learn's parameters and coefficients, fitted in this process or on a service.

Each also takes bounds and linear constraints on its coefficients. They need the extra `sklearn`.
"""

from proxserve.sklearn.classifiers import LinearSVC, LogisticRegression
from proxserve.sklearn.paths import enet_path, lasso_path
from proxserve.sklearn.regressors import ElasticNet, GroupLasso, Lasso, Ridge
from proxserve.sklearn.robust import HuberRegressor, QuantileRegressor
from proxserve.sklearn.search import ElasticNetCV, LassoCV

__all__ = [
    "ElasticNet",
    "ElasticNetCV",
    "GroupLasso",
    "HuberRegressor",
    "Lasso",
    "LassoCV",
    "LinearSVC",
    "LogisticRegression",
    "QuantileRegressor",
    "Ridge",
    "enet_path",
    "lasso_path",
]
