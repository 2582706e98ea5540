"""What happens before a method runs: reductions to a smaller model, scaling, and the cache of that work."""
