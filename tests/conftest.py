import gc
import os
from pathlib import Path

import cachetools.func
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
# Or every child process would compile the package's source again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

# Optimising is two thirds of compiling, and most tests have too little speech to repay it.
_QUICK = "JAX_DISABLE_MOST_OPTIMIZATIONS"
os.environ[_QUICK] = "1"
jax.config.update(_QUICK.lower(), True)

# These groups of tests go first, so that the workers finish together.
_LONGEST = [
    "tones",
    "recordings",
    "test_train",
    "test_invariants",
    "test_cluster",
    "test_expectation",
    "test_traced",
    "test_given",
]


def _is_optimised(item):
    marker = item.get_closest_marker("optimised")
    return bool(marker) and all(marker.args)


def _group(item):
    """Tests of one model go to one worker, which then traces each of its programs once."""
    if marker := item.get_closest_marker("xdist_group"):
        return marker.args[0]
    if "data" in item.fixturenames:
        return "recordings"
    return "tones" if "tone_model" in item.fixturenames else item.path.stem


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A process keeps a program as it was first compiled, so a group's optimised tests lead."""
    for item in items:
        if not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group(_group(item)))
        if "data" in item.fixturenames:
            item.add_marker(pytest.mark.slow)
    places = {name: place for place, name in enumerate(_LONGEST)}
    items.sort(key=lambda item: (places.get(_group(item), len(places)), not _is_optimised(item)))


@cachetools.func.ttl_cache(ttl=5)  # seconds, since counting takes longer than many a test
def _make_room_for_programs():
    """Compiled programs hold memory maps. Linux allows a process 65,530, and then XLA aborts."""
    if (maps := Path("/proc/self/maps")).exists() and maps.read_text().count("\n") > 50_000:
        jax.clear_caches()
        gc.collect()


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    _make_room_for_programs()
    jax.config.update(_QUICK.lower(), not _is_optimised(item))


def pytest_sessionfinish():
    gc.freeze()  # or the way out would walk through every trace, several times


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
