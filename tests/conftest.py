import gc
import os
from pathlib import Path

import jax
import pytest

import jaxadapt as ja
from benchmarks import sphinxtrain

from . import synthetic

jax.config.update("jax_numpy_rank_promotion", "raise")
# Workers, child processes and later runs share what has been compiled.
os.environ["JAX_COMPILATION_CACHE_DIR"] = str(Path(__file__).parents[1] / ".jax_cache")
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
# Most of the tests' time goes on tracing and compiling. XLA aborts on flags that it does not know.
gc.set_threshold(100_000)
jax.config.update("jax_traceback_in_locations_limit", 0)
if jax.__version_info__ < (0, 11):
    flags = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    os.environ.setdefault("XLA_FLAGS", flags)


# Optimising is two thirds of compiling, and most tests have too little speech to repay it.
_QUICK = "JAX_DISABLE_MOST_OPTIMIZATIONS"
os.environ[_QUICK] = "1"
jax.config.update(_QUICK.lower(), True)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    jax.config.update(_QUICK.lower(), not item.get_closest_marker("optimised"))


def pytest_collection_modifyitems(items):
    """The files that take longest go first, so that the workers finish together."""
    slowest = ["test_cluster.py", "test_invariants.py", "test_train.py", "test_warp.py"]
    slowest += ["test_sharding.py", "test_speakers.py", "test_adapter.py"]
    slowest += ["test_adapt.py", "test_traced.py", "test_expectation.py", "test_docs.py"]
    items.sort(key=lambda item: item.path.name not in slowest)


@pytest.fixture(autouse=True, scope="module")
def room_for_programs():
    """Compiled programs hold memory maps. Linux allows a process 65,530, and then XLA aborts."""
    if (maps := Path("/proc/self/maps")).exists() and maps.read_text().count("\n") > 30_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="session")
def data():
    if "JAXADAPT_DATA" not in os.environ:
        pytest.skip("needs real recordings: set JAXADAPT_DATA")
    return Path(os.environ["JAXADAPT_DATA"]).resolve()


@pytest.fixture(scope="session")
def workspace():
    if not (sphinxtrain.find("bw") and sphinxtrain.find("sphinx_fe")):
        pytest.skip("needs the peers: install sphinxtrain and sphinxbase-utils")
    return sphinxtrain.Workspace


@pytest.fixture(scope="session")
def en_us(data):
    return ja.load_model("en-us", data / "ocean/lexicon.dic")


@pytest.fixture(scope="session")
def an4_model(data):
    return ja.load_model(data / "an4/sphinxtrain_model", data / "an4/etc/an4.dic")


@pytest.fixture(scope="session")
def tone_model():
    return synthetic.tone_model()


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield
