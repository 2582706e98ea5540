"""The peers are given the problem that we solve."""

import pytest

import truth
from benchmarks import costs, peers
from benchmarks.problems import CLASSES, random_class


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", CLASSES)
def test_every_peer_reaches_the_optimum(name):
    problem = random_class(name, 60, 12)
    optimum = truth.optimum(problem.matrix, problem.f, problem.g)
    for peer in filter(lambda peer: peers.applies(peer, name), peers.PEERS):
        run = peers.runner(peer, problem)
        assert any(costs.error(problem, run(tolerance), optimum) <= 1e-3 for tolerance in peers.TOLERANCES), peer
