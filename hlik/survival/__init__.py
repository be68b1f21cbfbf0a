"""Event times: baseline hazards as terms, and what curves and simulation need of them."""
