"""Lines, random terms and structures, built into the terms of a model."""
