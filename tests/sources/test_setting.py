import json

import pytest
from pydantic import ValidationError

from service.settings import Settings
from service.sources.bucket import Bucket
from service.sources.setting import read_places


def test_locations(tmp_path):
    setting = f"lake={tmp_path}, old = s3://id:se%2Fcret@bucket/a/b/?region=eu-west-1&scheme=http"
    places = read_places(setting)
    assert places["lake"].root == tmp_path
    assert places["old"] == Bucket(
        "old", "bucket/a/b", "eu-west-1", scheme="http", access_key="id", secret_key="se/cret"
    )
    assert "cret" not in repr(places) + repr(Settings(sources=setting))


@pytest.mark.parametrize(
    "setting",
    [
        "s3://id:secret@bucket",
        "a=secret/relative",
        "a=gs://id:secret@bucket",
        "a=/secret,a=/other",
        "a=s3://bucket?secret=1",
        "a=s3://id:secret@bucket?anonymous=true",
        "a=s3://id:secret,secret=x@bucket",
    ],
)
def test_a_wrong_setting_is_refused_without_quoting_it(setting):
    with pytest.raises(ValidationError) as caught:
        Settings(sources=setting)
    assert "secret" not in str(caught.value)


def test_an_owner_cannot_be_given_a_source_that_does_not_exist(tmp_path):
    file = tmp_path / "owners.json"
    file.write_text(json.dumps({"team": {"keys": ["k"], "sources": ["lkae"]}}))
    with pytest.raises(ValidationError, match="has no 'lkae', which the owners file gives 'team'"):
        Settings(sources="lake=/data", owners_file=file)
