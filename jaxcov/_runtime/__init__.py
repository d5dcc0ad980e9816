"""How stages are compiled, looped, batched and sharded. No mathematics."""
