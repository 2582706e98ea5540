"""Readers of matrix files and problem files, as people really save them."""
