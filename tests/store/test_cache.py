import time
from concurrent.futures import ThreadPoolExecutor

from service.store.cache import Cache


def test_the_least_recently_used_goes_first():
    cache = Cache(10)
    for key in "ab":
        cache.load(key, lambda: ("kept", 4))
    cache.get("a")
    cache.load("c", lambda: ("kept", 4))
    assert [cache.get(key) for key in "abc"] == ["kept", None, "kept"]


def test_a_value_that_is_too_large_is_returned_and_evicts_nothing():
    cache = Cache(10)
    cache.load("small", lambda: ("kept", 4))
    assert cache.load("large", lambda: ("made", 11)) == "made"
    assert (cache.get("small"), cache.get("large")) == ("kept", None)


def test_threads_that_want_one_value_make_it_once():
    cache, made = Cache(10), []

    def make():
        made.append(time.sleep(0.02))
        return "value", 1

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(lambda _: cache.load("key", make), range(4))) == {"value"}
    assert len(made) == 1
