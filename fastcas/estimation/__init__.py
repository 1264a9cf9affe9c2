"""From an integrand to an `Estimate`: settings, the loop over replicates, and quadrature."""
