"""What users call: `fit`, `compare`, `load`, `criterion` and the methods of a `Fit`."""
