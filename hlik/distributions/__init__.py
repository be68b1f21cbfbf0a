"""What follows from a log-density: its support, moments, distribution function and draws."""
