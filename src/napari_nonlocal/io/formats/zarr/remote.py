"""Reads Zarr over HTTP and S3, through fsspec, with retries."""

import asyncio
import os
from http import HTTPStatus
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import aiohttp
import fsspec.config
import zarr
from zarr.abc.store import OffsetByteRequest, RangeByteRequest, SuffixByteRequest
from zarr.errors import NodeNotFoundError
from zarr.storage import FsspecStore

from napari_nonlocal.errors import InputError
from napari_nonlocal.io.errors import optional_module
from napari_nonlocal.io.limits import CONNECT_SECONDS
from napari_nonlocal.io.names import Url

#: How long to wait before each further try. Together they outlast a server's restart.
_RETRY_SECONDS = (0.2, 1.0, 3.0, 6.0)
_READ_SECONDS = 30
#: The HTTP client errors that are worth a retry.
_PASSING = (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS)
_METADATA = ("zarr.json", ".zgroup", ".zarray", ".zattrs", ".zmetadata", "METADATA.ome.xml")
_AWS_VARIABLES = ("ACCESS_KEY_ID", "PROFILE", "WEB_IDENTITY_TOKEN_FILE", "SHARED_CREDENTIALS_FILE")


def open_remote(url: Url) -> Any:
    """The group or the array at a URL."""
    parts = urlsplit(url.address)
    if parts.scheme not in ("http", "https", "s3"):
        raise InputError(f"{parts.scheme}:// is not supported; use http, https or s3.")
    if parts.query:
        raise InputError("A URL with a query (after ?) cannot name the many files of a Zarr store.")
    options = _s3_options() if parts.scheme == "s3" else _http_options(parts.hostname)
    store: Any = _RetryingStore.from_url(url.address, options, read_only=True)
    store.url, store.supports_listing = url, parts.scheme == "s3"
    try:
        return zarr.open(store, mode="r")
    except NodeNotFoundError:
        raise InputError(
            f"There is no Zarr store at {url}, or the server does not let you read it; "
            "only OME-Zarr can be read by URL."
        ) from None


def _http_options(host: str | None) -> dict[str, Any]:
    timeout = aiohttp.ClientTimeout(sock_connect=CONNECT_SECONDS, sock_read=_READ_SECONDS)
    uses_proxy = host not in ("localhost", "127.0.0.1", "::1")
    return {"client_kwargs": {"timeout": timeout, "trust_env": uses_proxy}}


def _s3_options() -> dict[str, Any]:
    """Public buckets need unsigned requests, so those are the default without credentials."""
    optional_module("s3fs", "Reading from S3", "s3")
    is_set_up = (
        {"anon", "key", "profile"} & set(fsspec.config.conf.get("s3", ()))
        or any(f"AWS_{name}" in os.environ for name in _AWS_VARIABLES)
        or Path("~/.aws/credentials").expanduser().is_file()
    )
    return {} if is_set_up else {"anon": True}


class _RetryingStore(FsspecStore):
    """A chunk that cannot be fetched is an error. Only one that does not exist is empty."""

    url: Url

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        for wait in (*_RETRY_SECONDS, None):
            try:
                return _cut(await super().get(key, prototype, byte_range), byte_range)
            except Exception as error:  # Each protocol's library has errors of its own.
                status = 403 if isinstance(error, PermissionError) else getattr(error, "status", 0)
                # A bucket that may not be listed says "forbidden" of files that it does not have.
                if status == 403 and key.endswith(_METADATA):
                    return None
                if wait is None or (400 <= status < 500 and status not in _PASSING):
                    text = f"Cannot read {key} from {self.url}: {_cause(error, status)}."
                    raise InputError(text, "network") from None
            await asyncio.sleep(wait)
        raise AssertionError


def _cause(error: Exception, status: int) -> str:
    if status:
        return f"the server answers with HTTP status {status}"
    if isinstance(error, TimeoutError):
        return "the server does not answer in time"
    return str(error).rstrip(".") or type(error).__name__


def _cut(content: Any, byte_range: Any) -> Any:
    """A simple server sends a whole file when asked for a part, as shards are read."""
    if content is None or isinstance(byte_range, OffsetByteRequest | None):
        return content
    if isinstance(byte_range, SuffixByteRequest):
        return content[-byte_range.suffix :]
    assert isinstance(byte_range, RangeByteRequest)
    is_whole = len(content) > byte_range.end - byte_range.start
    return content[byte_range.start : byte_range.end] if is_whole else content
