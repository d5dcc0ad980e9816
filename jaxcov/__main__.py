"""`python -m jaxcov` is the `jaxcov` command."""

from jaxcov._cli import main

if __name__ == "__main__":
    main(prog_name="jaxcov")
