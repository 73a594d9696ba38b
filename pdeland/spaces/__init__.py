"""Inner products, norms and noise, for Functions, arrays and products of them."""
