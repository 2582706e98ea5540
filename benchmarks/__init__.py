"""`python -m benchmarks` measures Proxserve beside its peers, and checks every answer independently."""
