"""Options and models, their validation, and their reduction to an integrand."""
