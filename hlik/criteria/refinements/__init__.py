"""What the second-order term, quadrature and importance sampling add to M."""
