"""The implicit operator on the rows' outer products, and the certificate built on it."""
