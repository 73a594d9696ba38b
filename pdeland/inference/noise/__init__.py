"""How the readings err: the statement, the norm that it implies, and what is learnt of it."""
