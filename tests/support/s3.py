"""A real S3 server (moto's) on a free loopback port. The fixture `s3` gives an empty bucket."""

import io
import re
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import dataclass

import pyarrow.parquet as pq
from pyarrow import fs

from tests.server import wait_until

ACCESS_KEY, SECRET_KEY, REGION = "AKIADUMMYDUMMYDUMMY0", "dummy-secret-for-tests", "us-east-1"
ENVIRONMENT = {"AWS_EC2_METADATA_DISABLED": "true", "NO_PROXY": "127.0.0.1"}
"""With these, and a stated endpoint, region and keys, no client looks for any other host."""


@dataclass
class S3Bucket:
    endpoint: str
    name: str

    def __post_init__(self):
        self.files = fs.S3FileSystem(
            access_key=ACCESS_KEY,
            secret_key=SECRET_KEY,
            region=REGION,
            endpoint_override=self.endpoint,
            scheme="http",
            allow_bucket_creation=True,
        )
        self.files.create_dir(self.name)

    def url(self, prefix=""):
        """What `GLM_SOURCES` takes after `name=`."""
        options = f"endpoint_override={self.endpoint}&scheme=http&region={REGION}"
        return f"s3://{ACCESS_KEY}:{SECRET_KEY}@{self.name}/{prefix}?{options}"

    def write(self, key, table, **options):
        content = io.BytesIO()
        pq.write_table(table, content, **options)
        with self.files.open_output_stream(f"{self.name}/{key}") as stream:
            stream.write(content.getvalue())

    def delete(self, key):
        self.files.delete_file(f"{self.name}/{key}")


@contextmanager
def s3_server(folder):
    """Gives its host and port."""
    log = folder / "s3.log"
    command = [sys.executable, "-m", "moto.server", "--host", "127.0.0.1", "--port", "0"]
    with log.open("w") as output, subprocess.Popen(command, stdout=output, stderr=output) as server:

        def address():
            assert server.poll() is None, log.read_text()
            return re.search(r"http://(127\.0\.0\.1:\d+)\s", log.read_text())

        try:
            yield wait_until(address)[1]
        finally:
            server.kill()
