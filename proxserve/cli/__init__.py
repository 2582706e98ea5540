"""The `proxserve` command."""
