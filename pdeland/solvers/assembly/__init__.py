"""Assembly that is cached, or replaced by a product with a sparse tensor."""
