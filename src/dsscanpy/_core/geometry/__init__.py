"""The cells as the solvers see them: distinct, in an order that suits, with their distances."""
