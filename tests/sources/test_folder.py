"""Nothing leads out of a source, and nothing is read of a file that has changed."""

import os

import pytest

from service.engine.base.errors import InputError
from service.sources import folder
from tests.sources.test_parquet import linked, refusal, write


@pytest.fixture
def lake(tmp_path):
    write(tmp_path / "lake/claims/a.parquet", x=[1.0, 2.0])
    write(tmp_path / "lake-private/claims/a.parquet", x=[8.0, 9.0])
    return tmp_path / "lake"


@pytest.mark.parametrize(
    "path",
    [
        "..",
        "../lake-private",
        "claims/../../lake-private",
        "{lake}-private",
        "{lake}/claims",
        "file://{lake}-private",
        "claims\\..",
        "claims\0",
        "claims//a.parquet",
        "\ud800",
    ],
    ids=ascii,
)
def test_a_path_is_plain(lake, path):
    error = refusal(lake, path.format(lake=lake))
    assert (error.code, error.field) == ("invalid_path", "path")


@pytest.mark.parametrize(
    "path", ["nothing", "claims/a.parquet/x", "%2e%2e", "*", "x" * 300, "loop"]
)
def test_a_path_that_is_not_there(lake, path):
    (lake / "loop").symlink_to("loop")
    assert refusal(lake, path).code == "unknown_path"


@pytest.mark.parametrize("path", ["", "out", "out/claims/a.parquet", "out/nothing"])
def test_a_link_that_leads_out_is_refused_whatever_is_there(lake, path):
    (lake / "out").symlink_to("../lake-private")
    error = refusal(lake, path)
    assert error.code == "invalid_path"
    assert "private" not in error.detail


def test_a_link_that_stays_inside_is_followed_once(lake):
    (lake / "latest").symlink_to(lake / "claims")
    (lake.parent / "mount").symlink_to(lake)
    dataset = linked(lake.parent / "mount", "latest")
    assert "count twice" in refusal(lake).detail
    (lake / "latest").unlink()
    assert dataset.rows() == {"x": [1, 2]}
    (lake / "claims/again").symlink_to(".")
    assert "count twice" in refusal(lake).detail


def test_a_pipe_is_not_waited_for(lake):
    os.mkfifo(lake / "claims/pipe.parquet")
    assert linked(lake).rows() == {"x": [1, 2]}


def assert_changed(dataset):
    with pytest.raises(InputError, match=r"'claims/a\.parquet' of source 'lake'") as caught:
        dataset.rows()
    assert caught.value.code == "source_changed"


@pytest.mark.parametrize("swapped", ["claims", "claims/a.parquet"])
def test_a_link_that_is_swapped_in_is_not_followed_even_to_the_same_file(lake, swapped):
    dataset = linked(lake)
    (lake / swapped).rename(lake.parent / "outside")
    assert_changed(dataset)
    (lake / swapped).symlink_to(lake.parent / "outside")
    assert_changed(dataset)


def rewrite(file, values):
    """With the same size and time."""
    before = file.stat()
    write(file, x=values)
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert file.stat().st_size == before.st_size


def test_the_time_or_the_footer_shows_a_change(lake):
    dataset, file = linked(lake), lake / "claims/a.parquet"
    rewrite(file, [1.0, 4.0])
    assert_changed(dataset)
    dataset = linked(lake)
    os.utime(file, (1, 1))
    assert_changed(dataset)


@pytest.mark.parametrize("change", [lambda x: rewrite(x, [2.0, 1.0]), lambda x: os.truncate(x, 9)])
def test_a_change_in_the_middle_of_reading(lake, monkeypatch, change):
    dataset, file = linked(lake), lake / "claims/a.parquet"

    def read(descriptor, offset, length):
        if offset:  # past the footer, which is read with all of so small a file
            change(file)
        return os.pread(descriptor, length, offset)

    monkeypatch.setattr(folder, "_read", read)
    assert_changed(dataset)


def test_a_new_file_is_no_part_of_an_old_link(lake):
    dataset = linked(lake)
    write(lake / "claims/b.parquet", x=[3.0])
    assert (dataset.rows(), linked(lake).rows()) == ({"x": [1, 2]}, {"x": [1, 2, 3]})


def test_a_source_that_is_not_mounted(tmp_path):
    error = refusal(tmp_path / "unmounted")
    assert error.code == "source_unavailable"
    assert "unmounted" not in error.detail
