"""The `hlik` command."""
