"""p_b(F), the adjusted profile of a first one F such as p_v(h), with F's true curvature C."""
