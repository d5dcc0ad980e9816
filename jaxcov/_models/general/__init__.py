"""The general model, in `model`, and the tests that it is made of."""
