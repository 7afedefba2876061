"""Syncs on macOS, with a stand-in for its F_FULLFSYNC."""

import errno
import fcntl
import os

import pytest

from sgdlm.store.durable import replace_file, sync_to_disk, sync_tree


class Mac:
    """`fsync` takes a file as far as the drive's cache, and F_FULLFSYNC empties that onto the disk."""

    def __init__(self):
        self.cached, self.on_disk, self.flushes, self.failure = set(), set(), 0, None

    def fsync(self, descriptor):
        self.cached.add(os.fstat(descriptor).st_ino)

    def fcntl(self, descriptor, command):
        assert command == 51
        if self.failure:
            raise OSError(self.failure, os.strerror(self.failure))
        self.fsync(descriptor)
        self.on_disk |= self.cached
        self.flushes += 1


@pytest.fixture
def mac(monkeypatch):
    mac = Mac()
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", mac.fcntl)
    monkeypatch.setattr(os, "fsync", mac.fsync)
    return mac


def test_content_is_on_disk_before_it_gets_its_name(mac, tmp_path, monkeypatch):
    def replace(source, target, real=os.replace):
        assert source.stat().st_ino in mac.on_disk
        real(source, target)

    monkeypatch.setattr(os, "replace", replace)
    replace_file(tmp_path / "file", b"new")
    sync_to_disk(tmp_path)
    assert mac.on_disk == {tmp_path.stat().st_ino, (tmp_path / "file").stat().st_ino}


def test_a_tree_reaches_the_disk_in_one_flush(mac, tmp_path):
    (tmp_path / "folder").mkdir()
    for name in ("a", "b", "folder/c"):
        (tmp_path / name).touch()
    sync_tree(tmp_path)
    assert (len(mac.on_disk), mac.flushes) == (5, 1)


@pytest.mark.parametrize("refusal", [errno.ENOTSUP, errno.ENOTTY, errno.EINVAL])
def test_a_file_system_without_the_flush_is_still_synced(mac, tmp_path, refusal):
    mac.failure = refusal
    replace_file(tmp_path / "file", b"new")
    assert mac.cached == {(tmp_path / "file").stat().st_ino}


@pytest.mark.parametrize("failure", [errno.EIO, errno.ENOSPC])
def test_a_failed_flush_keeps_the_old_file(mac, tmp_path, failure):
    replace_file(tmp_path / "file", b"old")
    mac.failure = failure
    with pytest.raises(OSError, match=os.strerror(failure)):
        replace_file(tmp_path / "file", b"new")
    assert (tmp_path / "file").read_bytes() == b"old"
