"""Between the occasional checks, a step neither waits for the device nor uploads to it."""

import collections

import array_api_strict
import numpy as np
import pytest

import sqmc_xp as sx
from sqmc_xp.backends.registry import resolve
from sqmc_xp.filtering.passes import STEPS_PER_CHECK
from sqmc_xp.filtering.watch import Watch
from tests.examples import case
from tests.scenarios import SCENARIOS, WAITING
from tests.test_collapse import Episode

pytestmark = pytest.mark.filterwarnings("ignore::sqmc_xp.DegeneracyWarning")

Array = type(array_api_strict.asarray(0))
JUDGE = Watch.judge
READS = ("__float__", "__bool__", "__int__", "__index__", "__dlpack__", "__array__", "to_device")


@pytest.fixture
def transfers(monkeypatch):
    """Return a function that runs its argument, and counts the transfers that it makes."""
    counts = collections.Counter()

    def count(owner, name, is_transfer):
        original = getattr(owner, name)

        def counted(first, *arguments, **options):
            counts[name] += is_transfer(first)
            return original(first, *arguments, **options)

        monkeypatch.setattr(owner, name, counted)

    for name in READS:
        if hasattr(Array, name):
            count(Array, name, lambda array: True)
    count(array_api_strict, "asarray", lambda value: not isinstance(value, Array))

    # What a check does with its download depends on the draws. It has a test of its own.
    monkeypatch.setattr(Watch, "judge", lambda *arguments: None)

    def measure(work, *arguments):
        counts.clear()
        work(*arguments)
        return +counts

    return measure


def assert_no_transfers_per_step(transfers, scenario, name="strict", dtype="float64"):
    with sx.use_backend("numpy"):
        scenario(3, 0), scenario(6, 0)  # the examples make their data, which is not our work
    with sx.use_backend(name, dtype=dtype):
        scenario(6, 0)  # small constants are uploaded once in a process
        assert transfers(scenario, 3, 0) == transfers(scenario, 6, 0)


@pytest.mark.parametrize("name", [name for name in SCENARIOS if name not in WAITING])
def test_more_steps_make_no_more_transfers(transfers, name):
    assert_no_transfers_per_step(transfers, SCENARIOS[name])


@pytest.mark.parametrize("name", ["sqmc", "marginals", "paths-sequential"])
def test_nor_do_they_in_single_precision(transfers, name):
    assert_no_transfers_per_step(transfers, SCENARIOS[name], "strict32", "float32")


def test_a_replay_downloads_once_for_each_segment(transfers):
    def smooth(history):
        model, y, _ = case("nile", 9)
        sx.smooth_marginals(sx.particle_filter(model, y, n_particles=16, history=history))

    with sx.use_backend("strict") as backend:
        smooth("all")
        extra = transfers(smooth, "checkpoints") - transfers(smooth, "all")
        assert extra.total() == 3 * transfers(sx.to_numpy, backend.full(3, 0.0)).total()


def test_a_check_is_one_download(transfers):
    scenario = SCENARIOS["smc"]
    with sx.use_backend("strict"):
        scenario(3, 0)
        extra = transfers(scenario, STEPS_PER_CHECK + 1, 0) - transfers(
            scenario, STEPS_PER_CHECK, 0
        )
        assert extra == transfers(sx.to_numpy, resolve("strict", "float64").full(3, 0.0))


def test_looking_into_a_collapse_is_one_more_download(transfers, monkeypatch):
    def collapse():
        sx.particle_filter(Episode(), np.zeros((64, 3)), seed=0)

    with sx.use_backend("strict") as backend:
        collapse()
        without = transfers(collapse)
        monkeypatch.setattr(Watch, "judge", JUDGE)
        assert transfers(collapse) - without == transfers(sx.to_numpy, backend.full(3, 0.0))


@pytest.mark.parametrize(
    "leak", [float, bool, sx.to_numpy, lambda x: array_api_strict.asarray([1.0])]
)
def test_a_transfer_in_the_loop_would_be_seen(transfers, monkeypatch, leak):
    from sqmc_xp.filtering import step

    select = step.select

    def leaky(fk, sampler, cloud, t):
        leak(cloud.ess)
        return select(fk, sampler, cloud, t)

    monkeypatch.setattr(step, "select", leaky)
    with pytest.raises(AssertionError):
        assert_no_transfers_per_step(transfers, SCENARIOS["smc"])
