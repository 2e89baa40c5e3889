"""An S3 server on loopback, for tests::

with s3_server() as options:
    fsspec.filesystem("s3", **options).put(str(folder), f"{BUCKET}/flights", recursive=True)
    run(f"s3://{BUCKET}/flights", storage_options=options)
"""

from __future__ import annotations

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

import fsspec

BUCKET = "lake"
KEY = "dummy-access-key"
SECRET = "dummy-secret-value"


@contextmanager
def s3_server() -> Iterator[dict[str, Any]]:
    """Run moto with an empty bucket named BUCKET, and give the storage options that reach it.

    Meanwhile the environment, which subprocesses inherit, also points at it, so that a client
    that misses the options cannot reach AWS or look for real credentials.
    """
    from moto.server import ThreadedMotoServer

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = ThreadedMotoServer(ip_address="127.0.0.1", port=0, verbose=False)
    server.start()
    endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    environment = {name: value for name, value in os.environ.items() if name[:4] != "AWS_"} | {
        "AWS_ACCESS_KEY_ID": KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "NO_PROXY": "127.0.0.1",
        "no_proxy": "127.0.0.1",
    }
    options = {"key": KEY, "secret": SECRET, "endpoint_url": endpoint}
    try:
        with mock.patch.dict(os.environ, environment, clear=True):
            fs = fsspec.filesystem("s3", **options)
            try:
                # moto keeps its buckets for the life of the process, not of the server.
                if fs.exists(BUCKET):
                    fs.rm(BUCKET, recursive=True)
                fs.mkdir(BUCKET)
                yield options
            finally:
                fs.clear_instance_cache()
    finally:
        server.stop()
