import jax
import pytest
from click.testing import CliRunner
from jax.experimental.compilation_cache import compilation_cache

from jaxcov._cli import main


@pytest.fixture
def run(tmp_path, tmp_path_factory, monkeypatch):
    """Run the command in this process, in an empty folder, with a cache that all tests share."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXCOV_CACHE_DIR", str(tmp_path_factory.getbasetemp() / "programs"))

    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    shared = jax.config.values["jax_compilation_cache_dir"]
    jax.config.update("jax_compilation_cache_dir", None)
    compilation_cache.reset_cache()

    def run(*args, code=0, stdin=None):
        result = CliRunner().invoke(main, args, input=stdin, catch_exceptions=False)
        assert result.exit_code == code, result.output
        return result

    yield run
    jax.config.update("jax_compilation_cache_dir", shared)
    compilation_cache.reset_cache()
